"""The baseline: Algorithm 2 of arXiv 2508.07049, in vectorised NumPy float64.

Every piece sends X, A and B of all rows through the network, and the next piece starts 0.001
past its end. The search covers the interval on which the signs hold, cut at 20 sd.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, logsumexp

import standda_jax as sd

STEP = 0.001
REACH = 20.0

Array = NDArray[np.float64]


class Outcome(NamedTuple):
    """One flagged row's p-value, and how many pieces its search visited."""

    p_value: float
    pieces: int


def _distance_to_root(value: Array, slope: Array) -> float:
    """The smallest h > 0 at which some `value + slope * h` changes its sign."""
    # The largest reciprocal of a distance is the nearest root ahead, and needs no slow masks.
    with np.errstate(divide="ignore", invalid="ignore"):
        nearness = -np.fmin.reduce(slope / value, axis=None)
    return 1 / nearness if nearness > 0 else np.inf


def _through(layers: tuple, stack: Array) -> tuple[Array, float]:
    """Send the stacked X, A and B through `layers`; also the distance to the next knot."""
    reach = np.inf
    for layer in layers:
        if isinstance(layer, sd.Dense):
            stack = (stack.reshape(-1, stack.shape[-1]) @ layer.weight).reshape(
                3, stack.shape[1], -1
            )
            stack[:2] += layer.bias
        else:
            reach = min(reach, _distance_to_root(stack[0], stack[2]))
            stack *= (stack[0] > 0).astype(float)
    return stack, reach


def _piece(model: sd.Model, a: Array, b: Array, z: float, k: int) -> tuple[NDArray, float]:
    """The rows flagged at z, and the right end of the piece around z."""
    features, extractor_reach = _through(model.extractor, np.stack([a + b * z, a, b]))
    rebuilt, autoencoder_reach = _through(model.autoencoder, features.copy())
    residual = features - rebuilt
    residual_reach = _distance_to_root(residual[0], residual[2])
    score, _, slope = (residual * np.sign(residual[0])).sum(axis=2)

    order = np.argsort(-score)
    flagged = np.zeros(len(score), dtype=bool)
    flagged[order[:k]] = True
    order_reach = _distance_to_root(score - score[order[k - 1]], slope - slope[order[k - 1]])
    return flagged, z + min(extractor_reach, autoencoder_reach, residual_reach, order_reach)


def _log_mass(intervals: Array) -> float:
    """Of a standard normal on intervals of positive numbers."""
    near, far = log_ndtr(-intervals[intervals[:, 1] > intervals[:, 0]]).T
    return float(logsumexp(near + np.log(-np.expm1(far - near))))


def flagged_targets(model: sd.Model, source: Array, target: Array, k: int) -> NDArray:
    """Which target rows are among the k highest scores."""
    rows = np.vstack([source, target])
    return _piece(model, rows, np.zeros_like(rows), 0.0, k)[0][len(source) :]


def p_value(model: sd.Model, source: Array, target: Array, cov: Array, k: int, row: int) -> Outcome:
    """The selective p-value of the flagged target row `row`, with independent rows."""
    observed = flagged_targets(model, source, target, k)
    contrast = np.where(observed, 0.0, -1 / (~observed).sum())
    contrast[row] = 1.0
    delta = contrast @ target
    signs, z_observed = np.sign(delta), np.abs(delta).sum()
    variance = (contrast @ contrast) * (signs @ cov @ signs)
    b = np.vstack([np.zeros_like(source), np.outer(contrast, cov @ signs) / variance])
    a = np.vstack([source, target]) - b * z_observed

    sigma = np.sqrt(variance)
    slope = contrast @ b[len(source) :]
    z = max(z_observed - _distance_to_root(delta, -slope), -REACH * sigma)
    z_max = min(z_observed + _distance_to_root(delta, slope), REACH * sigma)
    region, pieces = [], 0
    while z <= z_max:
        flagged, end = _piece(model, a, b, z, k)
        if np.array_equal(flagged[len(source) :], observed):
            # Credited from the last piece's end, so that the steps leave no holes in the region.
            region.append((z - STEP if pieces else z, min(end, z_max)))
        z, pieces = end + STEP, pieces + 1

    intervals = np.array(region) / sigma
    above = np.maximum(intervals, z_observed / sigma)
    return Outcome(float(np.exp(_log_mass(above) - _log_mass(intervals))), pieces)
