"""A user's table as the rows that are used."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.basics.checks import check_choice
from standda_jax.diagnostics.note import Note, note
from standda_jax.estimator.parameters import Missing, Parameters
from standda_jax.tables.categories import merged_truths, with_codes
from standda_jax.tables.columns import Columns, Rows, as_pandas, row_labels

Categories = tuple[tuple[str, ...], ...]


class Read(NamedTuple):
    """The rows that are used, with their categories as codes."""

    rows: Rows
    positions: np.ndarray  # in the user's table
    index: pd.Index  # type: ignore[assignment]  # of all its rows
    categories: Categories  # the names that the codes stand for
    sites: np.ndarray | None  # the name of each row's, in all of the table
    notes: list[Note]

    @property
    def labels(self) -> pd.Index:
        """Of the rows that are used."""
        return self.index[self.positions]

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
    return [rows] if columns.context else np.asanyarray(rows)[None]


def read_rows(
    params: Parameters, columns: Columns, known: Categories, table: Any, name: str, takes_gaps: bool
) -> Read:
    """Read a table. `takes_gaps` says whether its test can take a row with missing cells."""
    check_choice("missing", params.missing, Missing)
    drops = params.missing == "drop"
    rows = columns.read(table, name, drops or (params.missing == "test" and takes_gaps))
    codes, categories = with_codes(rows.categories, known)
    merged = zip(columns.context, map(merged_truths, rows.categories.T), strict=True)
    notes = [note("merged", (label,), labels=tuple(names)) for label, names in merged if names]
    sites = np.array(categories[0], object)[codes[:, 0]] if columns.has_sites else None
    rows, gaps, index = Rows(rows.values, codes), np.isnan(rows.values), row_labels(table)
    kept = np.flatnonzero(~(gaps.any(axis=1) if drops else gaps.all(axis=1)))
    if len(kept) == len(rows):
        return Read(rows, kept, index, categories, sites, notes)
    if not len(kept) and (drops or name != "rows"):
        empty = gaps.all(axis=0)
        cause = f": there is none at all in {columns.names(empty)}" if empty.any() else ""
        raise ValueError(f"Every row of {name} lacks a value{cause}.")
    labels, table_name = tuple(index.delete(kept).tolist()), "target" if name == "rows" else name
    dropped = note(
        "dropped" if drops else "empty",
        count=len(labels),
        rows=len(rows),
        table=table_name,
        labels=labels,
    )
    return Read(rows[kept], kept, index, categories, sites, [*notes, dropped])
