"""A flagged row against the mean of the unflagged ones: what both Gaussian tests start from."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

# A difference this small, relative to the numbers that it comes from, is rounding.
ZERO_RTOL = 1e-14


class Contrast(NamedTuple):
    """With weights c on the target's rows X, whose covariance is U."""

    row: Int[Array, ""]
    delta: Float[Array, " d"]  # c'X; exactly zero where it is rounding
    sd: Scalar  # sqrt(c'Uc)
    pace: Float[Array, " n_t"]  # Uc / sd


def contrast_of(
    row: Int[Array, ""],
    target: Float[Array, "n_t d"],
    unflagged: Bool[Array, " n_t"],
    row_cov: Float[Array, "n_t n_t"] | None,
) -> Contrast:
    """The contrast for `row`."""
    shares = unflagged / jnp.maximum(unflagged.sum(), 1.0)
    weights = (-shares).at[row].set(1.0)
    # Subtracting first makes a constant column's difference exactly zero.
    delta = shares @ (target[row] - target)
    differs = jnp.abs(delta) > ZERO_RTOL * (jnp.abs(weights) @ jnp.abs(target))
    pull = weights if row_cov is None else row_cov @ weights
    sd = jnp.sqrt(weights @ pull)
    return Contrast(row, jnp.where(differs, delta, 0.0), sd, pull / sd)
