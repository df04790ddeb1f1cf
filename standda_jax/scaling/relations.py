"""Linear rules that a table obeys up to rounding, as totals, balances and shares do.

Each column's own map would destroy such a rule. So one column of each is first replaced by what
the rule leaves over, beyond rounding. That is 0 in every row that obeys it.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

# Of the sum of a row's roundings, since a fitted coefficient is a little off too.
ROUNDING_MARGIN = 1.5
RELATIVE_ROUNDING = 1e-6  # admits values that have been through float32


class Rounding(NamedTuple):
    """How each column's values were rounded: to some decimals, or to some significant digits."""

    step: np.ndarray
    digits: np.ndarray

    def of(self, values: Any, xp: ModuleType = np) -> Any:
        """Return how far rounding may have moved each value."""
        size = xp.abs(values)
        by_digits = 10.0 ** (xp.floor(xp.log10(size.clip(min=1e-200))) + 1 - self.digits)
        return xp.maximum(self.step, by_digits) / 2 + RELATIVE_ROUNDING * size


class Relations(NamedTuple):
    """The rules `values @ coefficients.T == constants`."""

    coefficients: np.ndarray  # rules x columns
    constants: np.ndarray
    replaced: np.ndarray  # for each rule, a column that has the coefficient 1 there and 0 elsewhere
    rounding: Rounding

    @property
    def table(self) -> np.ndarray:
        """A line for each rule: its coefficients, and then its constant."""
        return np.column_stack([self.coefficients, self.constants])

    def left_over(self, values: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """Return by how much each row misses each rule, and how much rounding can explain.

        Missing cells count as 0.
        """
        known = xp.where(xp.isnan(values), 0.0, values)
        allowed = self.rounding.of(known, xp)[:, None] @ np.abs(self.coefficients.T)
        misses = (known[:, None] @ self.coefficients.T)[:, 0] - self.constants
        return misses, ROUNDING_MARGIN * allowed[:, 0]

    def broken_by(self, values: np.ndarray) -> np.ndarray:
        """Return by how much each row breaks each rule: 0 if it does not, or if it lacks a cell."""
        misses, allowed = self.left_over(values)
        is_whole = ~(np.isnan(values) @ (self.coefficients.T != 0))
        return np.where(is_whole & (np.abs(misses) > allowed), misses, 0.0)

    def __call__(self, values: Any, codes: Any, xp: ModuleType = np) -> Any:
        (misses, allowed), uses = self.left_over(values, xp), self.coefficients != 0
        lacks = xp.isnan(values).astype(float) @ uses.T
        # A rule that lacks one cell cannot be checked, but it gives that cell.
        inverses = uses / np.where(uses, self.coefficients, 1.0)
        givers = (lacks == 1).astype(float) @ uses
        implied = -xp.where(lacks == 1, misses, 0.0) @ inverses / givers.clip(min=1)
        values = xp.where(xp.isnan(values) & (givers > 0), implied, values)

        excess = xp.where(xp.abs(misses) > allowed, xp.sign(misses), 0.0)
        excess = xp.where(lacks > 0, xp.nan, excess)
        rule_of = np.full(values.shape[1], -1)
        rule_of[self.replaced] = np.arange(len(self.replaced))
        return xp.where(rule_of >= 0, excess[:, rule_of], values)

    def inverse(self, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Give each replaced column the value that obeys its rule."""
        values = values.copy()
        values[:, self.replaced] = 0.0
        values[:, self.replaced] = -self.left_over(values)[0]
        return values

    def obeyed(self, values: np.ndarray) -> np.ndarray:
        """Apply the step as if no row broke a rule. Those that do must not make that look usual."""
        values = self(values, None)
        values[:, self.replaced] *= 0.0
        return values
