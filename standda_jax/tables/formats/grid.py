"""A file's cells as text, whatever its format."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.tables.formats.limits import check_lines

TEXT = pd.StringDtype("pyarrow")
ROWS_PER_CHUNK = 10_000  # as Python strings, which take ten times the memory
BLANK_FACTOR = 3
SAMPLED_ROWS, FEWEST_SAMPLED_ROWS, SAMPLED_CELLS = 200, 30, 40_000
# In place of a formula that has no stored result.
UNSAVED = "#FORMULA"


class Format(NamedTuple):
    """What the user has said about a file. The rest is read off the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | Literal["none"] | None = None  # its line
    sheet: str | None = None
    array: str | None = None  # of several in the file, or a column of lists
    known_name: str | None = None  # of a column. The first line that holds it is the header.
    ignored: Sequence[str] = ()  # the columns that are not to be tested,
    chosen: Sequence[str] = ()  # and the only ones that are


class Grid(NamedTuple):
    """The lines that are not empty, with their numbers as the index."""

    path: Path
    cells: pd.DataFrame
    lengths: np.ndarray | None = None  # of the lines, in a text file
    delimiter: str | None = None
    # The lines as a spreadsheet numbers them, to which a cell's own line breaks do not count.
    records: np.ndarray | None = None
    names: Sequence[str] | None = None  # where the format keeps them apart from the cells
    typed: pd.DataFrame | None = (
        None  # the cells that are stored as numbers, where cells have types
    )
    index_names: Sequence[str] = ()  # columns that the format marks as the rows' labels
    warnings: tuple[str, ...] = ()
    descriptions: Mapping[str, str] = {}  # the variables' labels
    value_labels: Mapping[str, dict[str, str]] = {}  # of each column whose cells all have one
    orders: Mapping[str, list[str]] = {}  # of the cells of ordered categories
    array: str | None = None  # a column of lists, whose numbers have become the numbered columns


def sampled_rows(columns: int) -> int:
    """Say how many rows show what kind of cells a table has. A wide one needs fewer."""
    return int(np.clip(SAMPLED_CELLS // max(columns, 1), FEWEST_SAMPLED_ROWS, SAMPLED_ROWS))


def grid_of(path: Path, lines: Iterable[tuple[int, Sequence[str]]]) -> Grid:
    """Build a grid from numbered lines. Stop at the first that is past a limit."""
    chunks, chunk, width = [], {}, 0
    lengths: list[int] = []
    for number, line in lines:
        cells = [cell.strip() for cell in line]
        while cells and not cells[-1]:
            cells.pop()
        width = max(width, len(cells))
        check_lines(path, len(lengths), width)
        # A stray cell far down a sheet is reached through every row above it.
        check_lines(path, number // BLANK_FACTOR, 0)
        if cells:
            chunk[number] = cells
            lengths.append(len(line))
        if len(chunk) == ROWS_PER_CHUNK:
            chunks.append(_as_frame(chunk))
            chunk = {}
    if not lengths:
        raise ValueError(f"{path} has no rows.")
    frame = pd.concat([*chunks, _as_frame(chunk)] if chunk else chunks)
    return Grid(path, frame.fillna(""), np.array(lengths))


def _as_frame(lines: dict[int, list[str]]) -> pd.DataFrame:
    width = max(map(len, lines.values()))
    rows = [cells + [""] * (width - len(cells)) for cells in lines.values()]
    return pd.DataFrame(rows, index=list(lines), dtype=TEXT)


def not_utf_8(path: Path) -> str:
    """Warn that a file's encoding was guessed."""
    return (
        f"{path} is not UTF-8, and was read as Windows-1252. If names look wrong, give its code "
        "page with --encoding."
    )


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """The readers' errors share no base class, and do not name the file."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path} is damaged, or is no {kind} file: {error}") from error
