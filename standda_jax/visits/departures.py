"""Judging each value of a column by the nearest others of its subject."""

from typing import NamedTuple

import numpy as np

from standda_jax.visits.variation import Expectation, Variation, expect, in_spreads
from standda_jax.visits.windows import Neighbours, Series, predict

DOUBTED_ABOVE = 5.0  # departure
ROUNDS = 3  # Each leaves out at most one value of a window.
VALUES_PER_CHUNK = 8192  # whose windows fit into a processor's cache


class Judged(NamedTuple):
    """An entry for each value of a series."""

    center: np.ndarray  # of straightened values; NaN for one that has no others
    spread: np.ndarray
    trusted: np.ndarray  # marks those that the others were judged by


def judge(series: Series, variation: Variation) -> Judged:
    """A wrong value makes its neighbours look wrong too, so they are judged again without it."""
    straightened, trusted = variation.straightened(series.values), np.ones(len(series.values), bool)
    found = _expected(series, variation, trusted)

    def change_trust(marks: np.ndarray) -> None:
        trusted[marks] = ~trusted[marks]
        again = (np.bincount(series.subjects, marks) > 0)[series.subjects]
        anew = _expected(series.only(again), variation, trusted[again])
        for field, own in zip(found, anew, strict=True):
            field[again] = own

    def sizes() -> np.ndarray:
        return np.nan_to_num(np.abs(in_spreads(straightened, found.center, found.spread)))

    for _ in range(ROUNDS):
        worst = _worst_of_windows(series, variation, trusted, sizes(), found.widening)
        if not worst.any():
            break
        change_trust(worst)
    # Where a subject's other visits vary as much, the value was no worse than they.
    if (cleared := ~trusted & (sizes() <= DOUBTED_ABOVE)).any():
        change_trust(cleared)
    return Judged(found.center, found.spread, trusted)


def _expected(series: Series, variation: Variation, trusted: np.ndarray) -> Expectation:
    neighbours, trend = Neighbours(series, trusted), variation.drift * series.times
    straightened = variation.straightened(series.values)
    levels, found = straightened - trend, np.empty((3, len(trusted)))
    for start in range(0, len(trusted), VALUES_PER_CHUNK):
        places = np.arange(start, min(start + VALUES_PER_CHUNK, len(trusted)))
        windows = neighbours.of(places)
        predicted = predict(windows, levels, variation.walk, variation.slope)
        found[:, places] = expect(variation, predicted, trend[places])
    return Expectation(*found)


def _worst_of_windows(
    series: Series,
    variation: Variation,
    trusted: np.ndarray,
    sizes: np.ndarray,
    widening: np.ndarray,
) -> np.ndarray:
    """Mark the doubtful values that have no worse one in their windows."""
    # Two wrong values in one window widen each other's spread, so that does not excuse them.
    is_doubtful = trusted & (sizes * np.fmax(widening, 1) > DOUBTED_ABOVE)
    places, neighbours = np.flatnonzero(is_doubtful), Neighbours(series, trusted)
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
