"""Certain bounds on activations while a row moves anywhere within an ellipsoid."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


class Enclosure(NamedTuple):
    """Each unit lies within `error` of `centre + u @ axes`, for one u of length at most 1."""

    centre: Float[Array, " width"]
    axes: Float[Array, "d width"]
    error: Float[Array, " width"]

    def bounds(self) -> tuple[Float[Array, " width"], Float[Array, " width"]]:
        """Each unit's least and greatest possible value."""
        spread = jnp.sqrt((self.axes**2).sum(axis=0)) + self.error
        return self.centre - spread, self.centre + spread

    def kinked(self, leak: float) -> "Enclosure":
        """After x -> x if x > 0 else leak * x, for a `leak` of at most 1.

        A unit that may take either side lies between its chord and the parallel through 0.
        """
        low, high = self.bounds()
        unsure = (low < 0) & (high > 0)
        chord = (high - leak * low) / jnp.where(unsure, high - low, 1.0)
        gain = jnp.where(unsure, chord, jnp.where(low >= 0, 1.0, leak))
        half_gap = jnp.where(unsure, high * (1 - chord) / 2, 0.0)
        # A bound that has overflowed must spoil the result, not pass for an inactive unit.
        error = jnp.where(jnp.isfinite(high - low), jnp.abs(gain) * self.error + half_gap, jnp.nan)
        return Enclosure(gain * self.centre + half_gap, gain * self.axes, error)
