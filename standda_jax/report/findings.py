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
    # The Student test also says what a flagged row's other cells imply for each of its cells.
    expected: np.ndarray | None = None
    deviations: np.ndarray | None = None  # from that, in conditional standard deviations
    order: np.ndarray | None = None  # of the row's columns, the most unusual first

    @property
    def flagged(self) -> np.ndarray:
        """The positions of its flagged rows in the whole table."""
        return self.positions[self.fields["flagged"]]

    def leading(self, count: int) -> pd.DataFrame:
        """Build `Report.leading_columns`, with positions for the rows and the columns."""
        # In a column that was constant, any difference is infinitely many.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            sizes = np.nan_to_num(self.differences / self.column_sd, posinf=np.inf, neginf=-np.inf)
        order = self.order
        if order is None:
            order = np.argsort(-np.abs(sizes), axis=1, kind="stable")
        rows, columns = np.indices(order.shape)[0, :, :count].ravel(), order[:, :count].ravel()
        known = ~np.isnan(self.differences[rows, columns])
        rows, columns = rows[known], columns[known]

        def cells(table: np.ndarray | None) -> np.ndarray:
            return np.full(len(rows), np.nan) if table is None else table[rows, columns]

        usual = np.full((3, sizes.shape[1]), np.nan) if self.usual is None else self.usual
        table = {
            "column": columns,
            "difference": cells(self.differences),
            "in_sd": cells(sizes),
            "value": cells(self.values),
            "usual": usual[1, columns],
            "usual_low": usual[0, columns],
            "usual_high": usual[2, columns],
            "expected": cells(self.expected),
            "deviation": cells(sizes if self.deviations is None else self.deviations),
        }
        return pd.DataFrame(table, self.flagged[rows])

    def missing_columns(self) -> dict[int, np.ndarray]:
        """Map each incomplete flagged row's position to the columns that it lacks."""
        if self.values is None or self.usual is None or self.expected is None:
            return {}
        gaps = np.isnan(self.values) & ~np.isnan(self.usual[1])
        return {self.flagged[i]: np.flatnonzero(gaps[i]) for i in np.flatnonzero(gaps.any(axis=1))}

    def records(self) -> dict[int, bytes]:
        """Map each flagged row's position to a key that equal rows share."""
        if self.values is None:
            return {}
        # Equal values in other categories have other scores.
        rows = np.column_stack([self.values, self.fields["score"][self.fields["flagged"]]])
        return dict(zip(self.flagged.tolist(), map(np.ndarray.tobytes, rows), strict=True))
