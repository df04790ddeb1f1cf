"""The paper's "oc" baseline: only the linear piece that holds the observed data."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Scalar

from standda_jax.inference.problem import Problem
from standda_jax.inference.search.line import Line
from standda_jax.inference.search.order import sign_changes
from standda_jax.inference.selection import TIE_RTOL, Selection
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.forward import rows_per_batch, score_piece
from standda_jax.network.layers import Piece


def observed_piece(
    problem: Problem, selection: Selection, line: Line, backend: Backend
) -> tuple[Scalar, Scalar]:
    """The t on which no ReLU, residual or sign flips, and no row passes the k-th highest."""

    def piece_of(row: Int[Array, ""]) -> Piece:
        moving_row = jnp.stack([problem.target[row], line.pace[row] * line.direction])
        return score_piece(problem.model, moving_row, jnp.zeros(()), backend)

    rows = jnp.arange(len(problem.target))
    pieces = jax.lax.map(
        piece_of, rows, batch_size=min(len(rows), rows_per_batch(len(line.direction)))
    )

    # The fixed rows that can be, or meet, the k-th: the lowest flagged one, and two of the source.
    fixed = jnp.stack(
        [line.lowest_fixed(selection), selection.source_above, selection.source_below]
    )
    value = jnp.append(selection.score, fixed)
    terms = [value, *(jnp.append(term, jnp.zeros(3)) for term in pieces.lines.T[1:])]
    present = jnp.append(selection.flagged | selection.unflagged, jnp.isfinite(fixed))
    candidates = jnp.append(line.movers, len(rows))
    cut = value[candidates].min()

    # Rows that tie for the k-th place all count as it, and have no side among themselves.
    tied = jnp.abs(value - cut) <= TIE_RTOL * cut
    crossing = jnp.stack(sign_changes([term[candidates, None] - term for term in terms])[0])
    counts = tied[candidates, None] & present & ~tied
    behind = crossing.max(where=counts & (crossing < 0), initial=-jnp.inf)
    ahead = crossing.min(where=counts & (crossing > 0), initial=jnp.inf)
    lower = jnp.stack([line.lower, pieces.lower.max(), behind]).max()
    return lower, jnp.stack([line.upper, pieces.upper.min(), ahead]).min()
