"""Which cells of a row are unusual, given its others, and what those others imply for them."""

from typing import NamedTuple

import numpy as np

from standda_jax.distributions.conditional import gaps_by_count, standardised

UNUSUAL_ABOVE = 3.5  # conditional standard deviations
MAX_UNUSUAL = 3


class Departures(NamedTuple):
    """One entry for each cell of some rows."""

    expected: np.ndarray
    deviation: np.ndarray  # from that, in conditional standard deviations; NaN for a missing cell
    spread: np.ndarray  # the size of those
    order: np.ndarray  # of each row's columns, the most unusual first


def departures(
    rows: np.ndarray, center: np.ndarray, scatter: np.ndarray, whiten: np.ndarray
) -> Departures:
    """Judge each cell by the others of its row.

    One wrong cell makes its neighbours look wrong too. So the most unusual cell is set aside, as
    if it were missing, before the next is looked for.
    """
    unit, precision = standardised(whiten)
    offsets = (rows - center) / unit
    means, deviation, sd = (np.empty_like(offsets) for _ in range(3))
    hidden, turn = np.isnan(offsets), np.full(offsets.shape, MAX_UNUSUAL)
    active = np.arange(len(rows))
    for step in range(MAX_UNUSUAL + 1):
        means[active], sd[active] = given_others(
            np.where(hidden, np.nan, offsets)[active], precision
        )
        deviation[active] = (offsets - means)[active] / sd[active]
        size = np.where(hidden, -1.0, np.abs(deviation))[active]
        goes_on = (size.max(axis=1) > (UNUSUAL_ABOVE if step else 0)) & (step < MAX_UNUSUAL)
        active, worst = active[goes_on], size.argmax(axis=1)[goes_on]
        hidden[active, worst], turn[active, worst] = True, step
    # A row with more such cells is wild as a whole, and its far cells say nothing of the others.
    wild = np.flatnonzero((np.where(hidden, 0.0, np.abs(deviation)) > UNUSUAL_ABOVE).any(axis=1))
    is_far = np.abs(rows - center) > UNUSUAL_ABOVE * np.sqrt(np.diagonal(scatter))
    usual = np.where(hidden | is_far, np.nan, offsets)[wild]
    means[wild], sd[wild] = given_others(usual, precision)
    deviation[wild] = (offsets - means)[wild] / sd[wild]
    order = np.lexsort([-np.nan_to_num(np.abs(deviation), nan=-1.0), turn])
    return Departures(center + means * unit, deviation, sd * unit, order)


def given_others(offsets: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's mean and standard deviation, given the other cells that its row has."""
    missing, filled = np.isnan(offsets), offsets.copy()
    # For an observed cell, this becomes the diagonal of the observed cells' own precision.
    weight, variance = np.tile(np.diagonal(precision), (len(offsets), 1)), np.ones_like(offsets)
    for part, gaps in gaps_by_count(missing, precision):
        filled[part], lines = gaps.filled(offsets[part], precision), precision[gaps.columns]
        weight[part] -= (lines * (gaps.covariance @ lines)).sum(axis=1)
        variance[part[:, None], gaps.columns] = np.diagonal(gaps.covariance, axis1=1, axis2=2)
    weight = np.where(missing, 1 / variance, weight).clip(min=1e-12)
    pull = np.where(missing, 0.0, (filled[:, None] @ precision)[:, 0])
    return filled - pull / weight, weight**-0.5
