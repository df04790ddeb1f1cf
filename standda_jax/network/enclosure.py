"""Certain bounds on activations while a row moves anywhere within an ellipsoid."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

# An error that is kept as a bare radius grows a thousandfold through the paper's network, as
# signs no longer cancel. So the first few units that may take either side get a noise symbol
# each, as in affine arithmetic.
NOISE_SYMBOLS = 12

Units = Float[Array, " width"]


class Enclosure(NamedTuple):
    """Each unit lies within `error` of `center + u @ axes + v @ noise`.

    All units share one u of length at most 1, and one v with entries in [-1, 1].
    """

    center: Float[Array, " width"]
    axes: Float[Array, "d width"]
    noise: Float[Array, "symbols width"]
    error: Float[Array, " width"]
    used: Int[Array, ""]  # later noise symbols are zero

    @classmethod
    def ellipsoid(cls, center: Float[Array, " d"], axes: Float[Array, "d d"]) -> "Enclosure":
        """Return the rows `center + u @ axes`."""
        noise = jnp.zeros((NOISE_SYMBOLS, len(center)), center.dtype)
        return cls(center, axes, noise, jnp.zeros_like(center), jnp.array(0))

    def bounds(self) -> tuple[Float[Array, " width"], Float[Array, " width"]]:
        """Return each unit's least and greatest possible value."""
        spread = jnp.sqrt((self.axes**2).sum(axis=0)) + jnp.abs(self.noise).sum(axis=0)
        return self.center - spread - self.error, self.center + spread + self.error

    def affine(self, weight: Float[Array, "width outputs"], bias: Array | float) -> "Enclosure":
        """Apply x -> x @ weight + bias."""
        center, axes, noise = (part @ weight for part in (self.center, self.axes, self.noise))
        return Enclosure(center + bias, axes, noise, self.error @ jnp.abs(weight), self.used)

    def weighted_sum(self, weights: Float[Array, " width"]) -> tuple[Scalar, Scalar]:
        """Return the least and greatest possible value of `units @ weights`."""
        lowest, highest = self.affine(weights[:, None], 0.0).bounds()
        return lowest[0], highest[0]

    def minus(self, later: "Enclosure") -> "Enclosure":
        """Return these units less those of an enclosure that was derived from this one."""
        center, axes, noise = map(jnp.subtract, self[:3], later[:3])
        return Enclosure(center, axes, noise, self.error + later.error, later.used)

    def plus(self, later: "Enclosure") -> "Enclosure":
        """Return the sum with an enclosure whose own noise symbols come after this one's."""
        center, axes, noise, error = map(jnp.add, self[:4], later[:4])
        return Enclosure(center, axes, noise, error, later.used)

    def kinked(self, leak: float) -> "Enclosure":
        """Apply x -> x if x > 0 else leak * x, for a `leak` of at most 1.

        A unit that may take either side lies between its chord and the parallel through 0.
        """
        low, high = self.bounds()
        unsure = (low < 0) & (high > 0)
        chord = (high - leak * low) / jnp.where(unsure, high - low, 1.0)
        gain = jnp.where(unsure, chord, jnp.where(low >= 0, 1.0, leak))
        half_gap = jnp.where(unsure, high * (1 - chord) / 2, 0.0)
        return self.banded(gain, half_gap, half_gap, unsure)

    def banded(self, gain: Units, offset: Units, half_gap: Units, unsure: Array) -> "Enclosure":
        """Apply a map that stays within `half_gap` of `gain * x + offset`.

        It is that line itself but in the `unsure` units.
        """
        low, high = self.bounds()
        symbol = self.used + jnp.cumsum(unsure) - 1
        new_noise = jnp.where(
            unsure & (symbol == jnp.arange(NOISE_SYMBOLS)[:, None]), half_gap, 0.0
        )
        error = jnp.abs(gain) * self.error + jnp.where(
            unsure & (symbol < NOISE_SYMBOLS), 0.0, half_gap
        )
        return Enclosure(
            gain * self.center + offset,
            gain * self.axes,
            gain * self.noise + new_noise,
            # A bound that has overflowed must spoil the result, not pass for an inactive unit.
            jnp.where(jnp.isfinite(high - low), error, jnp.nan),
            self.used + unsure.sum(),
        )
