"""A user's table as the rows that are used, and notes on what is missing from it."""

from typing import Any, NamedTuple

import numpy as np

from standda_jax.basics.checks import check_choice
from standda_jax.basics.text import listed
from standda_jax.estimator.parameters import Missing, Parameters
from standda_jax.tables.columns import Columns, Rows, row_labels


class Read(NamedTuple):
    """The rows that are used."""

    rows: Rows
    positions: np.ndarray  # in the user's table
    warnings: list[str]


def read_rows(
    params: Parameters, columns: Columns, table: Any, name: str, takes_gaps: bool
) -> Read:
    """Read a table. `takes_gaps` says whether its test can take a row with missing cells."""
    check_choice("missing", params.missing, Missing)
    drops = params.missing == "drop"
    rows = columns.read(table, name, drops or (params.missing == "test" and takes_gaps))
    gaps = np.isnan(rows.values)
    kept = np.flatnonzero(~(gaps.any(axis=1) if drops else gaps.all(axis=1)))
    if len(kept) == len(rows):
        return Read(rows, kept, [])
    if not len(kept) and (drops or name != "rows"):
        empty = gaps.all(axis=0)
        cause = f": there is none at all in {columns.names(empty)}" if empty.any() else ""
        raise ValueError(f"Every row of {name} lacks a value{cause}.")
    dropped = row_labels(table).delete(kept).tolist()
    cause = "for missing values" if drops else "for having no value at all"
    table_name = "target" if name == "rows" else name
    count = f"{len(dropped)} of {len(rows)} rows of the {table_name}"
    warning = f"Dropped {count} {cause}: {listed(dropped)}."
    return Read(rows[kept], kept, [warning])


def gaps_note(source: Rows | None, target: Rows, unused: np.ndarray) -> list[str]:
    """Count the missing cells of the columns that are used, in one note."""
    tables = {"target": target} | ({} if source is None else {"source": source})
    gaps = {name: np.isnan(rows.values[:, ~unused]) for name, rows in tables.items()}
    counts = [
        f"{cells.sum():,} of the {name}'s {cells.size:,}"
        for name, cells in gaps.items()
        if cells.any()
    ]
    note = (
        f"Cells are missing: {', and '.join(counts)}. Each row is judged on the cells that it has, "
        "which assumes that a cell is not missing because of its value."
    )
    return [note] if counts else []
