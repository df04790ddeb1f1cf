"""Any continuous piecewise-linear activation, from its knots."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar
from numpy.typing import ArrayLike

from standda_jax.basics.precision import as_float64, is_traced
from standda_jax.kernels.si_relu import Backend, si_relu
from standda_jax.network.enclosure import Enclosure
from standda_jax.network.layers import Layer, Piece

DISTANT = 1e3


class PiecewiseLinear(Layer):
    """The activation that joins the points (`knots`, `values`) by straight lines.

    Args:
        knots: Where the slope changes, in rising order.
        values: The activation at each knot.
        left: The slope below the first knot: one number, or one per unit.
        right: The slope above the last knot, likewise.

    >>> leaky_relu = PiecewiseLinear([0], [0], left=0.01, right=1)
    >>> relu6 = PiecewiseLinear([0, 6], [0, 6])
    >>> print(relu6, relu6(np.array([-1.0, 2.0, 7.0])))
    PiecewiseLinear(2 knots) [0. 2. 6.]
    """

    _arrays = ("knots", "values", "left", "right")
    _has_chord_bound = _bends = True

    def __init__(
        self, knots: ArrayLike, values: ArrayLike, *, left: ArrayLike = 0.0, right: ArrayLike = 0.0
    ) -> None:
        self.knots, self.values = as_float64(knots, "knots"), as_float64(values, "values")
        self.left, self.right = as_float64(left, "left"), as_float64(right, "right")
        if self.knots.ndim != 1 or not self.knots.size or self.values.shape != self.knots.shape:
            raise ValueError(
                "knots and values must be lists of one length, at least 1, but have the shapes "
                f"{self.knots.shape} and {self.values.shape}."
            )
        if not is_traced(self.knots) and not (np.diff(np.asarray(self.knots)) > 0).all():
            raise ValueError("Each of knots must be greater than the one before it.")
        if self.left.ndim > 1 or self.right.ndim > 1:
            raise ValueError("left and right must each be one number, or one per unit.")

    def __repr__(self) -> str:
        count = np.shape(self.knots)[-1]
        return f"PiecewiseLinear({count} knot{'s' * (count > 1)})"

    def __call__(self, rows: Float[Array, "... width"]) -> Float[Array, "... width"]:
        return self._on_segment(rows, self._segment_of(rows))[0]

    def along_line(self, piece: Piece, at: Scalar, backend: Backend) -> Piece:
        value, slope = piece.lines
        # One ReLU per knot and unit. Those that are active count the knots that a unit is above.
        shifted = jnp.stack(jnp.broadcast_arrays(value - self.knots[:, None], slope))
        masked, lower, upper = si_relu(shifted.reshape(2, -1), at, backend=backend)
        segment = (masked.reshape(shifted.shape) != 0).any(axis=0).sum(axis=0)
        value, gain = self._on_segment(value, segment)
        return piece.narrowed(jnp.stack([value, gain * slope]), lower, upper)

    def enclose(self, enclosure: Enclosure) -> Enclosure:
        low, high = enclosure.bounds()
        segment = self._segment_of(low)
        unsure = segment != self._segment_of(high)
        chord = (self(high) - self(low)) / jnp.where(unsure, high - low, 1.0)
        gain = jnp.where(unsure, chord, self._on_segment(low, segment)[1])
        # The distance from a straight line is greatest at a knot or at an end.
        corners = jnp.vstack([low, high, jnp.clip(self.knots[:, None], low, high)])
        rest = self(corners) - gain * corners
        least, most = rest.min(axis=0), rest.max(axis=0)
        return enclosure.banded(gain, (most + least) / 2, (most - least) / 2, unsure)

    def chord_gap(self, ends: Float[Array, "2 width"]) -> Float[Array, " width"]:
        low, high = ends.min(axis=0), ends.max(axis=0)
        start, knots = self(low), jnp.asarray(self.knots)[:, None]
        chord = start + (self(high) - start) * ((knots - low) / (high - low))
        between = (low < knots) & (knots < high)
        return jnp.abs(jnp.asarray(self.values)[:, None] - chord).max(0, where=between, initial=0.0)

    def sensitivity(self, later: Float[Array, " outputs"], power: int = 1) -> Array:
        inner = jnp.abs(jnp.diff(self.values) / jnp.diff(self.knots)).max(initial=0.0)
        return jnp.maximum(inner, jnp.maximum(abs(self.left), abs(self.right))) ** power * later

    def output_width(self, width: int) -> int:
        for slopes in (self.left, self.right):
            if slopes.size not in (1, width):
                raise ValueError(f"has slopes for {slopes.size} units but is given {width}")
        return width

    def _segment_of(self, units: Float[Array, "..."]) -> Int[Array, "..."]:
        return (jnp.asarray(units)[..., None] > self.knots).sum(axis=-1)

    def _on_segment(self, units: Array, segment: Int[Array, "..."]) -> tuple[Array, Array]:
        """Return the value and the slope of the line that holds after `segment` knots."""
        knots, values = jnp.asarray(self.knots), jnp.asarray(self.values)
        # Traced knots cannot be checked, so those out of order spoil the score.
        spacing = jnp.where(jnp.diff(knots) > 0, jnp.diff(knots), jnp.nan)
        slopes, anchor = jnp.append(jnp.diff(values) / spacing, 0.0), (segment - 1).clip(min=0)
        gain = jnp.where(segment == len(knots), self.right, slopes[anchor])
        gain = jnp.where(segment == 0, self.left, gain)
        # From the end that is nearer zero, since a distant one leaves no digits.
        upper = segment.clip(max=len(knots) - 1)
        anchor = jnp.where(DISTANT * (1 + abs(knots[upper])) < abs(knots[anchor]), upper, anchor)
        return values[anchor] + gain * (units - knots[anchor]), gain
