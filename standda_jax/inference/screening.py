"""Dropping, for all flagged rows at once, the unflagged rows that cannot come near the cut.

Among independent rows, each of the N unflagged ones moves by at most |t| / N standard
deviations, whichever row is tested. One bound over that ellipsoid so serves every line.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from standda_jax.inference.selection import Selection
from standda_jax.inference.stand_ins import MARGIN
from standda_jax.network.enclosure import SPIKES
from standda_jax.network.forward import score_bounds
from standda_jax.network.model import Model

# A row carries one vector per column and spike. This many at a time stay in a CPU's cache.
VECTORS_PER_BATCH = 512


@jax.jit
def find_contenders(
    model: Model,
    target: Float[Array, "n_t d"],
    size: Scalar,
    cov: Float[Array, "d d"],
    selection: Selection,
    reach: Scalar,
) -> Bool[Array, " n_t"]:
    """The rows that may be the highest unflagged one somewhere on a line, for |t| <= `reach`.

    The length of `target` is a power of two, and rows past `size` are padding.
    """
    axes = jnp.linalg.cholesky(cov).T * reach / selection.unflagged.sum()
    batch = min(len(target), 1 << max(VECTORS_PER_BATCH // (len(cov) + SPIKES), 1).bit_length() - 1)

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
