"""`confidence_interval`: how large the mean of the paper's statistic is, given the selection."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import erfcx, logit, logsumexp

from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.region import (
    require_ok,
    search_regions,
    select_for_row,
)
from standda_jax.inference.result import Status
from standda_jax.inference.selection import Selection
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.model import Model

# In standard deviations, as are the next two.
REACHES = (12.0, 60.0, 1000.0)
TOLERANCE = 1e-7
FARTHEST = 1e12  # an end beyond this is infinite


def confidence_interval(
    model: Model,
    source: ArrayLike,
    target: ArrayLike,
    cov: ArrayLike,
    row: int,
    *,
    confidence: float = 0.95,
    row_cov: ArrayLike | None = None,
    contamination: float = 0.05,
    backend: Backend = "auto",
) -> tuple[float, float]:
    """An equal-tailed interval for the mean of the flagged target row's `test="l1"` statistic.

    That mean is the sum of the row's expected differences from the unflagged rows' mean, each
    with its observed sign. It is 0 for a normal row, and can be negative. The interval covers it
    with probability `confidence`, given the selection. It is wide where the statistic is near
    an edge of its region, and infinite on one. Eager only; the other arguments are `infer`'s.

    >>> import numpy as np, standda_jax as sd
    >>> norm = sd.Model([], [sd.Dense([[0.0]])])
    >>> ends = sd.confidence_interval(norm, [[3.0]], [[40.0], [0.0]], [[2.0]], 0, contamination=0.4)
    >>> print(np.round(ends, 2))
    [36.08 43.92]
    """
    check_confidence(confidence)
    problem = Problem(model, source, target, contamination, cov=cov, row_cov=row_cov)
    problem, selection, options = select_for_row(problem, Options("l1", backend=backend), row)
    ends, status = intervals_for(problem, selection, np.array([row]), options, confidence)
    require_ok(row, status[0])
    return float(ends[0, 0]), float(ends[0, 1])


def intervals_for(
    problem: Problem, selection: Selection, rows: np.ndarray, options: Options, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """The two ends for each of these flagged rows, and its search's status."""
    ends, status = np.full((len(rows), 2), np.nan), np.zeros(len(rows), np.int32)
    pending = np.arange(len(rows))
    for reach in REACHES:
        found = search_regions(problem, selection, rows[pending], options, reach)
        status[pending], unsettled = found.status, np.zeros(len(pending), dtype=bool)
        for index in np.flatnonzero(found.status == Status.OK):
            known = found.ends[index, : found.turns[index]].reshape(-1, 2)
            outer, inner = _ends_within(known, found.top[index], reach, confidence)
            ends[pending[index]] = found.statistic[index] + np.array(outer) * found.sd[index]
            unsettled[index] = not np.allclose(outer, inner, rtol=TOLERANCE, atol=TOLERANCE)
        pending = pending[unsettled]
    return ends, status


def _ends_within(
    known: np.ndarray, top: float, reach: float, confidence: float
) -> tuple[list[float], list[float]]:
    """The widest and the narrowest interval: what lies past the search may be region, or not."""
    most = np.vstack([known, [top, np.inf]]) if top >= reach * (1 - TOLERANCE) else known
    low, high = logit((1 - confidence) / 2), logit((1 + confidence) / 2)
    outer = [_mean_with_odds(most, low), _mean_with_odds(known, high)]
    return outer, outer if most is known else [
        _mean_with_odds(known, low),
        _mean_with_odds(most, high),
    ]


def check_confidence(confidence: float) -> None:
    """Raise unless it lies strictly between 0 and 1."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")


def _mean_with_odds(intervals: np.ndarray, log_odds: float) -> float:
    """The mean at which a unit normal on `intervals` has these log odds of being above 0."""
    sides = np.maximum(intervals, 0), np.minimum(intervals, 0)
    above, below = (side[side[:, 1] > side[:, 0]] for side in sides)
    if not len(above) or not len(below):
        # On an edge, the data say nothing of the mean.
        return math.copysign(math.inf, log_odds)

    def excess(mean: float) -> float:
        return _log_mass(above, mean) - _log_mass(below, mean) - log_odds

    near, far = 0.0, -math.copysign(1.0, excess(0.0))
    while excess(far) * far < 0:
        near, far = far, 2 * far
        if abs(far) > FARTHEST:
            return math.copysign(math.inf, log_odds)
    return brentq(excess, near, far, xtol=TOLERANCE / 100)


def _log_mass(intervals: np.ndarray, mean: float) -> float:
    """Of a unit normal, times exp(mean^2 / 2), which keeps the digits for a distant mean."""

    def log_tail(t: np.ndarray, mean: float) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(erfcx((t - mean) / math.sqrt(2)) / 2) + t * (mean - t / 2)

    # Each interval is cut at the mean, and the part below it mirrored, to use small tails only.
    masses = []
    for ends, centre in ((intervals, mean), (-intervals[:, ::-1], -mean)):
        ends = np.maximum(ends, centre)
        near, far = log_tail(ends[ends[:, 1] > ends[:, 0]], centre).T
        masses.append(near + np.log(-np.expm1(np.minimum(far - near, -1e-300))))
    return float(logsumexp(np.concatenate(masses)))
