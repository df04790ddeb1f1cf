"""Judging each value of a column by the nearest others of its subject."""

from typing import NamedTuple

import numpy as np

from standda_jax.visits.variation import Variation, expect, in_spreads
from standda_jax.visits.windows import Neighbours, Series, predict

DOUBTED_ABOVE = 5.0  # departure
ROUNDS = 3  # Each leaves out at most one value of a window.
VALUES_PER_CHUNK = 2**15  # Fewer keep threads waiting for Python, and more miss the cache.


class Judged(NamedTuple):
    """An entry for each value of a series."""

    center: np.ndarray  # of straightened values; NaN for one that has no others
    spread: np.ndarray
    trusted: np.ndarray  # marks those that the others were judged by


def judge(series: Series, variation: Variation) -> Judged:
    """A wrong value makes its neighbours look wrong too, so they are judged again without it."""
    straightened, trend = variation.straightened(series.values), variation.drift * series.times
    levels, trusted = straightened - trend, np.ones(len(trend), bool)
    center, spread, widening, sizes = np.empty((4, len(trend)))

    def compare(neighbours: Neighbours, places: np.ndarray) -> None:
        for own in np.split(places, range(VALUES_PER_CHUNK, len(places), VALUES_PER_CHUNK)):
            predicted = predict(neighbours.of(own), levels, variation.walk, variation.slope)
            center[own], spread[own], widening[own] = expect(variation, predicted, trend[own])
            sizes[own] = np.fmax(np.abs(in_spreads(straightened[own], center[own], spread[own])), 0)

    compare(neighbours := Neighbours(series, trusted), np.arange(len(trend)))
    for _ in range(ROUNDS):
        if not (worst := _worst_of_windows(neighbours, variation, sizes, widening)).any():
            break
        neighbours = Neighbours(series, trusted := trusted & ~worst)
        compare(neighbours, neighbours.near(worst))
    # Where a subject's other visits vary as much, the value was no worse than they.
    if (cleared := ~trusted & (sizes <= DOUBTED_ABOVE)).any():
        compare(Neighbours(series, trusted := trusted | cleared), neighbours.near(cleared))
    return Judged(center, spread, trusted)


def _worst_of_windows(
    neighbours: Neighbours, variation: Variation, sizes: np.ndarray, widening: np.ndarray
) -> np.ndarray:
    """Mark the doubtful values that have no worse one in their windows."""
    # Two wrong values in one window widen each other's spread, so that does not excuse them.
    is_doubtful = neighbours.trusted & (sizes * np.fmax(widening, 1) > DOUBTED_ABOVE)
    places, series = np.flatnonzero(is_doubtful), neighbours.series
    # Two visits depart from each other equally far. The one that is unusual in itself is worse.
    away = np.abs(variation.straightened(series.values[places]) - variation.levels.center)
    is_pair = neighbours.counts[series.subjects[places]] <= 2
    ranks = np.zeros(len(sizes))
    ranks[places] = np.where(is_pair, 1 + away / variation.levels.spread, sizes[places])
    others = neighbours.of(places).places
    is_later_tie = (ranks[others] == ranks[places]) & (others > places)
    is_worse = (ranks[others] > ranks[places]) | is_later_tie
    is_doubtful[places[is_worse.any(axis=0)]] = False
    return is_doubtful
