"""One file as named columns of text."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from standda_jax.basics.text import listed
from standda_jax.tables.formats import read_grid
from standda_jax.tables.grid import Format, Grid
from standda_jax.tables.header import CURE, find_header
from standda_jax.tables.numbers import to_numbers


@dataclass
class Table:
    """The rows below the header, with their lines' numbers as the index.

    A column without a name is called "column 1" and so on, and found by its number too.
    """

    grid: Grid
    form: Format
    cells: pd.DataFrame
    has_header: bool
    unnamed: list[str] = field(default_factory=list)  # although there is a header
    as_text: list[str] = field(default_factory=list)  # in a format that has a type for numbers
    warnings: list[str] = field(default_factory=list)

    @property
    def path(self) -> Path:
        """The file."""
        return self.grid.path

    @property
    def names(self) -> list[str]:
        """Of the columns."""
        return self.cells.columns.tolist()

    def find(self, name: str) -> str | None:
        """The column of this name, or else the only one that differs in case or spacing alone."""
        if name in self.cells:
            return name
        alike = [own for own in self.names if _simplified(own) == _simplified(name)]
        if len(alike) == 1:
            return alike[0]
        return f"column {name}" if f"column {name}" in self.cells else None

    def place(self, line: int, name: str) -> str:
        """A cell, for a message."""
        unit = "line" if self.grid.names is None else "row"
        return f"{self.path}, {unit} {line}, {name if is_position(name) else f'column {name!r}'}"

    def numbers(self, names: Sequence[str], rows: np.ndarray) -> np.ndarray:
        """These columns of a mask of `rows`, with NaN for missing values."""
        if unnamed := [name for name in names if name in self.unnamed]:
            number = unnamed[0].split()[1]
            raise ValueError(
                f"{self.path}: column {number} has no name. Name it, or if it labels the rows "
                f"pass --id {number} or --ignore {number}."
            )
        cells = self.cells.loc[rows, list(names)]
        values = to_numbers(
            cells,
            self.form.decimal,
            point_is_usual=self.grid.delimiter != ";",
            place=lambda name, row: self.place(cells.index[row], name),
        )
        if as_text := [name for name in names if name in self.as_text]:
            self.warnings.append(
                f"{self.path} stores {listed(as_text)} as text, which was read as numbers. If it "
                "holds codes, pass --id or --ignore."
            )
        return values


def is_position(name: str) -> bool:
    """Whether this is what a column without a name is called."""
    return re.fullmatch("column [0-9]+", name) is not None


def read_table(path: Path, form: Format) -> Table:
    """Read a file, and set its title and header apart from its rows."""
    grid = read_grid(path, form)
    cells, names, warnings = grid.cells, grid.names, list(grid.warnings)
    if names is None:
        header = _header_position(grid, form)
        _check_lengths(grid, header)
        if header is not None:
            names, cells = cells.iloc[header].tolist(), cells.iloc[header + 1 :]
        if header and form.header is None:
            line = grid.cells.index[header]
            warnings.append(f"{path}: line {line} is the header. What is above it was skipped.")
    if cells.empty:
        raise ValueError(f"{path} has no rows.")

    stated = names or [""] * cells.shape[1]
    kept = [i for i, name in enumerate(stated) if name or (cells[i] != "").any()]
    labels = pd.Index(
        [" ".join(stated[i].split()) or f"column {i + 1}" for i in kept], dtype=object
    )
    if labels.has_duplicates:
        repeated = listed(labels[labels.duplicated()].unique())
        raise ValueError(f"{path} has more than one column called {repeated}. Rename one.")
    table = Table(grid, form, cells[kept].set_axis(labels, axis=1), bool(names), warnings=warnings)
    for position, label in zip(kept, labels, strict=True):
        if names and not names[position]:
            table.unnamed.append(label)
        text = grid.stored_as_text
        if text is not None and text.get(position, 0) >= cells.index[0]:
            table.as_text.append(label)
    return table


def _header_position(grid: Grid, form: Format) -> int | None:
    if form.header is None:
        return find_header(grid)
    if form.header == "none":
        return None
    if form.header not in grid.cells.index:
        raise ValueError(f"{grid.path} has nothing on line {form.header}. {CURE}")
    return grid.cells.index.tolist().index(form.header)


def _check_lengths(grid: Grid, header: int | None) -> None:
    """In a line with too few or too many cells, values may have slid into other columns."""
    if grid.lengths is None:
        return
    start = header or 0
    filled = (grid.cells.iloc[start:] != "").to_numpy(dtype=bool)
    used = filled.shape[1] - filled[:, ::-1].argmax(axis=1)  # up to the last cell with content
    lengths = grid.lengths[start:]
    wrong = (lengths < used[0]) | (used > lengths[0])
    if wrong.any():
        row, lines = wrong.argmax(), grid.cells.index[start:]
        raise ValueError(
            f"{grid.path}, line {lines[row]} has {lengths[row]} cell{'s' * int(lengths[row] > 1)}, "
            f"but line {lines[0]} has "
            f"{lengths[0]}. Correct or remove it, or set --delimiter or --header."
        )


def _simplified(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
