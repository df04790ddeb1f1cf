"""A report's rows as a CSV file that is safe to open in a spreadsheet."""

import re
from functools import partial
from typing import Any

import pandas as pd

from standda_jax.basics.text import inert
from standda_jax.tables.numbers import looks_like_number

# Also after a semicolon or a tab, where a spreadsheet of another locale starts a new cell.
FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[-=+@])")


def _as_text(cell: Any, escape: bool) -> str:
    # Python before 3.13 leaves a lone carriage return unquoted, where it would end the record.
    text = inert(cell) if escape else re.sub("\r\n?", "\n", str(cell))
    return text if looks_like_number(text) else FORMULA.sub(r"\1'", text)


def _encoded(table: pd.DataFrame, lines: pd.Series | None) -> bytes:
    """`table` has the rows' numbers as its index."""
    if lines is not None:
        table["line (in the file)" if "line" in table else "line"] = lines[table.index].to_numpy()
    text = table.to_csv()
    # Without the mark, Excel reads UTF-8 as a code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def cells_as_csv(cells: pd.DataFrame, lines: pd.Series | None, escape: bool) -> bytes:
    """Write `Report.cells`. `escape` spells out control characters."""
    table, as_text = cells.set_index("row"), partial(_as_text, escape=escape)
    for name in table.columns[: table.columns.tolist().index("column") + 1]:
        table[name] = table[name].map(as_text)
    return _encoded(table.rename(columns=as_text), lines)


def rows_as_csv(
    frame: pd.DataFrame,
    leading: pd.DataFrame,
    labels: pd.Index,
    lines: pd.Series | None,
    sites: pd.Series | None,
    escape: bool,
) -> bytes:
    """Write one line for each of `labels`, also for those that were dropped before the test.

    `leading` has a line for each flagged row.
    """
    as_text = partial(_as_text, escape=escape)
    rows = labels.get_level_values("row")
    table = frame.set_axis(frame.index.get_level_values("row")).reindex(rows)
    for name in ("flagged", "significant"):
        table[name] = table[name].eq(True)
    if sites is not None:
        table["site"] = table["site"].fillna(sites).map(as_text)
    table["status"] = table["status"].fillna("missing_values")
    leading = leading.set_axis(leading.index.get_level_values("row"))
    table["leading_column"] = leading["column"].map(as_text)
    table["value"], table["usual"] = leading["value"], leading["usual"]
    table["expected"] = leading["expected"]
    if "missing_columns" in table:
        table["missing_columns"] = table.pop("missing_columns").fillna("").map(as_text)
    for position, name in enumerate(map(str, labels.names[1:])):
        title = as_text(f"{name} (id)" if name in table else name)
        table.insert(position, title, labels.get_level_values(name).map(as_text))
    return _encoded(table, lines)
