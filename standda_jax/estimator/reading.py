"""A user's table as the rows that are used."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.basics.checks import check_choice
from standda_jax.diagnostics.note import Note, note
from standda_jax.diagnostics.screened import screening_notes
from standda_jax.diagnostics.visits import visit_notes
from standda_jax.estimator.parameters import Missing, Parameters
from standda_jax.screening.copies import copy_queries
from standda_jax.screening.limits import ends_of, limit_queries
from standda_jax.screening.queries import joined, without_cells
from standda_jax.screening.subjects import among_visits
from standda_jax.tables.categories import merged_truths, with_codes
from standda_jax.tables.columns import Columns, Rows, as_pandas, row_labels
from standda_jax.tables.visits import Visits, read_visits

Categories = tuple[tuple[str, ...], ...]
Screen = Callable[[Rows], pd.DataFrame]


class Read(NamedTuple):
    """The rows that are used, with their categories as codes."""

    rows: Rows
    positions: np.ndarray  # in the user's table
    index: pd.Index  # type: ignore[assignment]  # of all its rows
    categories: Categories  # the names that the codes stand for
    sites: np.ndarray | None  # the name of each row's, in all of the table
    notes: list[Note]
    recorded: np.ndarray  # all of the table's numbers, before any was set aside
    screened: pd.DataFrame  # what screening found, by positions in the user's table
    visits: Visits | None = None  # of all its rows

    @property
    def labels(self) -> pd.Index:
        """Of the rows that are used."""
        return self.index[self.positions]

    @property
    def as_recorded(self) -> Rows:
        """The rows that are used, with the cells that were set aside."""
        if not self.screened["is_set_aside"].any():
            return self.rows
        return self.rows.with_values(self.recorded[self.positions])

    @property
    def in_place(self) -> np.ndarray:
        """The numbers that are used, each at its row's position in the table."""
        if len(self.rows) == len(self.index):
            return self.rows.values
        values = np.full(self.recorded.shape, np.nan)
        values[self.positions] = self.rows.values
        return values

    @property
    def independent(self) -> Rows:
        """The recorded rows, or with subjects a row of each one's first values."""
        if self.visits is None or not len(self.rows):
            return self.as_recorded
        rows, subjects = self.as_recorded, self.visits.subjects[self.positions]
        order = np.lexsort([self.visits.times[self.positions], subjects])
        firsts = order[np.diff(subjects[order], prepend=-1) != 0]
        values = pd.DataFrame(rows.values[order]).groupby(subjects[order]).first()
        return Rows(values.to_numpy(), rows.categories[firsts])

    def with_cells_outside(self, unused: np.ndarray) -> "Read":
        """Keep the rows that have a value in some other column than these."""
        has_cells = self.rows.without_columns(unused).has_cells
        return self if has_cells.all() else self.only(has_cells)

    def only(self, chosen: Any) -> "Read":
        """Keep some of the rows that are used, without the notes."""
        return self._replace(rows=self.rows[chosen], positions=self.positions[chosen], notes=[])


def as_table(rows: Any, columns: Columns) -> Any:
    """Make a table of a single row, or of a dictionary."""
    rows = as_pandas(rows)
    if isinstance(rows, Mapping):
        rows = pd.DataFrame(rows) if any(map(np.ndim, rows.values())) else pd.Series(rows)
    if np.ndim(rows) != 1:
        return rows
    if isinstance(rows, pd.Series) and columns.named:
        return pd.DataFrame([rows])
    return [rows] if columns.context or columns.of_visits else np.asanyarray(rows)[None]


def read_rows(
    params: Parameters,
    columns: Columns,
    known: Categories,
    table: Any,
    name: str,
    takes_gaps: bool,
    screen: Screen | None = None,
) -> Read:
    """Read and screen a table. `takes_gaps` says whether its test can take missing cells.

    Without a `screen`, only the limits are checked.
    """
    check_choice("missing", params.missing, Missing)
    keeps_gaps = params.missing == "test" and takes_gaps
    rows = columns.read(table, name, keeps_gaps or params.missing == "drop")
    codes, categories = with_codes(rows.categories, known)
    merged = zip(columns.context, map(merged_truths, rows.categories.T), strict=True)
    notes = [note("merged", (label,), labels=tuple(names)) for label, names in merged if names]
    sites = np.array(categories[0], object)[codes[:, 0]] if columns.has_sites else None
    recorded, index, title = rows.values, row_labels(table), "target" if name == "rows" else name

    visits = None
    if columns.subject is not None:
        visits, remarks = read_visits(
            table, columns, name, codes[:, 0] if columns.has_sites else None
        )
        notes += visit_notes(remarks, columns, index, title)

    found = limit_queries(recorded, ends_of(params.limits, columns))
    if screen and params.training_anomalies and len(rows):
        apart = screen(Rows(without_cells(recorded, found), codes))
        apart = apart.assign(is_set_aside=apart["is_set_aside"] & keeps_gaps)
        found = joined([found, apart, copy_queries(recorded) if title == "target" else apart[:0]])
        found = found if visits is None else among_visits(found, recorded, visits)
    notes += screening_notes(found, recorded, columns, title, params.training_anomalies)

    rows = Rows(without_cells(recorded, found), codes)
    gaps = np.isnan(rows.values)
    kept = np.flatnonzero(~(gaps.all(axis=1) if keeps_gaps else gaps.any(axis=1)))
    if len(rows) and not len(kept) and (params.missing == "drop" or name != "rows"):
        empty = gaps.all(axis=0)
        cause = f": there is none at all in {columns.names(empty)}" if empty.any() else ""
        limited = " within its limits" * bool(len(found))
        raise ValueError(f"Every row of {name} lacks a value{limited}{cause}.")
    if labels := tuple(index.delete(kept).tolist()):
        code = "empty" if keeps_gaps else "dropped"
        notes.append(note(code, count=len(labels), rows=len(rows), table=title, labels=labels))
        rows = rows[kept]
    return Read(rows, kept, index, categories, sites, notes, recorded, found, visits)
