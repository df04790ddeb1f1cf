"""Which rows are flagged, and what it takes for the same target rows to stay so."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

# Scores closer than this, relative to the larger, are tied.
TIE_RTOL = 1e-12
# In binary, 0.29 * 100 is 28.999999999999996.
ROUND_UP = 1 + 1e-12


class Selection(NamedTuple):
    """The flagged target rows, and the two source scores that pin them down.

    With r source rows flagged, the same target rows are flagged exactly when each of them,
    and `source_above`, exceeds every other target row and `source_below`.
    """

    flagged: Bool[Array, " n_t"]
    unflagged: Bool[Array, " n_t"]  # the others, but for padding
    source_above: Scalar  # the r-th highest source score; inf if r = 0
    source_below: Scalar  # the (r + 1)-th highest; -inf if every source row is flagged
    tied: Bool[Array, " n_t"]  # unflagged only because a tie straddled the cut
    k: Int[Array, ""]  # the flagged rows of both tables
    quota: Int[Array, ""]  # k, before ties lowered it


def select(
    score: Float[Array, " n"],
    rounding: Float[Array, " n"],
    present: Bool[Array, " n"],
    n_source: int,
    contamination: Scalar,
) -> Selection:
    """Flag the k = floor(contamination * n) highest scores, lowering k while a tie is cut.

    The first `n_source` scores are the source's. `rounding` is each score's own noise: rows
    that differ by less are tied too, so that no row is flagged by rounding alone. Rows that are
    not `present` are padding.
    """
    n = len(score)
    score = jnp.where(present, score, -jnp.inf)
    quota = jnp.floor(contamination * present.sum() * ROUND_UP).astype(int)
    order = jnp.argsort(-score)
    ranked, noise = score[order], rounding[order]
    tolerance = jnp.maximum(TIE_RTOL * ranked[:-1], noise[:-1] + noise[1:])
    can_cut_after = jnp.append(ranked[:-1] - ranked[1:] > tolerance, True)
    counts = jnp.arange(1, n + 1)
    k = jnp.where(can_cut_after & (counts <= quota), counts, 0).max()

    rank = jnp.zeros(n, dtype=int).at[order].set(counts)
    flagged = rank <= k
    # Of a tie, every member counts as tied, not just those that sorting put before the cut.
    tie_end = jnp.where(can_cut_after & (counts >= quota), counts, n).min()
    tied = (k < quota) & ~flagged & (rank <= tie_end)
    source = score[:n_source]
    return Selection(
        flagged=flagged[n_source:],
        unflagged=(present & ~flagged)[n_source:],
        source_above=source.min(where=flagged[:n_source], initial=jnp.inf),
        source_below=source.max(where=~flagged[:n_source], initial=-jnp.inf),
        tied=tied[n_source:],
        k=k,
        quota=quota,
    )
