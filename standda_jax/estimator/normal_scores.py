"""A fixed, rising map of each column that makes its training values standard normal."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import shapiro

from standda_jax.basics.precision import FLOAT32_RTOL, is_constant

OUTER_SHARE = 0.1
KNOTS = 40
# Values are wild if a gap this many times as wide as the bulk of the column lies before them.
WILD_GAP = 4.0
MAX_WILD_SHARE = 0.1
# The score of another value in a column that never had one. It is past any fitted tail.
UNHEARD_OF = 100.0
MIN_PRECEDENTS = 3
# Past a limit of its scale, a column's score rises by so much with each standard deviation.
LIMIT_SLOPE = 10.0
MIN_LIMIT_COPIES = 10
# Of Shapiro and Wilk's test: its p-value, and the sizes for which SciPy computes one.
NORMAL_ABOVE, MIN_CHECKED, MAX_CHECKED = 0.02, 3, 5000


class NormalScores(NamedTuple):
    """Per column, some training values and their normal scores, and the slopes beyond them.

    Past the training range the map goes on straight. scikit-learn's QuantileTransformer jumps to
    5.2 there, which would make every new record an anomaly, and all anomalies alike.
    """

    values: tuple[np.ndarray, ...]
    scores: tuple[np.ndarray, ...]
    slopes: tuple[np.ndarray, ...]  # below and above

    @classmethod
    def of(cls, rows: np.ndarray) -> "NormalScores":
        """Through all distinct values."""
        return cls.through(*zip(*map(_mid_rank_scores, rows.T), strict=True))

    @classmethod
    def through(cls, values: Sequence[np.ndarray], scores: Sequence[np.ndarray]) -> "NormalScores":
        """With the slopes of each column's outer tenth."""
        return cls(tuple(values), tuple(scores), tuple(map(_outer_slopes, values, scores)))

    @classmethod
    def robust(cls, rows: np.ndarray, other_domain: np.ndarray) -> "NormalScores":
        """Through a few dozen values. Wild ones are left out: they would hide lesser faults."""
        return cls(*zip(*map(_robust_map, rows.T, other_domain.T), strict=True))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return np.stack(list(map(_mapped, rows.T, *self)), axis=1)


def tame(column: np.ndarray) -> np.ndarray:
    """The column's values in rising order, without the wild ones at either end."""
    ordered = np.sort(column)
    return ordered[_wild_at_top(-ordered[::-1]) : len(ordered) - _wild_at_top(ordered)]


def _wild_at_top(ordered: np.ndarray) -> int:
    most = math.ceil(MAX_WILD_SHARE * len(ordered))
    if len(ordered) < 1 / MAX_WILD_SHARE:
        return 0
    top, bottom = ordered[-most - 1 :], ordered[most]
    # In a column that is mostly one value, the others are no bulk unless they outnumber the wild.
    beyond = np.arange(most, 0, -1)
    varied = len(ordered) - beyond - np.searchsorted(ordered, bottom, side="right")
    wide = (np.diff(top) > WILD_GAP * (top[:-1] - bottom)) & (varied >= beyond)
    return int(beyond[wide].max(initial=0))


def _mid_rank_scores(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal values share the score of their middle rank."""
    values, copies = np.unique(column, return_counts=True)
    return values, ndtri((copies.cumsum() - copies / 2) / len(column))


def _outer_slopes(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return np.ones(2)
    outer = max(1, int(OUTER_SHARE * len(values)))
    inner, ends = [outer, -1 - outer], [0, -1]
    return (scores[ends] - scores[inner]) / (values[ends] - values[inner])


def _robust_map(column: np.ndarray, other_domain: np.ndarray) -> tuple[np.ndarray, ...]:
    kept = tame(column)
    if is_constant(kept):
        usual, departures = kept[0], (other_domain != kept[0]).sum()
        if not MIN_PRECEDENTS <= departures < len(other_domain) / 2:
            steps = np.array([-2.0, -1.0, 1.0, 2.0]) * FLOAT32_RTOL * (abs(usual) or 1e-5)
            return usual + steps, np.array([-UNHEARD_OF, 0.0, 0.0, UNHEARD_OF]), np.zeros(2)
        # The other domain shows that it is merely rare for this column to differ.
        kept = np.append(tame(other_domain), kept)
    elif _looks_normal(kept):
        # Ranks would only add noise, most of all in the tails.
        return np.array([kept.mean()]), np.zeros(1), np.full(2, 1 / _spread(kept))
    values, scores = _mid_rank_scores(kept)
    knots = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], KNOTS)))
    slopes = _outer_slopes(values, scores)
    steep = np.maximum(slopes, LIMIT_SLOPE / _spread(kept))
    return (
        values[knots],
        scores[knots],
        np.where(_are_limits(kept, tame(other_domain)), steep, slopes),
    )


def _are_limits(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether both domains pile up at the same lowest value, and at the same highest one.

    Such an end is a limit of the scale, as 0 is for a count and 5 for a rating.
    """
    ends = np.array([one.min(), one.max()])
    copies = (np.append(one, other)[:, None] == ends).sum(axis=0)
    shared = ends == [other.min(initial=np.inf), other.max(initial=-np.inf)]
    return shared & (copies >= MIN_LIMIT_COPIES)


def _spread(column: np.ndarray) -> float:
    size = np.abs(column).max()
    return size * (column / size).std()


def _looks_normal(ordered: np.ndarray) -> bool:
    if not MIN_CHECKED <= len(ordered) <= MAX_CHECKED:
        return False
    return bool(shapiro((ordered - ordered[0]) / np.ptp(ordered)).pvalue > NORMAL_ABOVE)


def _mapped(
    column: np.ndarray, values: np.ndarray, scores: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    beyond = column - column.clip(values[0], values[-1])
    return np.interp(column, values, scores) + beyond * np.where(beyond < 0, *slopes)
