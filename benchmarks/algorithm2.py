"""The baseline: Algorithm 2 of arXiv 2508.07049, in float64.

Every piece sends X, A and B of all rows through the network, and the next piece starts 0.001
past its end. The search covers the interval on which the signs hold, cut at 20 sd. An engine
runs the network: NumPy here, others in `rivals.py`. Neither file needs JAX.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, logsumexp

STEP = 0.001
REACH = 20.0

Array = NDArray[np.float64]
# From A, B and z to the residuals' values and slopes at z, and the distance to a ReLU's next knot.
Engine = Callable[[Array, Array, float], tuple[Array, Array, float]]


class Line(NamedTuple):
    """All rows as `a + b * z`, for the z between `start` and `stop` at which the signs hold."""

    a: Array
    b: Array
    start: float
    observed: float
    stop: float
    sd: float
    flagged: NDArray[np.bool_]  # of the target's rows
    k: int


class Outcome(NamedTuple):
    """One flagged row's search. From a sample of pieces, the totals are estimates and p is NaN."""

    p_value: float
    pieces: float
    seconds: float


def distance_to_root(value: Array, slope: Array, axis: int | None = None) -> Any:
    """The smallest h > 0 at which some `value + slope * h` changes its sign."""
    # The largest reciprocal of a distance is the nearest root ahead, and needs no slow masks.
    with np.errstate(divide="ignore", invalid="ignore"):
        nearness = -np.fmin.reduce(slope / value, axis=axis)
        return np.where(nearness > 0, 1 / nearness, np.inf)[()]


def _through(layers: tuple, stack: Array, axis: int | None) -> tuple[Array, Any]:
    """Send the stacked X, A and B through `layers`; also the distance to the next knot."""
    reach = np.inf
    for layer in layers:
        if hasattr(layer, "weight"):
            product = stack.reshape(-1, stack.shape[-1]) @ layer.weight
            stack = product.reshape(3, stack.shape[1], -1)
            stack[:2] += layer.bias
        else:
            reach = np.minimum(reach, distance_to_root(stack[0], stack[2], axis))
            stack *= (stack[0] > 0).astype(float)
    return stack, reach


def numpy_pass(model: Any, a: Array, b: Array, z: Any, axis: int | None = None) -> tuple:
    """See `Engine`. With `axis=1`, each row gets its own distance."""
    features, extractor_reach = _through(model.extractor, np.stack([a + b * z, a, b]), axis)
    rebuilt, autoencoder_reach = _through(model.autoencoder, features.copy(), axis)
    value, _, slope = features - rebuilt
    return value, slope, np.minimum(extractor_reach, autoencoder_reach)


def numpy_engine(model: Any) -> Engine:
    """Vectorised NumPy."""
    return partial(numpy_pass, model)


def _piece(engine: Engine, a: Array, b: Array, z: float, k: int) -> tuple[NDArray, float]:
    """The rows flagged at z, and the right end of the piece around z."""
    residual, residual_slope, network_reach = engine(a, b, z)
    residual_reach = distance_to_root(residual, residual_slope)
    signs = np.sign(residual)
    score, slope = (residual * signs).sum(axis=1), (residual_slope * signs).sum(axis=1)

    order = np.argsort(-score)
    flagged = np.zeros(len(score), dtype=bool)
    flagged[order[:k]] = True
    order_reach = distance_to_root(score - score[order[k - 1]], slope - slope[order[k - 1]])
    return flagged, z + min(network_reach, residual_reach, order_reach)


def line_of(model: Any, source: Array, target: Array, cov: Array, k: int, row: int) -> Line:
    """The line for the flagged target row `row`, with independent rows."""
    rows = np.vstack([source, target])
    flagged = _piece(numpy_engine(model), rows, np.zeros_like(rows), 0.0, k)[0][len(source) :]
    return line_given(flagged, source, target, cov, k, row)


def line_given(
    flagged: NDArray, source: Array, target: Array, cov: Array, k: int, row: int
) -> Line:
    """The same, once it is known which target rows are flagged."""
    rows = np.vstack([source, target])
    contrast = np.where(flagged, 0.0, -1 / (~flagged).sum())
    contrast[row] = 1.0
    delta = contrast @ target
    signs, observed = np.sign(delta), np.abs(delta).sum()
    sd = np.sqrt((contrast @ contrast) * (signs @ cov @ signs))
    b = np.vstack([np.zeros_like(source), np.outer(contrast, cov @ signs) / sd**2])
    slope = contrast @ b[len(source) :]
    start = max(observed - distance_to_root(delta, -slope), -REACH * sd)
    # A statistic may itself lie beyond the cut, as it does with 128 columns.
    cut = REACH * sd if observed < REACH * sd else observed + sd
    stop = min(observed + distance_to_root(delta, slope), cut)
    return Line(rows - b * observed, b, start, observed, stop, sd, flagged, k)


def _log_mass(intervals: Array) -> float:
    """Of a standard normal on intervals of positive numbers."""
    near, far = log_ndtr(-intervals[intervals[:, 1] > intervals[:, 0]]).T
    return float(logsumexp(near + np.log(-np.expm1(far - near))))


def search(engine: Engine, line: Line, samples: int | None = None) -> Outcome:
    """The whole search, or only a sample of its pieces."""
    if samples is not None:
        return _sampled_search(engine, line, samples)
    began = time.perf_counter()
    z, region, pieces = line.start, [], 0
    while z <= line.stop:
        flagged, end = _piece(engine, line.a, line.b, z, line.k)
        if np.array_equal(flagged[-len(line.flagged) :], line.flagged):
            # Credited from the last piece's end, so that the steps leave no holes in the region.
            region.append((z - STEP if pieces else z, min(end, line.stop)))
        z, pieces = end + STEP, pieces + 1

    intervals = np.array(region) / line.sd
    above = np.maximum(intervals, line.observed / line.sd)
    p_value = float(np.exp(_log_mass(above) - _log_mass(intervals)))
    return Outcome(p_value, pieces, time.perf_counter() - began)


def _sampled_search(engine: Engine, line: Line, samples: int) -> Outcome:
    """Time evenly spread pieces, and estimate their number from the mean step."""
    points = np.linspace(line.start, line.stop, samples + 2)[1:-1]
    began = time.perf_counter()
    ends = np.array([_piece(engine, line.a, line.b, z, line.k)[1] for z in points])
    seconds = (time.perf_counter() - began) / samples
    pieces = (line.stop - line.start) / np.mean(np.minimum(ends, line.stop) + STEP - points)
    return Outcome(np.nan, pieces, pieces * seconds)
