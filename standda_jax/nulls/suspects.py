"""Finding the training rows that may be anomalies, so that they do not hide one another."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtri

from standda_jax.distributions.ordered import Ordered
from standda_jax.distributions.tail_fit import radius_at
from standda_jax.nulls.measuring import FARTHEST, MEASURED_ROWS, FitMethod
from standda_jax.scaling.fitting import ScalingSettings
from standda_jax.scaling.groups import levels_of, with_groups
from standda_jax.scaling.scaler import Scaler
from standda_jax.screening.curves import curve_scores
from standda_jax.tables.columns import Rows
from standda_jax.tables.records import TrainingRows

MIN_JUDGED = 10  # rows of a wide table
LOOKS = 3  # Each of so many parts of those is measured by the others.
MAX_NEIGHBOURS = 500  # So many of them stand for all.


class SuspectSettings(NamedTuple):
    """The tuned numbers of the suspects."""

    most: float = 1.6  # times the share of anomalies that the rows may hold
    outlying: float = 3.5  # A cell scores above this on its column's curve.
    doubt: float = 3.0  # of that curve. It is above screening's, which also needs a cause.
    further_in_group: float = 1.0
    # Its row is a suspect if only this share of Gaussian rows would have a cell as far out.
    by_cell: float = 0.01
    far_cell: float = 1.4  # So many times as far out, it counts towards too many anomalies.
    # A row is also one if it lies so far out in a t, scaled to the rows' own 80% point, that its
    # tail is this times the square of the anomalies' share. Many are worth more false suspects.
    by_radius: float = 0.4
    dof: float = 30.0
    # In a wide table, the log of a suspect's radius is so many deviations above the median.
    far_row: float = 3.5


def mark_suspects(
    own: TrainingRows, anomalies: float, scaling: ScalingSettings, settings: SuspectSettings
) -> tuple[TrainingRows, bool]:
    """Mark one domain's outlying cells and suspects. Say whether clearly more rows lie far out."""
    if not anomalies or not len(own):
        return own, False
    judged, share = own.varied.sum(), settings.most * anomalies
    scores, sizes = _cell_scores(own.rows, share, scaling, settings)
    worst = sizes.max(axis=1) / max(
        settings.outlying, -ndtri(settings.by_cell / 2 / sizes.shape[1])
    )
    excess = np.maximum(_radius_excess(scores, own.varied, anomalies, settings), worst * own.varied)
    most = round(share * judged)

    # Too many anomalies hide one another, so a fit that allows for more has to count them.
    is_far = _radius_excess(scores, own.varied, 2 * anomalies, settings) > 1
    far = (is_far | (own.varied & (worst > settings.far_cell))).sum()
    marked = replace(own, outlying=sizes > settings.outlying).with_suspects(_farthest(excess, most))
    return marked, _is_crowded(far, most, judged, anomalies)


def mark_outlying(
    own: TrainingRows, anomalies: float, scaling: ScalingSettings, settings: SuspectSettings
) -> tuple[TrainingRows, bool]:
    """Mark the cells alone. In a wide table, many a normal row has such a cell."""
    if not anomalies or not len(own):
        return own, False
    sizes = _cell_scores(own.rows, settings.most * anomalies, scaling, settings)[1]
    return replace(own, outlying=sizes > settings.outlying), False


def mark_far_rows(
    own: TrainingRows, method: FitMethod, anomalies: float, settings: SuspectSettings
) -> tuple[TrainingRows, bool]:
    """Mark the suspects of a wide table, and say whether clearly more rows lie far out.

    Like faults hide one another from a scatter, so the first look takes plain distances.
    """
    if not anomalies or own.varied.sum() < MIN_JUDGED:
        return own, False
    scores = method.scaling.fit_scalers([own])[0](own.rows).clip(-FARTHEST, FARTHEST)
    counts, turns = (~np.isnan(scores)).sum(axis=1), own.parts % LOOKS
    judged, most = own.varied.sum(), round(settings.most * anomalies * own.varied.sum())

    def excess_of(squares: np.ndarray) -> np.ndarray:
        sizes = np.log((squares / counts).clip(min=1e-100))
        low, middle, high = np.quantile(sizes[own.varied], [0.2, 0.5, 0.8])
        spread = max((high - low) / (2 * ndtri(0.8)), np.sqrt(2 / scores.shape[1]))
        return own.varied * (sizes - middle) / spread / settings.far_row

    plain = excess_of(_to_neighbours(scores, own.varied, settings.most * anomalies))
    usual, squares = own.varied & ~_farthest(plain, most), np.ones(len(own))
    for turn in np.unique(turns).tolist():
        if (others := usual & (turns != turn)).any():
            scatter = method.scatter_of(scores[others][:MEASURED_ROWS])
            squares[turns == turn] = scatter.measure(scatter.filled(scores[turns == turn]))[0]
    excess = np.maximum(plain, excess_of(squares))
    is_crowded = _is_crowded((excess > 1).sum(), most, judged, anomalies)
    return own.with_suspects(_farthest(excess, most)), is_crowded


def _farthest(excess: np.ndarray, most: int) -> np.ndarray:
    """Mark up to `most` of the rows whose `excess` is above 1, the farthest first."""
    marked = np.zeros(len(excess), bool)
    marked[np.argsort(-excess, kind="stable")[: min(most, (excess > 1).sum())]] = True
    return marked


def _is_crowded(far: int, most: int, judged: int, anomalies: float) -> bool:
    """Say whether so many `far` rows are clearly more than that share of anomalies."""
    return bool(far > most and bdtrc(far - 1, judged, anomalies) < 1e-3)


def _to_neighbours(scores: np.ndarray, judged: np.ndarray, share: float) -> np.ndarray:
    """Return the squared distance from each row within which this `share` of the `judged` lies."""
    offsets = scores - Ordered.of(scores).median()
    known, offsets = ~np.isnan(offsets), np.nan_to_num(offsets)
    others = offsets[judged][:: math.ceil(judged.sum() / MAX_NEIGHBOURS)]
    squares = (offsets**2).sum(axis=1, keepdims=True) - 2 * offsets @ others.T + known @ others.T**2
    rank = math.ceil(share * len(others))
    return np.partition(squares, rank, axis=1)[:, rank]


def _cell_scores(
    rows: Rows, share: float, scaling: ScalingSettings, settings: SuspectSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's score within its groups, and how far out it surely lies."""

    def within_groups(values: np.ndarray) -> np.ndarray:
        own = rows.with_values(values)
        return Scaler(with_groups((), own, levels_of(rows), scaling.groups))(own)

    curve = partial(curve_scores, most=share, doubt=settings.doubt)
    pooled = curve(rows.values)
    if not levels_of(rows):
        return pooled, np.nan_to_num(np.abs(pooled))
    # Narrowing a group whose values are mostly equal would make its other values wild.
    ordered = Ordered.of(rows.values)
    is_varied = ordered.commonest()[1] < scaling.maps.common_share * ordered.counts
    scores = np.where(is_varied, curve(within_groups(rows.values)), within_groups(pooled))
    # A small group shows its spread badly, so a cell that is ordinary among all rows needs more.
    sizes = np.minimum(np.abs(scores), np.abs(pooled))
    further = np.abs(scores) - settings.further_in_group
    return scores, np.nan_to_num(np.maximum(sizes, is_varied * further))


def _radius_excess(
    scores: np.ndarray, judged: np.ndarray, anomalies: float, settings: SuspectSettings
) -> np.ndarray:
    """Return how far out the `judged` rows lie. Above 1, that is too far.

    Correlations play no part. Only values that are far out in their columns bend the maps, and
    the scatter gives the other outliers little weight by itself.
    """
    cells = (~np.isnan(scores)).sum(axis=1).clip(min=1)
    lengths = np.sqrt(np.nansum(scores**2, axis=1))
    quantile = 1 - settings.by_radius * anomalies**2
    usual, farthest = (radius_at(cells, settings.dof, x) for x in (0.8, quantile))
    return judged * lengths / farthest / (np.quantile((lengths / usual)[judged], 0.8) or 1.0)
