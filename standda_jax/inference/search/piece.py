"""The paper's "oc" baseline: only the linear piece that holds the observed data."""

import jax
import jax.numpy as jnp

from standda_jax.inference.search.line import Line, Truncation
from standda_jax.inference.search.order import sign_changes
from standda_jax.inference.selection import TIE_RTOL
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.forward import rows_per_batch, score_piece
from standda_jax.network.model import Model


def observed_piece(model: Model, line: Line, backend: Backend) -> Truncation:
    """Find the z on which no ReLU, residual or sign flips, and no row passes the k-th highest."""
    selection, rows = line.selection, jnp.arange(len(line.a))
    pieces = jax.lax.map(
        lambda i: score_piece(model, line.row(i), line.z_obs, backend),
        rows,
        batch_size=min(len(rows), rows_per_batch(len(line.direction))),
    )

    # The fixed rows that can be, or meet, the k-th: the lowest flagged one, and two of the source.
    fixed = jnp.stack([line.lowest_fixed(), selection.source_above, selection.source_below])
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
    lower = jnp.stack([line.z_min, pieces.lower.max(), behind]).max()
    return Truncation.interval(
        line, lower, jnp.stack([line.z_max, pieces.upper.min(), ahead]).min()
    )
