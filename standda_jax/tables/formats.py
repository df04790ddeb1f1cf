"""Opening a file by what it holds, not by its name."""

import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from standda_jax.basics.text import listed
from standda_jax.tables import limits
from standda_jax.tables.delimited import read_delimited
from standda_jax.tables.grid import TEXT, Format, Grid, grid_of

UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF document",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}


def read_grid(path: Path, form: Format) -> Grid:
    """Delimited text, Parquet or xlsx, each also inside gzip."""
    data = _read_bytes(path)
    for start, kind in UNREADABLE.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {kind}. Save it as CSV, xlsx or Parquet.")
    if data.startswith(b"PAR1\x15"):
        return _read_parquet(path, data)
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(path, data, form.sheet)
    return read_delimited(path, data, form)


def _read_bytes(path: Path) -> bytes:
    limits.check_bytes(path, path.stat().st_size)
    with path.open("rb") as file:  # A pipe has no size.
        data = file.read(limits.MAX_BYTES + 1)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MAX_BYTES + 1)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged or incomplete gzip file: {error}.") from error
    limits.check_bytes(path, len(data))
    return data


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """The readers' errors share no base class, and do not name the file."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path} is damaged, or is no {kind} file: {error}") from error


def _read_parquet(path: Path, data: bytes) -> Grid:
    with _reading(path, "Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        limits.check_shape(path, about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        limits.check_bytes(path, sum(group.total_byte_size for group in groups))
        table = file.read()
        # pandas stores an index without a name like this.
        kept = [i for i, name in enumerate(table.column_names) if not name.startswith("__index_")]
        table = table.select(kept)
        cells = pd.DataFrame(dict(enumerate(map(_as_text, table.columns)))).fillna("")
    cells.index += 1
    is_text = [not _is_number(column.type) for column in table.columns]
    return Grid(
        path,
        cells[(cells != "").any(axis=1)],
        names=[name.strip() for name in table.column_names],
        stored_as_text=pd.Series(is_text) * len(cells),
    )


def _is_number(kind: pa.DataType) -> bool:
    types = pa.types
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    return any(test(kind) for test in tests)


def _as_text(column: pa.ChunkedArray) -> pd.Series:
    """Floats keep every digit. Dates and durations are spelled out, and so stay no numbers."""
    if not _is_number(column.type):
        return column.to_pandas().astype(TEXT).str.strip()
    if pa.types.is_boolean(column.type) or pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
    return pd.Series(column.cast(pa.large_string()), dtype=TEXT)


def _read_workbook(path: Path, data: bytes, sheet: str | None) -> Grid:
    import openpyxl

    last_text: dict[int, int] = {}

    def lines(worksheet: Any) -> Iterator[tuple[int, list[str]]]:
        worksheet.reset_dimensions()  # Some programs state wrong ones, which would cut rows off.
        for number, row in enumerate(worksheet.iter_rows(values_only=True), start=1):
            last_text.update(
                (index, number)
                for index, cell in enumerate(row)
                if isinstance(cell, str) and any(map(str.isdigit, cell))
            )
            yield number, [_cell_text(cell) for cell in row]

    # openpyxl warns of styles and extensions that it does not know.
    with _reading(path, "xlsx"), warnings.catch_warnings(action="ignore"):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        limits.check_bytes(path, sum(member.file_size for member in members))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        with closing(book):
            grid = grid_of(path, lines(_pick_sheet(path, book, sheet)))
    return grid._replace(lengths=None, stored_as_text=pd.Series(last_text, dtype=int))


def _cell_text(cell: Any) -> str:
    return "" if cell is None else str(int(cell) if isinstance(cell, bool) else cell)


def _pick_sheet(path: Path, book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        for title, sheet in sheets.items():
            if title.casefold() == name.casefold():
                return sheet
        raise ValueError(f"{path} has no sheet {name!r}. Its sheets are: {listed(sheets)}.")
    filled = []
    for title, sheet in sheets.items():
        sheet.reset_dimensions()
        if any(cell is not None for row in sheet.iter_rows(values_only=True) for cell in row):
            filled.append(title)
    if len(filled) > 1:
        raise ValueError(f"{path} has several sheets: {listed(filled)}. Pick one with --sheet.")
    return sheets[(filled or list(sheets))[0]]
