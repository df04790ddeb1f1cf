"""The two ways from a row's residual to its score."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from standda_jax.kernels.si_relu import Backend
from standda_jax.network.enclosure import Enclosure
from standda_jax.network.layers import Piece, kink_along_line

Error = Literal["absolute", "squared"]
Units = Float[Array, " width"]


def _range_of_sums(*terms: Units) -> tuple[Scalar, Scalar]:
    """Return the lowest and the highest of their sums. One reduction for all spares XLA a copy."""
    zeros = (0.0,) * len(terms)
    sums = jnp.stack(jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (0,)))
    return sums.min(), sums.max()


class Absolute:
    """sum|r|, which is piecewise linear along a line."""

    degree = 1

    def of(self, residuals: Any) -> Any:
        """Return the score of each residual along the last axis, in NumPy or in JAX."""
        return abs(residuals).sum(axis=-1)

    def rounding(self, residual: Units, noise: Units) -> Scalar:
        """Return how far `noise` in the residual can move the score."""
        return noise.sum()

    def along_line(self, residual: Piece, at: Scalar, backend: Backend) -> Piece:
        """Return the score's piece. Its `lines` are the coefficients of 1, z, and so on."""
        error = kink_along_line(residual, at, backend, leak=-1.0)
        return error._replace(lines=error.lines.sum(axis=1))

    def between(self, here: Units, there: Units) -> tuple[Scalar, Scalar]:
        """Return bounds on the score while the residual goes straight from `here` to `there`."""
        # The norm is convex: below its ends and above its tangent. So its own knots, about a
        # quarter of all, need no pass.
        return _range_of_sums(jnp.abs(here), jnp.abs(there), jnp.sign(here) * there)

    def within(self, residual: Enclosure) -> tuple[Scalar, Scalar]:
        """Return bounds on the score of any residual in the enclosure."""
        return residual.kinked(leak=-1.0).weighted_sum(jnp.ones_like(residual.center))


class Squared:
    """sum(r^2), which is piecewise quadratic. The methods are those of `Absolute`."""

    degree = 2

    def of(self, residuals: Any) -> Any:
        return (residuals**2).sum(axis=-1)

    def rounding(self, residual: Units, noise: Units) -> Scalar:
        return (noise * (2 * jnp.abs(residual) + noise)).sum()

    def along_line(self, residual: Piece, at: Scalar, backend: Backend) -> Piece:
        value, slope = residual.lines
        return residual._replace(lines=jnp.stack([value**2, 2 * value * slope, slope**2]).sum(1))

    def between(self, here: Units, there: Units) -> tuple[Scalar, Scalar]:
        # Convex too: the third is the tangent's value at the far end.
        return _range_of_sums(here**2, there**2, here * (2 * there - here))

    def within(self, residual: Enclosure) -> tuple[Scalar, Scalar]:
        # With center c, r^2 = 2cr - c^2 + (r - c)^2.
        center = residual.center
        lowest, highest = residual.weighted_sum(2 * center)
        spread = residual.bounds()[1] - center
        return lowest - center @ center, highest - center @ center + spread @ spread


ERRORS: dict[Error, Absolute | Squared] = {"absolute": Absolute(), "squared": Squared()}
