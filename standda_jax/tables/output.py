"""A report's rows, cells and queries as files that are safe to open in a spreadsheet."""

import io
import re
from functools import partial
from typing import Any

import pandas as pd

from standda_jax.basics.text import inert
from standda_jax.tables.numbers import looks_like_number

# Also after a semicolon or a tab, where a spreadsheet of another locale starts a new cell.
FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[-=+@])")
QUERY_NUMBERS = ["line", "value", "expected", "p_value"]
MAX_WIDTH = 80  # letters of a workbook's column


def _as_text(cell: Any, escape: bool) -> str:
    # Python before 3.13 leaves a lone carriage return unquoted, where it would end the record.
    text = inert(cell) if escape else re.sub("\r\n?", "\n", str(cell))
    return text if looks_like_number(text) else FORMULA.sub(r"\1'", text)


def _encoded(table: pd.DataFrame, lines: Any) -> bytes:
    """`table` has the rows' numbers as its index, and `lines` an entry for each of its own."""
    if lines is not None:
        table["line (in the file)" if "line" in table else "line"] = lines
    text = table.to_csv()
    # Without the mark, Excel reads UTF-8 as a code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def cells_as_csv(cells: pd.DataFrame, lines: list[int | None] | None, escape: bool) -> bytes:
    """Write `Report.cells`. `escape` spells out control characters."""
    table, as_text = cells.set_index("row"), partial(_as_text, escape=escape)
    labels = table.columns[: table.columns.tolist().index("column") + 1]
    for name in (*labels, *table.columns.intersection(["time_before", "time_after"])):
        table[name] = table[name].map(as_text, na_action="ignore")
    return _encoded(table.rename(columns=as_text), lines)


def queries_as_csv(queries: pd.DataFrame, escape: bool) -> bytes:
    """Write `Report.queries`."""
    table, as_text = queries.set_index("row"), partial(_as_text, escape=escape)
    for name in table.columns.difference(QUERY_NUMBERS):
        table[name] = table[name].map(as_text, na_action="ignore")
    for name in ("value", "expected"):
        table[name] = table[name].map("{:.15g}".format, na_action="ignore")
    table["p_value"] = table["p_value"].map("{:.2g}".format, na_action="ignore")
    return _encoded(table.rename(columns=as_text), None)


def queries_as_xlsx(queries: pd.DataFrame) -> bytes:
    """Write them as a workbook, in which no text is a formula."""
    from openpyxl import Workbook  # It takes a while to import.
    from openpyxl.styles import Alignment, Font

    book, file = Workbook(), io.BytesIO()
    sheet = book.active
    sheet.title, sheet.freeze_panes = "queries", "A2"
    table = queries.assign(p_value=[float(f"{x:.2g}") for x in queries["p_value"]])
    for column, (title, cells) in enumerate(table.items(), 1):
        is_text = title not in ("row", *QUERY_NUMBERS)
        header = _text_cell(sheet.cell(1, column), title)
        header.font, layout = Font(bold=True), Alignment(vertical="top", wrap_text=title == "text")
        for line, value in enumerate(cells.tolist(), 2):
            (cell := sheet.cell(line, column)).alignment = layout
            if pd.notna(value) and is_text:
                _text_cell(cell, value)
            elif pd.notna(value):
                cell.value = value
        widest = max(len(str(x)) for x in (title, *cells.dropna()))
        sheet.column_dimensions[header.column_letter].width = min(widest + 2, MAX_WIDTH)
    book.save(file)
    return file.getvalue()


def _text_cell(cell: Any, text: Any) -> Any:
    # A workbook reads _x0041_ as A, and cannot hold control characters.
    cell.value = re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", inert(text))
    cell.data_type, cell.number_format = "s", "@"
    return cell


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
    for name in table.columns.intersection(["missing_columns", "set_aside"]):
        table[name] = table.pop(name).fillna("").map(as_text)
    if "nearest" in table:
        table["nearest"] = table.pop("nearest").map(_row_numbers, na_action="ignore")
    for position, name in enumerate(map(str, labels.names[1:])):
        title = as_text(f"{name} (id)" if name in table else name)
        table.insert(position, title, labels.get_level_values(name).map(as_text))
    return _encoded(table, None if lines is None else lines[table.index].to_numpy())


def _row_numbers(labels: list[Any]) -> str:
    return " ".join(str(x[0] if isinstance(x, tuple) else x) for x in labels)
