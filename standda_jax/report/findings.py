"""The outcome of one batch, as plain arrays."""

from typing import NamedTuple

import numpy as np
import pandas as pd

# The share of training values on each side of a column's usual range.
USUAL_TAIL = 0.05


class Findings(NamedTuple):
    """Its fields' names are part of a report's pickle."""

    positions: np.ndarray  # of its target rows in the whole table
    fields: dict[str, np.ndarray]  # those of `Result`, and any confidence intervals
    differences: np.ndarray  # of flagged rows from the usual values, in the data's units
    column_sd: np.ndarray  # of the target's training rows
    source_scores: np.ndarray
    # A report of the first release has neither.
    values: np.ndarray | None = None  # of flagged rows
    usual: np.ndarray | None = None  # each column's low, usual and high value

    @property
    def flagged(self) -> np.ndarray:
        """The positions of its flagged rows in the whole table."""
        return self.positions[self.fields["flagged"]]

    def leading(self, count: int) -> pd.DataFrame:
        """`Report.leading_columns`, with positions for the rows and the columns."""
        # In a column that was constant, any difference is infinitely many.
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = np.nan_to_num(self.differences / self.column_sd, posinf=np.inf, neginf=-np.inf)
        known = np.flatnonzero(~np.isnan(self.differences).any(axis=1))
        leading = np.argsort(-np.abs(sizes[known]), axis=1, kind="stable")[:, :count]
        rows, columns = np.repeat(known, leading.shape[1]), leading.ravel()
        values = np.full_like(sizes, np.nan) if self.values is None else self.values
        usual = np.full((3, sizes.shape[1]), np.nan) if self.usual is None else self.usual
        table = {
            "column": columns,
            "difference": self.differences[rows, columns],
            "in_sd": sizes[rows, columns],
            "value": values[rows, columns],
            "usual": usual[1, columns],
            "usual_low": usual[0, columns],
            "usual_high": usual[2, columns],
        }
        return pd.DataFrame(table, self.flagged[rows])
