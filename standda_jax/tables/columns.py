"""Turning a user's arrays and DataFrames into float64 rows with matching columns."""

from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.basics.advice import setting
from standda_jax.basics.precision import LARGEST_VALUE, as_float64, without_torch
from standda_jax.basics.text import listed
from standda_jax.tables.categories import as_categories

HUGE_CURE = "If they stand for missing values, replace them with NaN."


@dataclass(frozen=True)
class Rows:
    """A table's numbers, with NaN for a missing cell, and the categories of its context."""

    values: np.ndarray
    categories: np.ndarray  # a column for each one of the context: text as read, and then codes

    @classmethod
    def of(cls, values: np.ndarray) -> "Rows":
        """Wrap numbers that have no context."""
        return cls(values, np.empty((len(values), 0), dtype=int))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Any) -> "Rows":
        return Rows(self.values[chosen], self.categories[chosen])

    @property
    def has_cells(self) -> np.ndarray:
        """Mark the rows in which not every number is missing."""
        return ~np.isnan(self.values).all(axis=1)

    @property
    def groups(self) -> np.ndarray:
        """Number the combinations of categories as they first appear, whatever their names."""
        groups = np.zeros(len(self), int)
        for codes in self.categories.T:
            groups = pd.factorize(groups * (codes.max(initial=0) + 1) + codes)[0]
        return groups

    def with_values(self, values: Any) -> "Rows":
        """Give the same rows other numbers."""
        return Rows(values, self.categories)

    def without_columns(self, unused: np.ndarray) -> "Rows":
        """Make all cells of these columns missing."""
        return self.with_values(np.where(unused, np.nan, self.values)) if unused.any() else self


class Columns(NamedTuple):
    """The columns that a detector works on."""

    labels: tuple[Hashable, ...]  # of the numbers; positions, if the tables had no names
    named: bool
    context: tuple[Hashable, ...] = ()  # of categories
    has_sites: bool = False  # whether the first of those names each row's site
    subject: Hashable | None = None  # This and the time may also be levels of the index.
    time: Hashable | None = None

    @classmethod
    def of(
        cls,
        source: Any,
        target: Any,
        context: tuple[Hashable, ...] = (),
        has_sites: bool = False,
        subject: Hashable | None = None,
        time: Hashable | None = None,
    ) -> "Columns":
        """Take the target's columns; or the source's, if only it has names."""
        frames = [x for x in map(as_pandas, (target, source)) if isinstance(x, pd.DataFrame)]
        if frames:
            labels: list[Any] = frames[0].columns.tolist()
        else:
            is_mixed = context or subject is not None
            table = _with_positions(target, "target") if is_mixed else _as_matrix(target, "target")
            labels = list(range(table.shape[1]))
        if absent := [label for label in context if label not in labels]:
            option = "by" if has_sites and absent[0] == context[0] else "context"
            raise ValueError(
                f"{option} names {listed(absent)}, but there is no such column. The columns are: "
                f"{listed(labels)}."
            )
        numbers = tuple(x for x in labels if x not in (*context, subject, time) or x is None)
        return cls(numbers, bool(frames), context, has_sites, subject, time)

    @property
    def of_visits(self) -> tuple[Hashable, ...]:
        """The labels of the subjects and the times, as far as there are any."""
        return tuple(x for x in (self.subject, self.time) if x is not None)

    def read(self, table: Any, name: str, gaps_allowed: bool = False) -> Rows:
        """Read a table's numbers, and set its context apart."""
        if self.of_visits:
            others = [x for x in self.of_visits if x not in self.context]
            table = self._with_visits(table, name).drop(columns=others, errors="ignore")
        if not self.context:
            return Rows.of(self.rows(table, name, gaps_allowed))
        frame = table if self.of_visits else self.as_frame(table, name)
        frame = self._replace(labels=self.labels + self.context)._in_order(frame, name)
        categories = np.column_stack([as_categories(frame[label]) for label in self.context])
        return Rows(self.rows(frame[list(self.labels)], name, gaps_allowed), categories)

    def as_frame(self, table: Any, name: str) -> pd.DataFrame:
        """Return a table that holds more than numbers, with its columns under their labels."""
        if not self.named:
            return _with_positions(as_pandas(table), name)
        if not isinstance(frame := as_pandas(table), pd.DataFrame):
            what = "context" if self.context else "subject"
            raise ValueError(f"{name} must be a DataFrame, since the {what} goes by its names.")
        return frame

    def _with_visits(self, table: Any, name: str) -> pd.DataFrame:
        frame = self.as_frame(table, name)
        for option, label in zip(("subject", "time"), self.of_visits, strict=False):
            if label not in frame.columns and label not in frame.index.names:
                raise ValueError(
                    f"{option} names {label!r}, but {name} has no such column. Its columns are: "
                    f"{listed(frame.columns)}."
                )
            if label in frame.columns[frame.columns.duplicated()]:
                raise ValueError(f"{name} has more than one column called {label!r}.")
        return frame

    def rows(self, table: Any, name: str, gaps_allowed: bool = False) -> np.ndarray:
        """Copy `table` in float64, finite but for any gaps. A DataFrame is matched by name."""
        if isinstance(table := as_pandas(table), pd.DataFrame):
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
            cure = (
                f"Fill them, or skip those rows with {setting('missing', 'drop')}. With "
                f"{setting('missing', 'test')}, the 'student' test takes each row on the cells "
                "that it has."
            )
            self._refuse(np.isnan(rows), table, name, "missing", cure)
        return rows

    def names(self, chosen: np.ndarray) -> str:
        """Name the columns of a mask, for a message."""
        return listed(self.picked(chosen))

    def picked(self, chosen: np.ndarray) -> tuple[Hashable, ...]:
        """Return the labels of a mask's columns."""
        return tuple(self.labels[index] for index in np.flatnonzero(chosen))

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
    """Return a DataFrame's index, or else the rows' positions."""
    return table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table))


def as_pandas(table: Any) -> Any:
    """Polars and Arrow tables have names too, which an array of their values would lose."""
    return table.to_pandas() if hasattr(table, "to_pandas") else without_torch(table)


def _with_positions(table: Any, name: str) -> pd.DataFrame:
    """Number the columns of a table that may hold text beside its numbers."""
    if np.ma.is_masked(table):
        raise ValueError(
            f"{name} has masked entries. Pass its .filled(np.nan), to test the others."
        )
    cells = np.asarray(table, dtype=None if isinstance(table, np.ndarray) else object)
    if cells.ndim != 2:
        raise ValueError(f"{name} must be a table, rows x columns, but has shape {cells.shape}.")
    return pd.DataFrame(cells)


def _as_matrix(table: Any, name: str) -> np.ndarray:
    rows = np.asarray(as_float64(table, name))
    if rows.ndim != 2:
        raise ValueError(f"{name} must be a table, rows x columns, but has shape {rows.shape}.")
    return rows


def _holds_numbers(column: pd.Series) -> bool:
    """Say whether a column's objects are numbers, such as a database's decimals."""
    is_category = column.dtype.name.startswith(("category", "dictionary"))  # The second is Arrow's.
    return not is_category and all(isinstance(cell, Decimal | Real) for cell in column.dropna())


def _frame_values(frame: pd.DataFrame, name: str) -> np.ndarray:
    frame = frame.infer_objects().copy(deep=False)
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "m":
            frame.isetitem(position, column.dt.total_seconds().to_numpy(float, na_value=np.nan))
        elif column.dtype.kind == "O" and _holds_numbers(column):
            frame.isetitem(
                position, column.astype(object).where(column.notna(), np.nan).to_numpy(float)
            )
    if other := [label for label, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]:
        if vectors := [x for x in other if len(frame) and np.ndim(frame[x].iloc[0])]:
            raise ValueError(
                f"{name} holds whole vectors in {listed(vectors)}. To test those as its rows, "
                f"pass np.stack(table[{vectors[0]!r}])."
            )
        raise ValueError(
            f"{name} has columns that are not numbers: {listed(other)}. Leave them out, encode "
            "them as numbers, or name categories in `context`, to judge each row within its own. "
            "For repeated visits, name the `subject` and the `time`."
        )
    # One memory order for all inputs, since it decides how sums round.
    return np.array(frame.to_numpy(dtype=np.float64, na_value=np.nan), order="C")
