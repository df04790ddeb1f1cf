"""Two values of a row that stand in each other's place."""

from typing import Any

import numpy as np
from scipy.special import ndtri

ORDINARY_BELOW = 3.0  # spreads, for both values once they are swapped back
ODD_CHANCE = 0.07  # that any of the cells which could be the second one lies as far out


def swapped_with(
    values: np.ndarray, centers: Any, spreads: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """For each row, find the column whose value belongs in its wrong one of `columns`, or give -1.

    `centers` and `spreads` say what is expected of each cell.
    """
    wrong = np.arange(len(values))[:, None], columns[:, None]
    centers, spreads = (np.broadcast_to(x, values.shape) for x in (centers, spreads))
    with np.errstate(all="ignore"):
        as_is = ((values - centers) / spreads) ** 2
        here = ((values - centers[wrong]) / spreads[wrong]) ** 2
        there = ((values[wrong] - centers) / spreads) ** 2
        # The swap must leave a likelier row than mending the wrong cell alone, which leaves 1.
        gain = as_is + 1 - here - there
    fits = np.maximum(here, there) < ORDINARY_BELOW**2
    odd = ndtri(ODD_CHANCE / 2 / fits.sum(axis=1, keepdims=True).clip(min=1))
    fits &= (as_is > odd**2) & (gain > 0)
    # Between two values that are both nearly right, a swap explains nothing.
    fits &= as_is[wrong] > ORDINARY_BELOW**2
    fits[wrong] = False
    return np.where(fits.any(axis=1), np.where(fits, gain, 0.0).argmax(axis=1), -1)
