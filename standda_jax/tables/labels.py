"""What a file says of its rows besides measurements: categories, subjects, times and lines."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from standda_jax.tables.non_measurements import COMPACT_DATE
from standda_jax.tables.numbers import is_missing, matches
from standda_jax.tables.roles import Roles
from standda_jax.tables.table import Table


def role_columns(table: Table, roles: Roles, labels: Sequence[Hashable]) -> dict[Hashable, Any]:
    """Read the context, the subjects and the times, as far as the file has them, under `labels`."""
    readers = [_categories] * len(roles.context) + [_subjects, _times]
    return {
        label: read(table, own, roles)
        for label, name, read in zip(
            labels, [*roles.context, *roles.of_visits], readers, strict=False
        )
        if (own := table.find(name)) is not None
    }


def _categories(table: Table, name: str, roles: Roles) -> np.ndarray:
    """Return a context column's cells. "NA" and "None" may be categories, so they stay."""
    cells, codes = table.cells[name], table.codes_for(name, roles.missing_values)
    is_blank = cells.str.lower().isin([code.strip().lower() for code in codes])
    return np.where(is_blank, "", cells.to_numpy(dtype=object))


def _subjects(table: Table, name: str, roles: Roles) -> np.ndarray:
    """A code such as 99 may be a subject's number, unless it is declared for this very column."""
    cells, general = table.cells[name], len(roles.missing_values)
    is_blank = is_missing(cells, table.codes_for(name, roles.missing_values)[general:])
    return np.where(is_blank, "", cells.to_numpy(dtype=object))


def _times(table: Table, name: str, roles: Roles) -> Any:
    """Return numbers, dates, an ordered category, or text."""
    cells, reading = _categories(table, name, roles), table.readings[name]
    if name in table.codes:
        return pd.to_numeric(table.codes[name][table.cells.index].to_numpy(object), errors="coerce")
    if name in table.grid.orders:
        order = [x for x in dict.fromkeys(table.grid.orders[name]) if x]
        return pd.Categorical.from_codes(
            pd.Index(order).get_indexer(pd.Index(cells)), pd.Index(order), ordered=True
        )
    if reading.is_text.any() or reading.units[1:]:
        return cells
    if (matches(table.cells[name], COMPACT_DATE) | ~reading.is_number).all():
        return pd.to_datetime(cells, format="%Y%m%d", errors="coerce")
    return reading.values


def row_labels(table: Table, ids: Sequence[str]) -> pd.Index:
    """Give each row its number, and its identifiers."""
    rows = pd.RangeIndex(1, len(table.cells) + 1, name="row")
    if not (names := list(dict.fromkeys(str(table.find(name)) for name in ids))):
        return rows
    parts: list[Any] = [rows, *(table.cells[name].to_numpy(dtype=object) for name in names)]
    titles = [f"{name} (id)" if name == "row" else name for name in names]
    return pd.MultiIndex.from_arrays(parts, names=["row", *titles])


def row_lines(table: Table) -> pd.Series | None:
    """Find the rows in their file. One that keeps its names apart has only the rows' numbers."""
    if table.grid.names is not None and table.cell_lines is None:
        return None
    lines = _as_in_sheet(table, table.cells.index.to_numpy())
    return pd.Series(lines, pd.RangeIndex(1, len(lines) + 1, name="row"))


def cell_lines(table: Table, measured: pd.DataFrame) -> np.ndarray | None:
    """Find these cells in the file of a long table. One that it lacks gets 0."""
    if table.cell_lines is None:
        return None
    names, rows = [table.find(str(x)) for x in measured], table.cells.index[measured.index - 1]
    return _as_in_sheet(
        table, table.cell_lines.reindex(index=rows, columns=names, fill_value=0).to_numpy()
    )


def _as_in_sheet(table: Table, lines: np.ndarray) -> np.ndarray:
    """Number some lines as a spreadsheet does."""
    if table.grid.records is None:
        return lines
    places = np.searchsorted(table.grid.cells.index.to_numpy(), lines)
    return np.where(lines > 0, table.grid.records[places], 0)
