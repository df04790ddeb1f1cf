"""A fixed, rising map of each column that makes its training values standard normal."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import shapiro

from standda_jax.basics.precision import FLOAT32_RTOL, is_constant
from standda_jax.basics.threads import stop_if_cancelled

OUTER_SHARE = 0.1
KNOTS = 40
# Values are wild if a gap this many times as wide as the bulk of the column lies before them.
WILD_GAP = 4.0
MAX_WILD_SHARE = 0.1
DECADES = 30.0
# The score of another value in a column that never had one. It is past any fitted tail.
UNHEARD_OF = 100.0
MIN_PRECEDENTS = 3
MIN_VALUES = 5  # With fewer, a column that has gaps takes the other domain's map.
ATOM_SHARE = 0.2  # of the rows, that one value fills
# In the ranks, of a value past those that are kept. Some suspects are only a long tail's end, and
# without them its map would end too steeply.
SUSPECT_WEIGHT = 0.1
# A central map reaches from the 5% to the 95% quantile, and goes on with its last slope.
CENTRAL_SCORE, CENTRAL_SPAN = 1.645, 0.8
# Past a limit of its scale, a column's score rises by so much with each standard deviation.
LIMIT_SLOPE = 10.0
# In a column that is mostly 0, any other value is ordinary. So no step of its scores is larger.
MAX_JUMP = 1.5
# A scatter takes no column's scores to vary less. A higher floor lightens the fitted tail, and
# costs the level.
MIN_VARIANCE = 0.05
MIN_LIMIT_COPIES = 10
MAX_PAST_LIMIT, FAR_PAST_LIMIT = 0.003, 2.0  # a share of the rows, and standard deviations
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
        """Go through all distinct values."""
        return cls.through(*zip(*map(_mid_rank_scores, rows.T), strict=True))

    @classmethod
    def through(cls, values: Sequence[np.ndarray], scores: Sequence[np.ndarray]) -> "NormalScores":
        """Go through these points, and on with the slopes of each column's outer tenth."""
        return cls(tuple(values), tuple(scores), tuple(map(_outer_slopes, values, scores)))

    @classmethod
    def robust(
        cls, rows: np.ndarray, kept: np.ndarray, other_domain: np.ndarray, central: bool = False
    ) -> "NormalScores":
        """Go through a few dozen values of the `kept` rows.

        A `central` map looks at the bulk of a column only, so that anomalies cannot bend it.
        """
        pairs = zip(rows.T, other_domain.T, strict=True)
        return cls(*zip(*(_robust_map(x, kept, y, central) for x, y in pairs), strict=True))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return np.stack(list(map(_mapped, rows.T, *self)), axis=1)

    def inverse(self, rows: np.ndarray) -> np.ndarray:
        """Map scores back to the columns' units."""
        slopes = (1 / np.where(each > 0, each, np.inf) for each in self.slopes)
        return np.stack(list(map(_mapped, rows.T, self.scores, self.values, slopes)), axis=1)


def tame(column: np.ndarray) -> np.ndarray:
    """Return the column's values in rising order, without the wild ones at either end."""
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


def _mid_rank_scores(
    column: np.ndarray, below: float = 0.0, above: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Equal values share the score of their middle rank. Some more lie `below` and `above` all."""
    values, copies = np.unique(column, return_counts=True)
    return values, ndtri((below + copies.cumsum() - copies / 2) / (below + len(column) + above))


def _outer_slopes(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return np.ones(2)
    outer = max(1, int(OUTER_SHARE * len(values)))
    inner, ends = [outer, -1 - outer], [0, -1]
    return (scores[ends] - scores[inner]) / (values[ends] - values[inner])


def _inner_slopes(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return the slopes of the three tenths that come before the outer ones."""
    if (outer := int(OUTER_SHARE * len(values))) < 2:
        return _outer_slopes(values, scores)
    inner, ends = [4 * outer, -1 - 4 * outer], [outer, -1 - outer]
    return (scores[ends] - scores[inner]) / (values[ends] - values[inner])


def _robust_map(
    column: np.ndarray, kept: np.ndarray, other_domain: np.ndarray, central: bool
) -> tuple[np.ndarray, ...]:
    stop_if_cancelled()
    other_domain, is_known = other_domain[~np.isnan(other_domain)], ~np.isnan(column)
    everything, own = column[is_known], np.sort(column[is_known & kept])
    if len(own) < MIN_VALUES <= len(other_domain) and not is_known.all():
        everything = own = np.sort(other_domain)
    if not len(own):
        return np.zeros(1), np.zeros(1), np.ones(2)
    has_atom = np.unique(everything, return_counts=True)[1].max() >= ATOM_SHARE * len(everything)
    if has_atom:  # Its rare values all look suspect, so only those that are wild are left out.
        own = np.sort(everything) if _spans_decades(everything) else tame(everything)
    if is_constant(own):
        usual = own[0]
        departures = (np.abs(other_domain - usual) > FLOAT32_RTOL * abs(usual)).sum()
        if not MIN_PRECEDENTS <= departures < len(other_domain) / 2:
            steps = np.array([-2.0, -1.0, 1.0, 2.0]) * FLOAT32_RTOL * (abs(usual) or 1e-5)
            return usual + steps, np.array([-UNHEARD_OF, 0.0, 0.0, UNHEARD_OF]), np.zeros(2)
        # The other domain shows that it is merely rare for this column to differ.
        own = np.append(tame(other_domain), own)
    elif not (central or has_atom) and _looks_normal(own):
        # Ranks would only add noise, most of all in the tails.
        return np.array([own.mean()]), np.zeros(1), np.full(2, 1 / _spread(own))
    beyond = np.array([(everything < own[0]).sum(), (everything > own[-1]).sum()]) * (not has_atom)
    values, scores = _mid_rank_scores(own, *SUSPECT_WEIGHT * beyond)
    if has_atom:
        middle = scores[np.abs(scores).argmin()]
        closer = np.append(0.0, np.diff(scores).clip(max=MAX_JUMP).cumsum())
        scores = closer - closer[np.abs(scores).argmin()] + middle
    if central and not has_atom and (bulk := np.abs(scores) <= CENTRAL_SCORE).sum() > 1:
        values, scores = values[bulk], scores[bulk]
        inner = (scores[[0, -1]] + [CENTRAL_SPAN, -CENTRAL_SPAN]).clip(scores[0], scores[-1])
        slopes = (scores[[0, -1]] - inner) / (values[[0, -1]] - np.interp(inner, scores, values))
        return values, scores, slopes
    knots = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], KNOTS)))
    slopes = _outer_slopes(values, scores)
    # A map that flattens towards its end, as a skewed column's does, would go on flattening.
    slopes *= np.sqrt((slopes / _inner_slopes(values, scores)).clip(max=1.0))
    steep = np.maximum(slopes, LIMIT_SLOPE / _spread(own))
    return values[knots], scores[knots], np.where(_are_limits(own, other_domain), steep, slopes)


def _spans_decades(column: np.ndarray) -> bool:
    """Say whether the values beside the common one have no usual size, beside which one is wild."""
    values, copies = np.unique(column, return_counts=True)
    distances = np.abs(column - values[copies.argmax()])
    if (distances > 0).sum() < MIN_VALUES:
        return False
    near, far = np.quantile(distances[distances > 0], [0.2, 0.8])
    return bool(far > DECADES * near)


def _are_limits(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Say whether both domains pile up at the same lowest value, and at the same highest one.

    Such an end is a limit of the scale, as 0 is for a count and 5 for a rating.
    """
    ends = np.array([one.min(), one.max()])
    piled = np.array([np.sum(one == x) + np.sum(other == x) >= MIN_LIMIT_COPIES for x in ends])
    if not piled.any():
        return piled
    # A few of the other domain's values may be faults far past the limit, but none lies just past.
    past, far = np.column_stack([ends[0] - other, other - ends[1]]), FAR_PAST_LIMIT * _spread(one)
    are_faults = ((past > 0).mean(axis=0) <= MAX_PAST_LIMIT) if len(other) else False
    shared = np.isin(ends, other) & are_faults & ~((past > 0) & (past < far)).any(axis=0)
    return shared & piled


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
