"""Each column's kind, and the small fitter that makes the normal scores of each kind.

A fitter takes all columns of its kind at once, since a table may have thousands.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from standda_jax.basics.precision import FLOAT32_RTOL, is_constant
from standda_jax.basics.threads import stop_if_cancelled
from standda_jax.distributions.ordered import Ordered
from standda_jax.scaling.normal_scores import NormalScores
from standda_jax.tables.columns import Rows

CONSTANT = "constant"
GAUSSIAN = "gaussian"
SKEWED = "skewed"
BOUNDED = "bounded"
MOSTLY_ONE = "mostly one value"
KNOTS = 32
UNHEARD_OF = 1000.0  # the score of another value in a column that never had one; past any tail


class MapSettings(NamedTuple):
    """The tuned numbers of the maps. `benchmarks/rules.py` switches each rule off in turn."""

    # A column counts as Gaussian above this p-value. Ranks would only add noise to its tails.
    normal_above: float = 0.02
    # One value in this share of the rows makes the others rare, but not wrong.
    common_share: float = 0.2
    max_jump: float = 1.2  # So no step between the scores of such a column is larger.
    outer_share: float = 0.13  # of the values, which give the slope beyond them
    # A skewed column's tail goes on widening for so many scores past its last value, at most at the
    # rate of a lognormal with this deviation. Straight on, its next record would look wild.
    margin: float = 0.75
    max_rate: float = 1.0
    # An end is a limit of the scale if so many values pile up at 0, as counts do. Any other end
    # must have a pile after which a tail that thinned out evenly would have had so many more.
    limit_copies: float = 10
    lacking_copies: float = 40
    past_limit: float = 0.02  # the share of faults that may lie beyond it
    limit_slope: float = 10.0  # for each standard deviation past it


class Values(NamedTuple):
    """Training values."""

    kept: Ordered  # without the suspects
    every: Ordered


# The knots' values and scores, and the slopes beyond them.
Map = tuple[np.ndarray, np.ndarray, np.ndarray]


def fit_maps(
    rows: np.ndarray, kept: np.ndarray, others: np.ndarray, settings: MapSettings
) -> NormalScores:
    """Fit to the `kept` rows. The `others`, of another domain, help to tell a scale's limits."""
    stop_if_cancelled()
    every = Ordered.of(rows)
    columns = Values(every if kept.all() else Ordered.of(rows[kept]), every)
    limits = _limits(columns.kept, np.vstack([rows, others]), settings)
    kinds, width = classify(columns, limits[:, 0] | limits[:, 1], settings), rows.shape[1]
    values = np.empty((width, KNOTS))
    scores = np.empty((width, KNOTS))
    slopes = np.empty((width, 2))
    for kind in set(kinds):
        chosen = kinds == kind
        own = Values(*(part.only(chosen) for part in columns))
        values[chosen], scores[chosen], slopes[chosen] = FITTERS[kind](own, settings)
    maps = NormalScores(values, scores, slopes, tuple(kinds.tolist()))
    ends, heights = np.where(limits, _next_grades(maps), _margins(maps, settings))
    spread = columns.kept.mean_and_spread()[1]
    steep = settings.limit_slope / np.where(spread > 0, spread, np.inf)[:, None]
    return maps._replace(
        values=np.column_stack([ends[:, 0], values, ends[:, 1]]),
        scores=np.column_stack([heights[:, 0], scores, heights[:, 1]]),
        slopes=np.where(limits, np.maximum(slopes, steep), slopes),
    )


def _margins(maps: NormalScores, settings: MapSettings) -> tuple[np.ndarray, np.ndarray]:
    """Return a knot past each end at which the values grow exponentially with their scores."""
    ends, heights = maps.values[:, [0, -1]], maps.scores[:, [0, -1]]
    middle, near, far = np.split(
        maps.inverse(Rows.of(np.kron([[0], [1 / 3], [2 / 3]], heights.T))).T, 3, axis=1
    )
    with np.errstate(all="ignore"):
        rate = 3 * np.log((far - near) / (near - middle)) / np.abs(heights)
        rate = rate.clip(max=settings.max_rate)
        growth = np.expm1(rate * settings.margin) / -np.expm1(-rate * np.abs(heights))
        further = ends + growth * (ends - middle)
    grows = (rate > 0) & np.isfinite(further) & maps.is_any(SKEWED, BOUNDED, MOSTLY_ONE)[:, None]
    return np.where(grows, further, ends), heights + grows * settings.margin * np.array([-1, 1])


def _next_grades(maps: NormalScores) -> tuple[np.ndarray, np.ndarray]:
    """Return a knot one step past each end, since the highest grade seen need not be the highest.

    That does not apply to 0, or to a yes-or-no column.
    """
    ends, gaps = maps.values[:, [0, -1]], np.diff(maps.values)
    is_open = (ends != 0) & ((gaps > 0).sum(axis=1, keepdims=True) > 1)
    step = gaps.min(axis=1, keepdims=True, where=gaps > 0, initial=np.inf)
    moves = np.where(is_open, step, 0.0) * [-1, 1]
    return ends + moves, maps.scores[:, [0, -1]] + moves * maps.slopes


def classify(columns: Values, has_limit: np.ndarray, settings: MapSettings) -> np.ndarray:
    """Name each column's kind."""
    kept, every = columns
    copies = every.commonest()[1]
    is_common = (copies > 1) & (copies >= settings.common_share * every.counts)
    is_fixed = np.where(is_common, is_constant(every.values.T), is_constant(kept.values.T))
    is_normal = chance_if_normal(kept) > settings.normal_above
    return np.select(
        [is_fixed, is_common, has_limit, is_normal],
        [CONSTANT, MOSTLY_ONE, BOUNDED, GAUSSIAN],
        SKEWED,
    )


def _fit_constant(columns: Values, settings: MapSettings) -> Map:
    """A copy of the constant in float32 is the constant, and any other value is unheard of."""
    usual = columns.kept.median()[:, None]
    steps = np.repeat([-2.0, -1.0, 1.0, 2.0], KNOTS // 4)
    values = usual + steps * FLOAT32_RTOL * np.where(usual == 0, 1e-5, np.abs(usual))
    scores = np.trunc(steps / 2) * UNHEARD_OF * (columns.kept.counts > 0)[:, None]
    return values, scores, np.zeros(2)


def _fit_gaussian(columns: Values, settings: MapSettings) -> Map:
    mean, spread = columns.kept.mean_and_spread()
    return mean[:, None], np.zeros(1), 1 / spread[:, None]


def _fit_skewed(columns: Values, settings: MapSettings) -> Map:
    return _through(columns.kept, settings)


def _fit_mostly_one_value(columns: Values, settings: MapSettings) -> Map:
    """Its other values make their rows suspects, so those are kept too."""
    values, scores, slopes = _through(columns.every, settings, settings.max_jump)
    # The few other values may lie close together by chance, so no slope is above that of them all.
    lines, common = np.arange(len(values))[:, None], np.abs(scores).argmin(axis=1)[:, None]
    rises, runs = (x[:, [0, -1]] - x[lines, common] for x in (scores, values))
    with np.errstate(invalid="ignore"):
        return values, scores, np.fmin(slopes, rises / runs)


FITTERS: dict[str, Callable[[Values, MapSettings], Map]] = {
    CONSTANT: _fit_constant,
    GAUSSIAN: _fit_gaussian,
    SKEWED: _fit_skewed,
    BOUNDED: _fit_skewed,
    MOSTLY_ONE: _fit_mostly_one_value,
}


def _through(columns: Ordered, settings: MapSettings, max_jump: float = np.inf) -> Map:
    """Join a few dozen of the values to their scores, which are about evenly spaced."""
    lines, counts = np.arange(len(columns.counts))[:, None], columns.counts[:, None]
    ranks = (ndtr(-ndtri(0.5 / counts) * np.linspace(-1, 1, KNOTS)) * counts).astype(int)
    below, up_to = columns.ties()
    # Equal values share the score of their middle rank.
    values, scores = columns.at(ranks), ndtri((below + up_to)[lines, ranks] / 2 / counts)
    closer = np.diff(scores, prepend=scores[:, :1]).clip(max=max_jump).cumsum(axis=1)
    scores = closer + (scores - closer)[lines, np.abs(scores).argmin(axis=1)[:, None]]

    # The slopes go by the distinct values, so that a pile at an end leaves some.
    distinct = ((below == np.arange(below.shape[1])) & columns.is_known).cumsum(axis=1)
    ends = distinct[lines, ranks[:, [0, -1]]]
    inner = ends + np.maximum(1, (settings.outer_share * (np.diff(ends) + 1)).astype(int)) * [1, -1]
    points = columns.at((distinct[:, None] < inner[..., None]).sum(axis=2).clip(max=counts - 1))
    rises = scores[:, [0, -1]] - np.array(list(map(np.interp, points, values, scores)))
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = rises / (values[:, [0, -1]] - points)
        return (
            values,
            scores,
            np.where(slopes > 0, slopes, 1 / columns.mean_and_spread()[1][:, None]),
        )


def _limits(kept: Ordered, rows: np.ndarray, settings: MapSettings) -> np.ndarray:
    """Say whether each column's lowest and highest values are limits of its scale."""

    def copies(marks: np.ndarray) -> np.ndarray:
        return np.column_stack([(rows == x).sum(axis=0) for x in marks.T])

    values, ends = kept.values, kept.values[:, [0, -1]]
    limits = (piles := copies(ends)) >= settings.limit_copies
    if limits.any():
        above = values.min(axis=1, where=values > ends[:, :1], initial=np.inf)
        below = values.max(axis=1, where=values < ends[:, 1:], initial=-np.inf)
        beside = copies(np.column_stack([above, below]))
        limits &= (ends == 0) | (piles**2 >= settings.lacking_copies * beside)
        # Faults may lie far past a limit, but no value lies just past it.
        near = 2 * kept.mean_and_spread()[1]
        past = ends[:, 0] - rows, rows - ends[:, 1]
        limits &= np.column_stack(
            [
                ~((x > 0) & (x < near)).any(axis=0) & ((x > 0).mean(axis=0) < settings.past_limit)
                for x in past
            ]
        )
    return limits


def chance_if_normal(columns: Ordered) -> np.ndarray:
    """Return the p-value of Shapiro and Francia's test, by Royston's (1993) approximation."""
    counts, (mean, spread) = columns.counts.clip(min=5), columns.mean_and_spread()
    sizes, places = np.unique(counts, return_inverse=True)
    ranks = np.arange(1, columns.values.shape[1] + 1).clip(max=sizes[:, None])
    expected = ndtri((ranks - 0.375) / (sizes[:, None] + 0.25))[places] * columns.is_known
    with np.errstate(divide="ignore", invalid="ignore"):
        standard = (columns.values - mean[:, None]) / spread[:, None]
        fit = (standard * expected).sum(axis=1) ** 2 / (expected**2).sum(axis=1) / counts
        u, v = np.log(counts), np.log(np.log(counts))
        z = (np.log(1 - fit) + 1.2725 - 1.0521 * (v - u)) / (1.0308 - 0.26758 * (v + 2 / u))
    return np.where(columns.counts < 5, 1.0, ndtr(-z))


def fit_ranks(rows: np.ndarray, settings: MapSettings) -> NormalScores:
    """Go through every value, for the tests that assume Gaussian rows."""
    columns = Ordered.of(rows)
    scores, slopes = ndtri(sum(columns.ties()) / 2 / len(rows)), _through(columns, settings)[2]
    slopes = np.where(np.isfinite(slopes), slopes, 1.0)
    return NormalScores(columns.values, scores, slopes, ("ranks",) * len(slopes))
