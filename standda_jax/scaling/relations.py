"""Linear rules that a table obeys up to rounding, as totals, balances and shares do.

Each column's own map would destroy such a rule. So one column of each is first replaced by what
the rule leaves over, beyond rounding. That is 0 in every row that obeys it.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from standda_jax.tables.columns import Rows
from standda_jax.tables.rounding import RELATIVE_ROUNDING, Rounding

# Of the sum of a row's roundings, since a fitted coefficient is a little off too.
ROUNDING_MARGIN = 1.5
STEPS = 10.0 ** np.arange(-4, 4)  # that a row may have been rounded to, beyond its columns' own


class Relations(NamedTuple):
    """The rules `values @ coefficients.T == constants`."""

    coefficients: np.ndarray  # rules x columns
    constants: np.ndarray
    replaced: np.ndarray  # for each rule, a column that has the coefficient 1 there and 0 elsewhere
    rounding: Rounding
    is_exact: np.ndarray  # marks the rules that rounding has left whole
    coarsest: np.ndarray  # for each rule, the largest of `STEPS` that a row may have
    ranges: np.ndarray  # the low and the high end of each column's training values

    @property
    def table(self) -> np.ndarray:
        """A line for each rule: its coefficients, and then its constant."""
        return np.column_stack([self.coefficients, self.constants])

    def left_over(self, values: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """Return by how much each row misses each rule, and how much rounding can explain.

        Missing cells count as 0.
        """
        known = xp.where(xp.isnan(values), 0.0, values)
        misses = (known[:, None] @ self.coefficients.T)[:, 0] - self.constants

        def summed(errors: Any) -> Any:
            return (errors[:, None] @ np.abs(self.coefficients.T))[:, 0]

        rounded = xp.where(self.is_exact, 0.0, summed(self.rounding.of(known, xp)))
        by_row = self.row_steps(known, xp) / 2 * np.abs(self.coefficients).sum(axis=1)
        allowed = xp.maximum(rounded, summed(self.rounding.of_storing(known, xp)) + by_row)
        return misses, ROUNDING_MARGIN * allowed

    def row_steps(self, values: Any, xp: ModuleType = np) -> Any:
        """Return the step of a row's terms in each rule, if it is coarser than usual, and else 0.

        One site may round to whole numbers where the others keep decimals.
        """
        uses = self.coefficients != 0
        finest = np.where(uses, self.rounding.step, np.inf).min(axis=1)
        terms = np.flatnonzero(uses.any(axis=0))
        steps = xp.zeros((len(values), len(uses)))
        for step in STEPS:
            if (applies := (step > 2 * finest) & (step <= self.coarsest)).any():
                counts = values[:, terms] / step
                is_finer = xp.abs(counts - xp.round(counts)) > RELATIVE_ROUNDING * xp.abs(counts)
                has_step = is_finer.astype(float) @ uses[:, terms].T == 0
                steps = xp.where(applies & has_step, step, steps)
        return steps

    def broken_by(self, values: np.ndarray) -> np.ndarray:
        """Return by how much each row breaks each rule: 0 if it does not, or if it lacks a cell."""
        misses, allowed = self.left_over(values)
        is_whole = ~(np.isnan(values) @ (self.coefficients.T != 0))
        return np.where(is_whole & (np.abs(misses) > allowed), misses, 0.0)

    def __call__(self, rows: Rows, xp: ModuleType = np) -> Any:
        values = rows.values
        (misses, allowed), uses = self.left_over(values, xp), self.coefficients != 0
        lacks = xp.isnan(values).astype(float) @ uses.T
        # A rule that lacks one cell cannot be checked, but it gives that cell.
        inverses = uses / np.where(uses, self.coefficients, 1.0)
        givers = (lacks == 1).astype(float) @ uses
        implied = -xp.where(lacks == 1, misses, 0.0) @ inverses / givers.clip(min=1)
        implied = xp.where(givers > 0, implied, self._least_implied(values, misses, xp))
        values = xp.where(xp.isnan(values), implied, values)

        excess = xp.where(xp.abs(misses) > allowed, xp.sign(misses), 0.0)
        excess = xp.where(lacks > 0, xp.nan, excess)
        rule_of = np.full(values.shape[1], -1)
        rule_of[self.replaced] = np.arange(len(self.replaced))
        return xp.where(rule_of >= 0, excess[:, rule_of], values)

    def _least_implied(self, values: Any, misses: Any, xp: ModuleType) -> Any:
        """A rule that lacks several cells gives their sum. That shows where it is out of range.

        Its widest missing cell then gets the least unusual value that it could have. All other
        cells are NaN.
        """
        gaps, implied = xp.isnan(values), xp.full(values.shape, xp.nan)
        if xp is np and not gaps.any():
            return implied
        for rule, coefficients in enumerate(self.coefficients):
            if (uses := coefficients != 0).sum() > 2:
                low, high = np.sort(self.ranges * coefficients, axis=0)
                lacks, needed = gaps & uses, -misses[:, rule]
                excess = (needed - needed.clip(lacks @ low, lacks @ high))[:, None]
                least = xp.where(excess > 0, high, low) + excess
                widest = xp.where(lacks, high - low, -1.0).argmax(axis=1, keepdims=True)
                applies = (excess != 0) & lacks & ~gaps[:, self.replaced[rule], None]
                applies &= np.arange(len(low)) == widest
                implied = xp.where(applies, least / (coefficients + ~uses), implied)
        return implied

    def inverse(self, rows: Rows) -> np.ndarray:
        """Give each replaced column the value that obeys its rule."""
        values = rows.values.copy()
        values[:, self.replaced] = 0.0
        values[:, self.replaced] = -self.left_over(values)[0]
        return values
