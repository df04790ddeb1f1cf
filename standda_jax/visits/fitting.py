"""Choosing a column's `Variation` from a small grid, by a robust likelihood of its errors."""

from itertools import product

import numpy as np
from scipy.special import ndtri

from standda_jax.tables.rounding import rounding_of
from standda_jax.visits.constants import is_constant_within
from standda_jax.visits.variation import TAIL, Levels, Variation, expect, in_spreads
from standda_jax.visits.windows import Neighbours, Series, predict

WALKS, SLOPES = (0.0, 0.1, 0.5, 3.0, 30.0), (0.0, 0.02, 0.3, 5.0, 100.0)
SAMPLED_VALUES = 1500
# The logarithm bends into a line at this multiple of a low quantile, lest small values rule it.
BEND, SMALL_SIZE = 5.0, 0.02
ALIKE = 0.95  # the share of the subjects that start at one value
SMALL_CHANGE = 0.1  # quantile
# Each wrong value spoils the errors of six neighbours too, so the unit rests on the smaller ones.
UNIT_QUANTILE, UNIT_SIZE = 0.7, 1.1


def fit_variation(series: Series, least: float) -> Variation:
    """Fit one column. It takes so many values that have others of their subject."""
    if not len(series.values):
        return Variation()
    sample, changes = _sampled(series.values), np.abs(np.diff(series.values))[~series.is_first[1:]]
    rounding = float(rounding_of(sample[:, None]).step[0])
    plain, sizes = Variation(rounding=rounding), np.bincount(series.subjects)
    if sizes[sizes > 1].sum() < least:
        return _with_levels(plain, series)
    if is_constant_within(series, rounding):
        return _with_levels(plain._replace(kind="constant"), series)
    copies = np.unique(_sampled(series.values[series.is_first]), return_counts=True)[1]
    plain = plain._replace(kind="varying", starts_alike=bool(copies.max() > ALIKE * copies.sum()))
    if 2 * np.count_nonzero(changes) < len(changes):
        plain = plain._replace(small_change=float(np.quantile(changes[changes > 0], SMALL_CHANGE)))
    scales = (_with_levels(plain._replace(bend=x), series) for x in _bends(sample))
    return max((_best_of_grid(x, series) for x in scales), key=lambda fit: fit[0])[1]


def _sampled(values: np.ndarray) -> np.ndarray:
    """Pick from all over a series. Even steps could fall on the same visit of each subject."""
    if len(values) <= SAMPLED_VALUES:
        return values
    golden = (np.arange(SAMPLED_VALUES) * (np.sqrt(5) - 1) / 2) % 1
    return values[np.unique((golden * len(values)).astype(int))]


def _bends(sample: np.ndarray) -> list[float | None]:
    """Where a column is often 0, a fall to 0 must not count as a fall by orders of magnitude."""
    sizes = np.abs(sample[sample != 0])
    if not len(sizes):
        return [None]
    is_often_zero = len(sizes) < (1 - SMALL_SIZE) * len(sample)
    bend = np.median(sizes) / 2 if is_often_zero else BEND * np.quantile(sizes, SMALL_SIZE)
    return [None, max(float(bend), 1e-100)]


def _with_levels(variation: Variation, series: Series) -> Variation:
    def levels(values: np.ndarray) -> Levels:
        low, center, high = np.quantile(variation.straightened(_sampled(values)), [0.1, 0.5, 0.9])
        return Levels(float(center), float((high - low) / (2 * ndtri(0.9))))

    (center, spread), first = levels(series.values), levels(series.values[series.is_first])
    spread = max(spread, float(variation.resolution(center)))
    return variation._replace(levels=Levels(center, spread), first_levels=first)


def _best_of_grid(variation: Variation, series: Series) -> tuple[float, Variation]:
    """Return the best fit on one scale, after its log likelihood."""
    straightened, lags = variation.straightened(series.values), np.diff(series.times)
    is_step = ~series.is_first[1:] & (lags > 0)
    rates = _sampled(np.diff(straightened)[is_step] / lags[is_step])
    drift = float(np.median(rates)) if len(rates) else 0.0

    neighbours, trend = Neighbours(series, np.ones(len(series.values), bool)), drift * series.times
    windows = neighbours.of(places := _telling_places(neighbours, variation))
    walks, slopes = np.array(list(product(WALKS, SLOPES))).T[..., None]
    found = predict(windows, straightened - trend, walks, slopes)
    errors = np.abs((straightened - trend)[places] - found.mean) / np.sqrt(1 + found.variance)
    units = np.quantile(errors, UNIT_QUANTILE, axis=1, keepdims=True) / UNIT_SIZE

    center, spread, _ = expect(variation._replace(unit=units), found, trend[places])
    departures = in_spreads(straightened[places], center, spread)
    densities = variation.stretch(series.values[places]) / spread
    fits = (np.log(densities) - (TAIL + 1) / 2 * np.log1p(departures**2 / TAIL)).sum(axis=1)
    best = np.nan_to_num(fits, nan=-np.inf).argmax()
    unit, walk, slope = (float(x[best, 0]) for x in (units, walks, slopes))
    return fits[best], variation._replace(drift=drift, unit=unit, walk=walk, slope=slope)


def _telling_places(neighbours: Neighbours, variation: Variation) -> np.ndarray:
    """Sample values that have others. Where a column seldom changes, equal ones show no noise."""
    series = neighbours.series
    if not variation.small_change:
        return _sampled(np.flatnonzero(neighbours.counts[series.subjects] > 1))
    changes = (np.diff(series.values, prepend=0) != 0) & ~series.is_first
    return _sampled(np.flatnonzero(changes | np.roll(changes, -1)))
