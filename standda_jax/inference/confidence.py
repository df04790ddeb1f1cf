"""`confidence_interval`: how large the mean of the paper's statistic is, given the selection."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, logit, logsumexp

from standda_jax.inference.algorithm import flag
from standda_jax.inference.checks import checked
from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.region import (
    USUAL_ENDPOINTS,
    require_ok,
    select_for_row,
)
from standda_jax.inference.result import Answer, Status
from standda_jax.inference.schedule import search_rows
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
    problem = Problem(model, source, target, contamination, 0.0, cov, row_cov)
    problem, selection, options = select_for_row(problem, Options("l1", backend=backend), row)
    ends, answers = _intervals(problem, selection, np.array([row]), options, confidence)
    require_ok(row, answers[row].status)
    return float(ends[row, 0]), float(ends[row, 1])


def all_intervals(problem: Problem, options: Options, confidence: float) -> np.ndarray:
    """Return the two ends for each target row. They are NaN unless the row is tested."""
    problem, options = checked(problem._replace(rtol=0.0), options)
    problem, selection = flag(problem, options, np)
    rows = np.flatnonzero(selection.status == Status.OK)
    options = options._replace(max_endpoints=USUAL_ENDPOINTS)
    return _intervals(problem, selection, rows, options, confidence)[0]


def _intervals(
    problem: Problem, selection: Selection, rows: np.ndarray, options: Options, confidence: float
) -> tuple[np.ndarray, dict[int, Answer]]:
    ends = np.full((len(problem.target), 2), np.nan)

    def is_settled(row: int, found: Answer, reach: float) -> bool:
        if found.status != Status.OK:
            return True
        known = found.endpoints[: found.crossings].reshape(-1, 2)
        outer, inner = _ends_within(known, found.z_max, reach, confidence)
        ends[row] = found.statistic + np.array(outer) * found.sd
        return np.allclose(outer, inner, rtol=TOLERANCE, atol=TOLERANCE)

    return ends, search_rows(problem, selection, rows, options, REACHES, is_settled)


def _ends_within(
    known: np.ndarray, z_max: float, reach: float, confidence: float
) -> tuple[list[float], list[float]]:
    """Return the widest and the narrowest interval: the region may go on past z_max, or not."""
    most = np.vstack([known, [z_max, np.inf]]) if z_max >= reach * (1 - TOLERANCE) else known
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
    """Find the mean at which a unit normal on `intervals` has these log odds of being above 0."""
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
    from scipy.optimize import brentq  # The command's usual run can do without its import.

    return brentq(excess, near, far, xtol=TOLERANCE / 100)


def _log_mass(intervals: np.ndarray, mean: float) -> float:
    """Return the log mass of a unit normal, plus mean^2 / 2 to keep a distant mean's digits."""

    def log_tail(t: np.ndarray, mean: float) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(erfcx((t - mean) / math.sqrt(2)) / 2) + t * (mean - t / 2)

    # Each interval is cut at the mean, and the part below it mirrored, to use small tails only.
    masses = []
    for ends, center in ((intervals, mean), (-intervals[:, ::-1], -mean)):
        ends = np.maximum(ends, center)
        near, far = log_tail(ends[ends[:, 1] > ends[:, 0]], center).T
        masses.append(near + np.log(-np.expm1(np.minimum(far - near, -1e-300))))
    return float(logsumexp(np.concatenate(masses)))
