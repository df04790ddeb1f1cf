"""Which cells of a row are unusual, given its others, and what those others imply for them."""

from typing import NamedTuple

import numpy as np

from standda_jax.distributions.inverses import Inverse

UNUSUAL_ABOVE = 3.5  # conditional standard deviations
MAX_UNUSUAL = 3


class Departures(NamedTuple):
    """One entry for each cell of some rows."""

    expected: np.ndarray
    deviation: np.ndarray  # from that, in conditional standard deviations; NaN for a missing cell
    spread: np.ndarray  # the size of those
    order: np.ndarray  # of each row's columns, the most unusual first


def departures(rows: np.ndarray, center: np.ndarray, inverse: Inverse) -> Departures:
    """Judge each cell by the others of its row.

    One wrong cell makes its neighbours look wrong too. So the most unusual cell is set aside, as
    if it were missing, before the next is looked for.
    """
    unit, precision = inverse.standardised()
    offsets = (rows - center) / unit
    means, deviation, sd = (np.empty_like(offsets) for _ in range(3))
    hidden, turn = np.isnan(offsets), np.full(offsets.shape, MAX_UNUSUAL)

    def judge(chosen: np.ndarray, left_out: np.ndarray) -> None:
        cells = inverse.cells(np.where(left_out, np.nan, offsets)[chosen], precision)
        means[chosen], sd[chosen] = cells.expected, cells.spreads
        deviation[chosen] = (offsets - means)[chosen] / sd[chosen]

    active = np.arange(len(rows))
    for step in range(MAX_UNUSUAL + 1):
        judge(active, hidden)
        size = np.where(hidden, -1.0, np.abs(deviation))[active]
        goes_on = (size.max(axis=1) > (UNUSUAL_ABOVE if step else 0)) & (step < MAX_UNUSUAL)
        active, worst = active[goes_on], size.argmax(axis=1)[goes_on]
        hidden[active, worst], turn[active, worst] = True, step
    # A row with more such cells is wild as a whole, and its far cells say nothing of the others.
    wild = np.flatnonzero((np.where(hidden, 0.0, np.abs(deviation)) > UNUSUAL_ABOVE).any(axis=1))
    is_far = np.abs(rows - center) > UNUSUAL_ABOVE * inverse.spreads
    judge(wild, hidden | is_far)
    order = np.lexsort([-np.nan_to_num(np.abs(deviation), nan=-1.0), turn])
    return Departures(center + means * unit, deviation, sd * unit, order)
