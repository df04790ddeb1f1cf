"""Cells as numbers, with either decimal mark."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

Cells = Any  # text, in a Series or in an Arrow array

MISSING = ("", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", ".")
MAX_SHOWN = 40  # letters of a cell
SIGN = "[-+\u2212]?"
SPACERS = " \u00a0\u202f\u2009'\u2019"  # between thousands
OTHER_MARK = {".": ",", ",": "."}
# Such as 1,234: a little over one, or over a thousand.
EITHER_WAY = f"{SIGN}[1-9][0-9]{{0,2}}[.,][0-9]{{3}}"


def _plain(mark: str) -> str:
    return f"{SIGN}(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"


def _grouped(mark: str) -> str:
    return f"{SIGN}[1-9][0-9]{{0,2}}(?:[{OTHER_MARK[mark]}{SPACERS}][0-9]{{3}})+(?:[{mark}][0-9]+)?"


_ANY_NUMBER = re.compile("|".join(form(mark) for form in (_plain, _grouped) for mark in ".,"))


def looks_like_number(cell: str) -> bool:
    """With either decimal mark."""
    return _ANY_NUMBER.fullmatch(cell) is not None


# Here and below, Arrow's own functions: pandas' take a millisecond a call, for each column.
def is_missing(cells: Cells) -> np.ndarray:
    """Which cells say that there is no value."""
    return np.asarray(pc.is_in(pc.ascii_lower(pa.array(cells)), pa.array(MISSING)))


def matches(cells: Cells, pattern: str) -> np.ndarray:
    """Which cells are, as a whole, what `pattern` describes."""
    return np.asarray(pc.match_substring_regex(pa.array(cells), f"^(?:{pattern})$"))


class _Column(NamedTuple):
    """A column's distinct cells, and how each can be read."""

    codes: np.ndarray
    distinct: pa.Array
    valid: dict[str, np.ndarray]  # with each decimal mark
    grouped: dict[str, np.ndarray]
    either_way: np.ndarray
    place: Callable[[int], str]  # of a row, for a message

    @classmethod
    def of(cls, cells: pd.Series, place: Callable[[int], str]) -> "_Column":
        codes, values = cells.factorize()
        distinct = pa.array(values)
        grouped = {mark: matches(distinct, _grouped(mark)) for mark in ".,"}
        valid = {mark: matches(distinct, _plain(mark)) | grouped[mark] for mark in ".,"}
        return cls(codes, distinct, valid, grouped, matches(distinct, EITHER_WAY), place)

    def proof_of(self, mark: str) -> np.ndarray:
        """The cells that are numbers with this decimal mark alone."""
        return self.valid[mark] & ~self.valid[OTHER_MARK[mark]]

    def refuse(self, chosen: np.ndarray, problem: str) -> None:
        """Raise for the first row whose cell is among the `chosen` distinct ones."""
        if chosen.any():
            row = int(chosen[self.codes].argmax())
            cell = self.distinct[self.codes[row]].as_py()
            shown = cell if len(cell) <= MAX_SHOWN else f"{cell[:MAX_SHOWN]}..."
            raise ValueError(f"{self.place(row)}: {shown!r} {problem}")

    def decimal_mark(self, usual: set[str]) -> str:
        """Its own, or else the file's. Thousands are read only where a cell proves them."""
        counts = {mark: self.proof_of(mark)[self.codes].sum() for mark in ".,"}
        marks = {max(counts, key=counts.__getitem__)} if any(counts.values()) else usual
        mark, doubtful = min(marks, default="."), self.either_way
        if len(marks) == 1:
            proves_thousands = (self.grouped[mark] & self.proof_of(mark)).any()
            doubtful = doubtful & self.grouped[mark] & (not proves_thousands)
        self.refuse(
            doubtful, "may have decimals or thousands. Say --decimal point or --decimal comma."
        )
        return mark


def to_numbers(
    cells: pd.DataFrame, decimal: str | None, point_is_usual: bool, place: Callable[..., str]
) -> np.ndarray:
    """Floats, with NaN for missing values. `place` takes a column's name and a row's position."""
    columns = {name: _Column.of(column, partial(place, name)) for name, column in cells.items()}
    proven = {mark for mark in ".," for column in columns.values() if column.proof_of(mark).any()}
    usual = proven or ({"."} if point_is_usual else set())
    values = np.empty(cells.shape)
    for index, (name, column) in enumerate(columns.items()):
        column.refuse(
            ~(column.valid["."] | column.valid[","] | is_missing(column.distinct)),
            f"is not a number. Correct it, leave the column out with --ignore {name!r}, or carry "
            f"it through with --id {name!r}.",
        )
        mark = decimal or column.decimal_mark(usual)
        column.refuse(
            column.proof_of(OTHER_MARK[mark]),
            f"has another decimal mark than {'--decimal' if decimal else 'others in its column'}.",
        )
        numbers = _convert(column, mark)
        column.refuse(np.isinf(numbers), "is too large for a number.")
        values[:, index] = numbers[column.codes]
    return values


def _convert(column: _Column, mark: str) -> np.ndarray:
    cells = pc.if_else(column.valid[mark], column.distinct, "nan")
    if column.grouped[mark].any():
        cells = pc.replace_substring_regex(cells, f"[{OTHER_MARK[mark]}{SPACERS}]", "")
    cells = pc.replace_substring(pc.replace_substring(cells, mark, "."), "\u2212", "-")
    # Arrow rounds correctly. pandas' own parser can be off in the last digit.
    return np.asarray(pc.ascii_ltrim(cells, "+").cast(pa.float64()))
