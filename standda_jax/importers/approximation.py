"""A piecewise-linear activation that stays within a stated error of a smooth one."""

from bisect import bisect_left

import numpy as np

from standda_jax.importers.steps import Curve
from standda_jax.network.activation import PiecewiseLinear

# Points 0.0003 apart near zero, and ever further apart up to a million on either side.
GRID = np.sinh(np.linspace(-14.5, 14.5, 100_001))
FAR = 2.0**40
# Leaves room for what the curve does between two points of the grid.
SAFETY = 0.99
MAX_KNOTS = 1000


def approximate_curve(curve: Curve, tolerance: float) -> PiecewiseLinear:
    """Few knots, on the curve, whose lines are within `tolerance` of it everywhere."""
    points = np.union1d(GRID, curve.kinks)
    with np.errstate(all="ignore"):
        heights = curve(points[:, None])
        if heights.shape[1] > 1:
            raise _refusal(curve, "it differs from unit to unit")
        heights = heights[:, 0]
        ends = np.array([-FAR, FAR])
        slopes = (curve(2 * ends) - curve(ends)) / ends
        # Each tail is a line with the far slope, through the knot at which it starts.
        tails = heights - slopes[:, None] * points
    if not np.isfinite(tails).all():
        raise _refusal(curve, "it is not finite everywhere")
    allowed = SAFETY * tolerance
    first = _straight_until(tails[0], allowed)
    last = max(first, len(points) - 1 - _straight_until(tails[1, ::-1], allowed))
    if first < len(points) // 100 or last > len(points) - len(points) // 100:
        raise _refusal(curve, "it does not become straight far from zero")

    chosen = [first]
    while chosen[-1] < last:
        chosen.append(_reach(points, heights, chosen[-1], last, allowed))
        if len(chosen) > MAX_KNOTS:
            raise _refusal(curve, f"that takes over {MAX_KNOTS} knots")
    knots, values = points[chosen], heights[chosen]

    layer = PiecewiseLinear(knots, values, left=slopes[0], right=slopes[1])
    between = (points[1:] + points[:-1]) / 2
    with np.errstate(all="ignore"):
        if not (np.abs(on_lines(layer, between) - curve(between)) <= tolerance).all():
            raise _refusal(curve, "it bends too sharply")
    return layer


def on_lines(layer: PiecewiseLinear, units: np.ndarray) -> np.ndarray:
    """Compute in NumPy what the layer is meant to give."""
    beyond = units - units.clip(layer.knots[0], layer.knots[-1])
    slopes = np.where(beyond < 0, layer.left, layer.right)
    return np.interp(units, layer.knots, layer.values) + beyond * slopes


def _straight_until(offsets: np.ndarray, allowed: float) -> int:
    """Return the last index up to which all `offsets` are within `allowed` of one another."""
    spread = np.maximum.accumulate(offsets) - np.minimum.accumulate(offsets)
    return int((spread <= allowed).sum()) - 1


def _reach(points: np.ndarray, heights: np.ndarray, start: int, last: int, allowed: float) -> int:
    """Return an index far past `start` whose chord stays within `allowed` of the curve."""

    def strays(stop: int) -> bool:
        ends, inside = [start, stop], slice(start, stop)
        chord = np.interp(points[inside], points[ends], heights[ends])
        return bool(np.abs(chord - heights[inside]).max() > allowed)

    return start + bisect_left(range(start + 1, last + 1), True, key=strays)


def _refusal(curve: Curve, reason: str) -> ValueError:
    return ValueError(
        f"{curve.place} applies {curve.smooth}, which is not piecewise linear, and cannot be "
        f"approximated: {reason}. Replace it by an activation such as a ReLU or abs."
    )
