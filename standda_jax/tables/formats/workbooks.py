"""Spreadsheets: xlsx through openpyxl, which shows formulas, and xls and ods through calamine."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from standda_jax.basics.text import listed
from standda_jax.tables.formats import limits, workbook_quirks
from standda_jax.tables.formats.grid import UNSAVED, Grid, grid_of, reading
from standda_jax.tables.numbers import looks_like_number

Rows = Iterable[Sequence[Any]]


def read_xlsx(path: Path, data: bytes, sheet: str | None) -> Grid:
    """Read the sheet of this name, or else the only visible one that has numbers."""
    import openpyxl

    with reading(path, "xlsx"):
        data = workbook_quirks.as_transitional(data)

    def opened(results: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results))

    def rows_of(book: Any, title: str, values_only: bool = True) -> Rows:
        book[title].reset_dimensions()  # Some programs state wrong ones, which would cut rows off.
        return book[title].iter_rows(values_only=values_only)

    # openpyxl warns of styles and extensions that it does not know.
    with reading(path, "xlsx"), warnings.catch_warnings(action="ignore"), opened(True) as book:
        visible = {each.title: each.sheet_state == "visible" for each in book.worksheets}
        title = _pick_sheet(path, visible, partial(rows_of, book), sheet)
        archive = zipfile.ZipFile(io.BytesIO(data))
        parts = (name for name in archive.namelist() if "worksheets/" in name)
        if not any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in parts):
            return _grid_of(path, rows_of(book, title))
        with opened(False) as formulas:
            results, typed = (rows_of(each, title, values_only=False) for each in (book, formulas))
            rows, all_zero = _with_unsaved_marked(
                results, typed, workbook_quirks.stores_zeros(archive)
            )
    warning = (
        f"{path}: the stored result of every formula is 0. If a program wrote them without "
        "computing them, open the workbook in a spreadsheet and save it."
    )
    return _grid_of(path, rows)._replace(warnings=(warning,) * all_zero)


def _with_unsaved_marked(results: Rows, formulas: Rows, stores_zeros: bool) -> tuple[Rows, bool]:
    """Mark the formulas that were never computed, and say whether all results are 0."""
    rows, stored = [], {}
    for number, (values, typed) in enumerate(zip(results, formulas, strict=True)):
        rows.append([cell.value for cell in values])
        for position, (value, cell) in enumerate(zip(values, typed, strict=True)):
            if cell.data_type == "f" and value.data_type == "n":
                stored[number, position] = value.value
    all_zero = len(stored) > 2 and not any(stored.values())
    for (number, position), value in stored.items():
        if value is None or (all_zero and stores_zeros):
            rows[number][position] = UNSAVED
    return rows, all_zero and 0 in stored.values()


def read_other_workbook(path: Path, data: bytes, sheet: str | None) -> Grid:
    """Read an xls, xlsb or ods file."""
    from python_calamine import CalamineWorkbook, PasswordError, SheetVisibleEnum

    def rows_of(title: str) -> Rows:
        found = book.get_sheet_by_name(title, load_merged_cells=False)
        last_row, last_column = found.end or (0, 0)
        limits.check_lines(path, last_row, last_column + 1)
        return found.to_python(skip_empty_area=False)

    with reading(path, "xls or ods"):
        try:
            book = CalamineWorkbook.from_filelike(io.BytesIO(workbook_quirks.with_ods_marks(data)))
        except PasswordError:
            raise ValueError(f"{path} has a password. Save it without one.") from None
        visible = {x.name: x.visible == SheetVisibleEnum.Visible for x in book.sheets_metadata}
        title = _pick_sheet(path, visible, rows_of, sheet)
        rows = rows_of(title)
        return _grid_of(path, workbook_quirks.with_xls_marks(data, title, rows))


def _pick_sheet(
    path: Path, visible: dict[str, bool], rows_of: Callable[[str], Rows], name: str | None
) -> str:
    if name is not None:
        for title in visible:
            if title.casefold() == name.casefold():
                return title
        raise ValueError(f"{path} has no sheet {name!r}. Its sheets are: {listed(visible)}.")
    filled = [
        title
        for title in filter(visible.get, visible)
        if any(cell not in (None, "") for row in rows_of(title) for cell in row)
    ]
    if len(filled) > 1:  # A sheet of notes is no rival to a table.
        filled = [title for title in filled if _has_numbers(rows_of(title))] or filled
    if len(filled) > 1:
        raise ValueError(f"{path} has several sheets: {listed(filled)}. Pick one with --sheet.")
    return (filled or list(visible))[0]


def _has_numbers(rows: Rows) -> bool:
    return any(looks_like_number(_cell_text(cell).strip()) for row in rows for cell in row)


def _grid_of(path: Path, rows: Rows) -> Grid:
    text_cells: list[tuple[int, int]] = []

    def lines() -> Iterator[tuple[int, list[str]]]:
        for number, row in enumerate(rows, start=1):
            cells = [_cell_text(cell) for cell in row]
            others = (i for i, x in enumerate(row) if not isinstance(x, int | float | timedelta))
            text_cells.extend((number, i) for i in others if cells[i].strip())
            yield number, cells

    grid = grid_of(path, lines())
    typed = np.ones(grid.cells.shape, dtype=bool)
    numbers, positions = np.array(text_cells, dtype=np.intp).reshape(-1, 2).T
    typed[grid.cells.index.get_indexer(pd.Index(numbers)), positions] = False
    return grid._replace(lengths=None, typed=pd.DataFrame(typed, grid.cells.index))


def _cell_text(cell: Any) -> str:
    cell = cell.total_seconds() if isinstance(cell, timedelta) else cell
    is_whole = isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer())
    return "" if cell is None else str(int(cell) if is_whole and abs(cell) < 1e15 else cell)
