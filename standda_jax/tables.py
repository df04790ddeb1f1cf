"""Reading a user's delimited text file as a table of numbers, without guessing."""

import codecs
import csv
import io
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from standda_jax.columns import listed

DELIMITERS = "\t;,|"
GROUPED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class TextTable(NamedTuple):
    """A file's cells as text, with the number of each row's line as the index."""

    path: Path
    cells: pd.DataFrame

    def numbers(self, ignored: Collection[str]) -> pd.DataFrame:
        """The columns that are not `ignored`, as floats, with rows counted from 1."""
        cells = self.cells.drop(columns=[name for name in self.cells if name in ignored])
        if cells.columns.empty:
            raise ValueError(f"{self.path} has no columns besides the ignored ones.")
        text = cells
        if _has_decimal_commas(cells):
            text = cells.apply(lambda column: column.str.replace(",", "."))
        values = text.apply(pd.to_numeric, errors="coerce").astype(float)
        bad = np.argwhere(~np.isfinite(values.to_numpy()))
        if len(bad):
            row, column = bad[0].tolist()
            name, cell = cells.columns[column], cells.iat[row, column]
            problem = f"{cell!r} is not a number" if cell else "the value is missing"
            raise ValueError(
                f"{self.path}, line {cells.index[row]}, column {name!r}: {problem}. Correct it, "
                f"or leave the column out with --ignore {name!r}."
            )
        return values.set_axis(pd.RangeIndex(1, len(values) + 1, name="row"))


def read_tables(paths: list[Path], ignored: Collection[str]) -> list[pd.DataFrame]:
    """Each file's numbers. An ignored column must be in at least one of them."""
    tables = [read_text_table(path) for path in paths]
    names = list(dict.fromkeys(name for table in tables for name in table.cells))
    if unknown := [name for name in ignored if name not in names]:
        raise ValueError(
            f"--ignore names {listed(unknown)}, but no file has such a column. "
            f"The columns are: {listed(names)}."
        )
    return [table.numbers(ignored) for table in tables]


def read_text_table(path: Path) -> TextTable:
    """A file with a header line, and cells separated by tabs, semicolons, commas or bars."""
    text = _decode(path)
    first_line = text.lstrip().partition("\n")[0].partition("\r")[0]
    unquoted = re.sub(r'"[^"]*"', "", first_line)
    # A name is likelier to hold a comma than a tab or a semicolon.
    delimiter = next((mark for mark in DELIMITERS if mark in unquoted), ",")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        numbered = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}.") from None
    lines = {number: cells for number, cells in numbered if any(cells)}
    if len(lines) < 2:
        raise ValueError(f"{path} has no rows: it needs a header line and numbers below it.")

    header = lines.pop(next(iter(lines)))
    for number, cells in lines.items():
        if len(cells) != len(header):
            raise ValueError(
                f"{path}, line {number} has {len(cells)} cells, but the header has {len(header)}. "
                "The first line must name the columns."
            )
    frame = pd.DataFrame(list(lines.values()), index=list(lines), columns=header, dtype=str)
    frame = frame.loc[:, (frame.columns != "") | (frame != "").any()]
    _check_header(path, frame.columns)
    return TextTable(path, frame)


def _decode(path: Path) -> str:
    data = path.read_bytes()
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise ValueError(f"{path} is not UTF-8 text. Save it as 'CSV UTF-8'.")
    return text


def _check_header(path: Path, names: pd.Index) -> None:
    if "" in names:
        raise ValueError(
            f"{path}: column {names.tolist().index('') + 1} has no name. Name it, or remove it if "
            "it only counts the rows. The first line must name the columns, with no title above it."
        )
    if pd.to_numeric(names.to_series().str.replace(",", "."), errors="coerce").notna().all():
        raise ValueError(f"{path} starts with numbers. Its first line must name the columns.")
    if names.has_duplicates:
        repeated = listed(names[names.duplicated()].unique())
        raise ValueError(f"{path} has more than one column called {repeated}.")


def _has_decimal_commas(cells: pd.DataFrame) -> bool:
    """Whether no cell has a point, and some comma cannot be a separator of thousands."""
    distinct = pd.unique(cells.to_numpy().ravel())
    return not any("." in cell for cell in distinct) and any(
        re.fullmatch(r"[+-]?\d*,\d+([eE][+-]?\d+)?", cell) and not GROUPED_THOUSANDS.fullmatch(cell)
        for cell in distinct
    )
