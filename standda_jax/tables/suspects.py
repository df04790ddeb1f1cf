"""Numbers that are read without fault, but are most likely no measurements."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from standda_jax.tables.numbers import is_missing, matches
from standda_jax.tables.table import Table

SAMPLED_ROWS = 1000
COMPACT_DATE = "(?:19|20)[0-9]{2}(?:0[1-9]|1[0-2])(?:0[1-9]|[12][0-9]|3[01])"
SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


def label_warnings(table: Table, frame: pd.DataFrame) -> Iterator[str]:
    """For columns of `frame`, whose index has the rows' numbers."""
    sample, steps = table.cells.head(SAMPLED_ROWS), np.diff(frame.index)
    for name, column in frame.items():
        cells = sample[name]
        absent = is_missing(cells)
        if len(column) > 2 and (np.diff(column.to_numpy()) == steps).all():
            kind = "only counts the rows"
        elif not absent.all() and (matches(cells, COMPACT_DATE) | absent).all():
            kind = "looks like dates"
        elif matches(cells, "0[0-9]+").any() and (matches(cells, "[0-9]+") | absent).all():
            kind = "looks like codes, by its leading zeros"
        else:
            continue
        yield (
            f"Column {name!r} {kind}, but is used as a measurement. Pass --id {name!r} or "
            f"--ignore {name!r}."
        )


def total_warnings(table: Table, frame: pd.DataFrame) -> Iterator[str]:
    """For a last line that sums up the others, by its label or by its values."""
    last = frame.to_numpy()[-1]
    adds_up = len(frame) > 3 and last.any() and np.allclose(frame[:-1].sum(), last, 1e-3, 0)
    if adds_up or table.cells.iloc[-1].str.lower().str.rstrip(":").isin(SUMMARIES).any():
        yield (
            f"{table.path}: line {table.cells.index[-1]} looks like a summary of the rows above "
            "it, but is used as one of them. If it is, remove it."
        )
