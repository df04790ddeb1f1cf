"""Dropping, for all flagged rows at once, the unflagged rows that cannot come near the cut.

Among independent rows, each of the N unflagged ones moves by at most |z| / N standard
deviations, whichever row is tested. One bound over that ellipsoid so serves every line.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from standda_jax.basics.compiling import Program
from standda_jax.inference.search.bounds import MARGIN
from standda_jax.inference.selection import Selection
from standda_jax.network.enclosure import NOISE_SYMBOLS
from standda_jax.network.forward import score_bounds
from standda_jax.network.model import Model

# A row carries one vector per column and noise symbol. This many at a time stay in a CPU's cache.
VECTORS_PER_BATCH = 512
# With fewer pairs of a flagged and a target row, a shortlist saves less than it takes to compile.
MIN_PAIRS = 40_000
MIN_LENGTH = 1024


class Shortlist(NamedTuple):
    """The target rows that can matter for |z| <= `reach`."""

    rows: Int[Array, " kept"]  # the contenders, then the flagged rows, then -1
    reach: Scalar


def padded_length(length: int, least: int) -> int:
    """Round up to a power of two, so that inputs of similar size share a compilation."""
    return max(least, 1 << (length - 1).bit_length())


def padded_rows(rows: np.ndarray, least: int) -> np.ndarray:
    """Fill positions of rows up to such a length, with -1."""
    return np.pad(rows, (0, padded_length(len(rows), least) - len(rows)), constant_values=-1)


def make_shortlist(model: Model, table: Any, pending: int, reach: float) -> Shortlist | None:
    """Return the rows of a Gaussian test's `table` to keep, or None if keeping all is quicker."""
    selection = table.selection
    size = (selection.flagged | selection.unflagged).sum()
    # Bounding a row costs one pass for every two of its vectors; keeping it, one for each test.
    pays = pending * size >= MIN_PAIRS and 2 * pending >= len(table.cov) + NOISE_SYMBOLS
    if not pays or table.row_cov is not None:
        return None
    axes = np.linalg.cholesky(table.cov).T * reach / selection.unflagged.sum()
    with jax.enable_x64(True):
        contenders = np.asarray(find_contenders(model, table.target, size, axes, selection))
    kept = np.concatenate([np.flatnonzero(mask) for mask in (contenders, selection.flagged)])
    return jax.tree.map(np.asarray, Shortlist._make([padded_rows(kept, MIN_LENGTH), reach]))


@Program
def find_contenders(
    model: Model,
    target: Float[Array, "n_t d"],
    size: Int[Array, ""],
    axes: Float[Array, "d d"],
    selection: Selection,
) -> Bool[Array, " n_t"]:
    """Find the rows that may be the highest unflagged one while each moves within `axes`.

    The length of `target` is a power of two, and rows past `size` are padding.
    """
    batch = min(
        len(target), 1 << max(VECTORS_PER_BATCH // (len(axes) + NOISE_SYMBOLS), 1).bit_length() - 1
    )

    def bound_batch(index: Scalar, bounds: Float[Array, "2 n_t"]) -> Float[Array, "2 n_t"]:
        rows = jax.lax.dynamic_slice_in_dim(target, index * batch, batch)
        new = jnp.stack(jax.vmap(score_bounds, (None, 0, None))(model, rows, axes))
        return jax.lax.dynamic_update_slice_in_dim(bounds, new, index * batch, axis=1)

    blank = jnp.full((2, len(target)), jnp.nan, dtype=jnp.float64)
    lowest, highest = jax.lax.fori_loop(0, -(-size // batch), bound_batch, blank)
    floor = lowest.max(where=selection.unflagged & jnp.isfinite(lowest), initial=0.0)
    # Written so that a bound that is NaN keeps its row.
    return selection.unflagged & ~(
        highest < jnp.maximum(floor, selection.source_below) * (1 - MARGIN)
    )
