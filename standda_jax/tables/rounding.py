"""To how many places a table's columns were recorded."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from standda_jax.distributions.ordered import Ordered

RELATIVE_ROUNDING = 1e-6  # admits values that have been through float32
WHOLE_IN_FLOAT32 = 2.0**24  # Up to here, it keeps whole numbers exactly.


class Rounding(NamedTuple):
    """How each column's values were rounded: to some decimals, or to some significant digits."""

    step: np.ndarray
    digits: np.ndarray

    def of(self, values: Any, xp: ModuleType = np) -> Any:
        """Return how far rounding may have moved each value."""
        size = xp.abs(values)
        by_digits = 10.0 ** (xp.floor(xp.log10(size.clip(min=1e-200))) + 1 - self.digits)
        return xp.maximum(self.step, by_digits) / 2 + RELATIVE_ROUNDING * size

    def of_storing(self, values: Any, xp: ModuleType = np) -> Any:
        """Return how far the type that each value was stored in may have moved it."""
        size = xp.abs(values)
        is_kept = (self.step == 1) & (size < WHOLE_IN_FLOAT32) & (size == xp.round(size))
        return xp.where(is_kept, 1e-12, RELATIVE_ROUNDING) * size


def rounding_of(rows: np.ndarray) -> Rounding:
    """Find the last decimal place that nearly all of a column's values have, and their digits."""
    known = np.where(np.isnan(rows) | (rows == 0), 1.0, np.abs(rows))
    first = np.floor(np.log10(known)).clip(-250, 250)
    digits = np.full(rows.shape, 15.0)
    for count in range(10, 0, -1):
        scaled = known / 10.0 ** (first + 1 - count)
        digits[np.abs(scaled - scaled.round()) <= 1e-13 * scaled] = count
    # A few faults with more digits must not hide the rounding of all other values.
    is_blank = np.isnan(rows) | (rows == 0)
    decimals, digits = (
        Ordered.of(np.where(is_blank, np.nan, x)).quantile(0.9)
        for x in (digits - first - 1, digits)
    )
    return Rounding(10.0 ** -decimals.clip(min=0), digits.clip(min=2))


def decimals_of(rows: np.ndarray) -> np.ndarray:
    """Return each column's decimals. One that was never rounded gets three digits of its spread."""
    (step, digits), ordered = rounding_of(rows), Ordered.of(rows)
    spread = ordered.quantile(0.85) / 2 - ordered.quantile(0.15) / 2
    needed = 2 - np.floor(np.log10(np.where(spread > 0, spread, np.nan)))
    return np.where(digits < 15, -np.log10(step).round(), needed.clip(min=0))
