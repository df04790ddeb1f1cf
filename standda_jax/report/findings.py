"""The outcome of one batch, as plain arrays."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from standda_jax.distributions.conditional import norms
from standda_jax.distributions.expected import UNUSUAL_ABOVE
from standda_jax.inference.result import Result
from standda_jax.screening.swaps import swapped_with

# The share of training values on each side of a column's usual range.
USUAL_TAIL = 0.05
MOSTLY = 0.8  # of a squared distance
CELL_FIELDS = [
    "position",
    "column",
    "value",
    "expected",
    "expected_low",
    "expected_high",
    "log_p",
    "is_tested",
]
# These fields have an entry for each flagged row.
OF_FLAGGED = (
    *("differences", "values", "expected", "deviations"),
    *("order", "cell", "cell_log_p", "breaks"),
)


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
    expected_range: np.ndarray | None = None  # 2 x rows x columns
    cell: np.ndarray | None = None  # the column that the cell test is about, or -1
    cell_log_p: np.ndarray | None = None
    rules: np.ndarray | None = None  # each exact relation's coefficients, and then its constant
    # By how much each flagged row misses each, or 0. NaN says that it implies an unusual value for
    # a cell that the row lacks.
    breaks: np.ndarray | None = None
    compared_with: str | None = None  # "visits" or "subjects", in a table that has subjects

    @classmethod
    def empty(cls, width: int) -> "Findings":
        """Make those of a batch without rows."""
        none = np.empty(0)
        fields = dict.fromkeys(Result._fields[:-1], none) | {
            "flagged": none > 0,
            "status": none.astype(np.int32),
        }
        return cls(none.astype(int), fields, np.empty((0, width)), np.ones(width), none)

    @property
    def flagged(self) -> np.ndarray:
        """The positions of its flagged rows in the whole table."""
        return self.positions[self.fields["flagged"]]

    def only(self, chosen: np.ndarray) -> "Findings":
        """Keep the rows of a mask."""
        flags, given = chosen[self.fields["flagged"]], self._asdict()
        changed = {name: given[name][flags] for name in OF_FLAGGED if given[name] is not None}
        if self.expected_range is not None:
            changed["expected_range"] = self.expected_range[:, flags]
        fields = {name: own[chosen] for name, own in self.fields.items()}
        return self._replace(positions=self.positions[chosen], fields=fields, **changed)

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
        low, high = (None, None) if self.expected_range is None else self.expected_range
        table = {
            "column": columns,
            "difference": cells(self.differences),
            "in_sd": cells(sizes),
            "value": cells(self.values),
            "usual": usual[1, columns],
            "usual_low": usual[0, columns],
            "usual_high": usual[2, columns],
            "expected": cells(self.expected),
            "expected_low": cells(low),
            "expected_high": cells(high),
            "deviation": cells(sizes if self.deviations is None else self.deviations),
        }
        return pd.DataFrame(table, self.flagged[rows])

    def cells(self) -> pd.DataFrame:
        """List each flagged row's worst cell, and its other unusual ones, by their positions."""
        if (
            self.values is None
            or self.expected is None
            or self.deviations is None
            or self.order is None
        ):
            return pd.DataFrame(columns=CELL_FIELDS)
        count, width = self.values.shape
        cell = np.full(count, -1) if self.cell is None else self.cell
        log_p = np.full(count, np.nan) if self.cell_log_p is None else self.cell_log_p
        ends = (
            np.full((2, count, width), np.nan)
            if self.expected_range is None
            else self.expected_range
        )
        is_listed = (np.abs(self.deviations) > UNUSUAL_ABOVE) | (np.arange(width) == cell[:, None])
        rows, ranks = np.nonzero(np.take_along_axis(is_listed, self.order, axis=1))
        columns = self.order[rows, ranks]
        tables = self.values, self.expected, *ends
        fields = (
            self.flagged[rows],
            columns,
            *(x[rows, columns] for x in tables),
            log_p[rows],
            columns == cell[rows],
        )
        return pd.DataFrame(dict(zip(CELL_FIELDS, fields, strict=True)))

    def swaps(self) -> dict[int, dict[int, float]]:
        """Map the position of each flagged row with two swapped values to those, by column."""
        if self.values is None or self.expected_range is None or self.order is None:
            return {}
        low, high = self.expected_range
        worst, flagged = self.order[:, 0], self.flagged
        others = swapped_with(self.values, self.expected, high / 4 - low / 4, worst)
        return {
            int(flagged[i]): {x: self.values[i, x] for x in sorted([worst[i], others[i]])}
            for i in np.flatnonzero(others >= 0)
        }

    def led_by_one(self) -> list[int]:
        """List the flagged rows whose distance from the usual values lies mostly in one column."""
        sizes = np.abs(np.nan_to_num(self.differences))
        largest = sizes.max(axis=1, initial=0.0)
        return self.flagged[largest > np.sqrt(MOSTLY) * norms(sizes)].tolist()

    def broken_rules(self) -> dict[int, list[tuple[np.ndarray, float]]]:
        """Map the position of each flagged row that breaks rules to those, and to its misses."""
        if self.rules is None or self.breaks is None:
            return {}
        rows = zip(self.flagged.tolist(), self.breaks, strict=True)
        return {
            row: [(self.rules[i], x[i]) for i in np.flatnonzero(x)] for row, x in rows if x.any()
        }

    def missing_columns(self) -> dict[int, np.ndarray]:
        """Map each incomplete flagged row's position to the columns that it lacks."""
        if self.values is None or self.usual is None:
            return {}
        gaps = np.isnan(self.values) & ~np.isnan(self.usual[1])
        rows = np.flatnonzero(gaps.any(axis=1))
        return dict(zip(self.flagged[rows], map(np.flatnonzero, gaps[rows]), strict=True))

    def records(self) -> dict[int, bytes]:
        """Map each flagged row's position to a key that equal rows share."""
        if self.values is None:
            return {}
        # Equal values in other categories have other scores.
        rows = np.column_stack([self.values, self.fields["score"][self.fields["flagged"]]])
        return dict(zip(self.flagged.tolist(), map(np.ndarray.tobytes, rows), strict=True))
