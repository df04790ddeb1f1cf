"""Turning a user's arrays and DataFrames into float64 rows with matching columns."""

from collections.abc import Hashable
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.basics.precision import LARGEST_VALUE, as_float64
from standda_jax.basics.text import listed

HUGE_CURE = "If they stand for missing values, replace them with NaN."
MISSING_CURE = "Fill them, or skip rows with missing values with missing='drop'."


class Columns(NamedTuple):
    """The columns that a detector works on."""

    labels: tuple[Hashable, ...]  # positions, if the tables had no names
    named: bool

    @classmethod
    def of(cls, source: Any, target: Any) -> "Columns":
        """The target's columns; or the source's, if only it has names."""
        for table in map(_as_pandas, (target, source)):
            if isinstance(table, pd.DataFrame):
                return cls(tuple(table.columns.tolist()), named=True)
        return cls(tuple(range(_as_matrix(target, "target").shape[1])), named=False)

    def rows(self, table: Any, name: str, gaps_allowed: bool = False) -> np.ndarray:
        """A float64 copy of `table`, finite but for any gaps. A DataFrame is matched by name."""
        if isinstance(table := _as_pandas(table), pd.DataFrame):
            rows = _frame_values(self._in_order(table, name) if self.named else table, name)
        else:
            rows = _as_matrix(table, name)
        if rows.shape[1] != len(self.labels):
            raise ValueError(
                f"{name} has {rows.shape[1]} columns, but {len(self.labels)} are expected."
            )
        if not self.labels:
            raise ValueError(f"{name} has no columns.")
        self._refuse(np.abs(rows) > LARGEST_VALUE, table, name, "infinite or huge", HUGE_CURE)
        if not gaps_allowed:
            self._refuse(np.isnan(rows), table, name, "missing", MISSING_CURE)
        return rows

    def names(self, chosen: np.ndarray) -> str:
        """The columns of a mask, for a message."""
        return listed(self.labels[index] for index in np.flatnonzero(chosen))

    def _refuse(self, cells: np.ndarray, table: Any, name: str, kind: str, cure: str) -> None:
        if cells.any():
            row, column = np.argwhere(cells)[0].tolist()
            raise ValueError(
                f"{name} has {kind} values ({cells.sum()} in all), the first in row "
                f"{row_labels(table)[row]}, column {self.labels[column]!r}. {cure}"
            )

    def _in_order(self, frame: pd.DataFrame, name: str) -> pd.DataFrame:
        if frame.columns.has_duplicates:
            repeated = frame.columns[frame.columns.duplicated()].unique().tolist()
            raise ValueError(f"{name} has more than one column called {listed(repeated)}.")
        present = frame.columns.tolist()
        if missing := [label for label in self.labels if label not in frame.columns]:
            raise ValueError(
                f"{name} has no column {listed(missing)}, but all tables need the same columns. "
                f"Its columns are: {listed(present)}."
            )
        if len(present) > len(self.labels):
            extra = [label for label in present if label not in self.labels]
            raise ValueError(
                f"{name} has the extra column {listed(extra)}, but all tables need the same "
                "columns. Leave it out."
            )
        return frame[list(self.labels)]


def row_labels(table: Any) -> pd.Index:
    """A DataFrame's index, or else the rows' positions."""
    return table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table))


def _as_pandas(table: Any) -> Any:
    """Polars and Arrow tables have names too, which an array of their values would lose."""
    return table.to_pandas() if hasattr(table, "to_pandas") else table


def _as_matrix(table: Any, name: str) -> np.ndarray:
    rows = np.asarray(as_float64(table, name))
    if rows.ndim != 2:
        raise ValueError(f"{name} must be a table, rows x columns, but has shape {rows.shape}.")
    return rows


def _holds_numbers(column: pd.Series) -> bool:
    """Such as the decimals that a database returns."""
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    return not is_category and all(isinstance(cell, Decimal | Real) for cell in column.dropna())


def _frame_values(frame: pd.DataFrame, name: str) -> np.ndarray:
    frame = frame.infer_objects().copy(deep=False)
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "O" and _holds_numbers(column):
            frame.isetitem(
                position, column.astype(object).where(column.notna(), np.nan).to_numpy(float)
            )
    if other := [label for label, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]:
        raise ValueError(
            f"{name} has columns that are not numbers: {listed(other)}. Leave them out, or encode "
            "them as numbers."
        )
    # One memory order for all inputs, since it decides how sums round.
    return np.array(frame.to_numpy(dtype=np.float64, na_value=np.nan), order="C")
