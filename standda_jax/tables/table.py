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
from standda_jax.tables.formats.grid import SAMPLED_ROWS, TEXT, Format, Grid
from standda_jax.tables.formats.limits import check_shape
from standda_jax.tables.header import (
    CURE,
    count_notes,
    find_header,
    starts_with_units,
)
from standda_jax.tables.numbers import (
    Reading,
    is_missing,
    look_like_amounts,
    looks_like_number,
    matches,
    read_columns,
)

MAX_LINES_LISTED = 5
MIN_ROW_NAMES = 5
OF_EACH_FORM = "Complete?", "Survey Timestamp"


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
    positions: list[int] = field(default_factory=list)  # of the columns in the grid
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # They only say what was done.
    readings: dict[str, Reading] = field(default_factory=dict)
    cell_lines: pd.DataFrame | None = (
        None  # of each test's cells, if the file is a long table; or 0
    )
    codes: dict[str, pd.Series] = field(
        default_factory=dict
    )  # of the columns that show their labels

    @property
    def path(self) -> Path:
        """The file."""
        return self.grid.path

    @property
    def names(self) -> list[str]:
        """Of the columns."""
        return self.cells.columns.tolist()

    def find(self, name: str) -> str | None:
        """Find the column of this name, or the only one that differs in case or spacing alone."""
        return name if name in self.cells else find_name(name, self.names)

    def place(self, line: int, name: str) -> str:
        """Name a cell, for a message."""
        unit = "line" if self.grid.names is None else "row"
        if self.cell_lines is not None and name in self.cell_lines:
            return f"{self.path}, {unit} {self.cell_lines[name][line] or line}, test {name!r}"
        return f"{self.path}, {unit} {line}, {name if is_position(name) else f'column {name!r}'}"

    def typed(self) -> pd.DataFrame | None:
        """Say which cells are stored as numbers, in a format that has types."""
        if self.grid.typed is None:
            return None
        return self.grid.typed.loc[self.cells.index, self.positions].set_axis(self.names, axis=1)

    def show_labels(self, kept: Sequence[str]) -> None:
        """Replace the codes of categories by their labels, but in the columns that are `kept`."""
        for name, labels in self.grid.value_labels.items():
            if name in self.cells and name not in self.codes and name not in map(self.find, kept):
                self.codes[name] = self.cells[name]
                self.cells[name] = (
                    self.cells[name].map(lambda x, own=labels: own.get(x) or x).astype(TEXT)
                )
                if self.grid.typed is not None:
                    self.grid.typed[self.positions[self.names.index(name)]] = False

    def read_numbers(self, codes: Sequence[str] = ()) -> None:
        """Fill `readings`. `codes` stand for missing values, and COLUMN=CODE in one column only."""
        own = {name: self.codes_for(name, codes) for name in self.names}
        point_is_usual = self.grid.delimiter != ";"
        self.readings = read_columns(
            self.cells, self.typed(), self.form.decimal, point_is_usual, own
        )

    def codes_for(self, name: str, codes: Sequence[str]) -> list[str]:
        """List those of the user's codes for missing values that hold in this column."""
        parts = (text.rpartition("=") for text in codes)
        return [*codes, *(code for own, _, code in parts if own and self.find(own) == name)]

    def leave_out(self, lines: Sequence[int], what: str) -> None:
        """Drop these lines, with a note that calls them `what`."""
        if len(lines):
            self.cells = self.cells.drop(index=list(lines))
            self.note(f"{self.path}: left out {what}: {lines_named(lines)}.")

    def note(self, text: str) -> None:
        """Record something that was done to the file, and that casts no doubt on the results."""
        self.notes.append(text)


def find_name(name: str, names: Sequence[str]) -> str | None:
    """Find a name that a user typed among those of some columns."""
    if name in names:
        return name
    alike = [own for own in names if _simplified(own) == _simplified(name)]
    if len(alike) == 1:
        return alike[0]
    return f"column {name}" if f"column {name}" in names else None


def lines_named(lines: Sequence[int]) -> str:
    """Name some lines, for a message."""
    shown = ", ".join(map(str, lines[:MAX_LINES_LISTED]))
    return f"line{'s' * (len(lines) > 1)} {shown}{' and more' * (len(lines) > MAX_LINES_LISTED)}"


def is_position(name: str) -> bool:
    """Say whether this is what a column without a name is called."""
    return re.fullmatch("column [0-9]+", name) is not None


def read_table(path: Path, form: Format) -> Table:
    """Read a file, and set its title, header, units and notes apart from its rows."""
    grid = read_grid(path, form)
    table = Table(grid, form, grid.cells, True, warnings=list(grid.warnings))
    names = _take_header(table) if grid.names is None else grid.names
    if table.cells.empty:
        raise ValueError(f"{grid.path} has no rows.")
    check_shape(grid.path, *table.cells.shape, others=_count_text(table.cells))

    stated = _numbered_if_of_forms(names or [""] * table.cells.shape[1])
    kept = [
        i for i, name in enumerate(stated) if name or names == [] or (table.cells[i] != "").any()
    ]
    labels = pd.Index(
        [" ".join(stated[i].split()) or f"column {i + 1}" for i in kept], dtype=object
    )
    if labels.has_duplicates:
        repeated = listed(labels[labels.duplicated()].unique())
        raise ValueError(f"{grid.path} has more than one column called {repeated}. Rename one.")
    table.cells, table.positions = table.cells[kept].set_axis(labels, axis=1), kept
    table.has_header = bool(names)
    table.unnamed = [label for i, label in zip(kept, labels, strict=True) if names and not names[i]]
    return table


def _count_text(cells: pd.DataFrame) -> int:
    """Count the columns that hold text in a middle row."""
    row = cells.iloc[len(cells) // 2].to_numpy(dtype=object)
    return int((~look_like_amounts(row) & ~is_missing(row)).sum())


def _numbered_if_of_forms(names: Sequence[str]) -> list[str]:
    """REDCap gives some columns of each form the same label."""
    return [
        f"{name} {names[: place + 1].count(name)}"
        if name in OF_EACH_FORM and name in names[:place]
        else name
        for place, name in enumerate(names)
    ]


def _take_header(table: Table) -> list[str] | None:
    """Return the columns' names, if any. Only the rows of data stay in the table."""
    grid, form, names = table.grid, table.form, None
    table.leave_out(grid.cells.index[len(grid.cells) - count_notes(grid.cells) :].tolist(), "notes")
    cells, lines = table.cells, table.cells.index
    lengths = None if grid.lengths is None else pd.Series(grid.lengths, grid.cells.index)[lines]
    if lengths is not None and (first := _header_of_row_names(cells, lengths, grid)) is not None:
        cells.iloc[first], lengths.iloc[first] = ["", *cells.iloc[first, :-1]], cells.shape[1]
        table.note(f"{grid.path}: the header is one name short, as R writes it.")
    header = _header_position(grid._replace(cells=cells), form)
    if header is not None:
        names, table.cells = cells.iloc[header].tolist(), cells.iloc[header + 1 :]
        if header and form.header is None:
            table.note(
                f"{grid.path}: line {lines[header]} is the header. What is above it was skipped."
            )
        if starts_with_units(table.cells):
            table.leave_out(table.cells.index[:1].tolist(), "the units")
        alike = table.cells[table.cells.iloc[:, -1] == names[-1]]
        if not all(map(looks_like_number, filter(None, names))):
            table.leave_out(alike.index[(alike == names).all(axis=1)].tolist(), "repeated headers")
    if lengths is not None:
        rows = table.cells.index if header is None else table.cells.index.insert(0, lines[header])
        _check_lengths(grid.path, cells.loc[rows], lengths[rows].to_numpy())
    return names


def _header_of_row_names(cells: pd.DataFrame, lengths: pd.Series, grid: Grid) -> int | None:
    """Return the position of a header that has no name for a first column of distinct labels."""
    full = (lengths == cells.shape[1]).to_numpy()
    header = int(full.argmax()) - 1
    if header < 0 or cells.shape[1] < 3 or not full[header + 1 :].all():
        return None
    names, labels = cells.iloc[header, :-1], cells.iloc[header + 1 :, 0]
    if lengths.iloc[header] != len(names) or any(map(looks_like_number, names)):
        return None
    whole = matches(labels, "[0-9]+")
    # Between commas, a first column of whole numbers may be a number's part before its decimals.
    counts = whole.all() and (grid.delimiter != "," or len(labels) >= MIN_ROW_NAMES)
    is_text = not look_like_amounts(labels.head(SAMPLED_ROWS).to_numpy(dtype=object)).any()
    has_numbers = look_like_amounts(cells.iloc[header + 1].to_numpy(dtype=object)).any()
    return header if labels.is_unique and (counts or is_text) and has_numbers else None


def _header_position(grid: Grid, form: Format) -> int | None:
    if form.header is None:
        lines = grid.cells.head(SAMPLED_ROWS).to_numpy().tolist() if form.known_name else []
        found = [place for place, line in enumerate(lines) if find_name(str(form.known_name), line)]
        return found[0] if found else find_header(grid)
    if form.header == "none":
        return None
    if form.header not in grid.cells.index:
        raise ValueError(f"{grid.path} has nothing on line {form.header}. {CURE}")
    return grid.cells.index.tolist().index(form.header)


def _check_lengths(path: Path, cells: pd.DataFrame, lengths: np.ndarray) -> None:
    """In a line with too few or too many cells, values may have slid into other columns."""
    filled = (cells != "").to_numpy(dtype=bool)
    used = filled.shape[1] - filled[:, ::-1].argmax(axis=1)  # up to the last cell with content
    wrong = np.flatnonzero((lengths < used[0]) | (used > lengths[0]))
    if len(wrong):
        lines, length = cells.index, lengths[wrong[0]]
        others = (
            f" The count also differs on {lines_named(lines[wrong[1:]].tolist())}."
            if len(wrong) > 1
            else ""
        )
        raise ValueError(
            f"{path}, line {lines[wrong[0]]} has {length} cell{'s' * int(length > 1)}, but line "
            f"{lines[0]} has {lengths[0]}.{others} "
            "Correct or remove it, or set --delimiter or --header."
        )


def _simplified(name: str) -> str:
    return (
        "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split()).lstrip(
            "#"
        )
        or "#"
    )
