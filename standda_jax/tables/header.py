"""The lines around a table's rows: its header, a line of units, and notes below it."""

import re
from collections.abc import Iterable
from itertools import takewhile

import numpy as np
import pandas as pd

from standda_jax.tables.formats.grid import Grid, sampled_rows
from standda_jax.tables.numbers import MISSING, TRUTHS, look_like_amounts, looks_like_number

CURE = "Give the header's line as --header N, or say --header none."
MAX_NOTES = 50
_BASE = "[kcmnµμuhMG]?(g|l|L|m|s|S|V|A|W|Wh|J|Pa|Hz|N|mol|M|bar|cal|B|Bq|Sv|U)[23²³]?"
_WORDS = "ppm|ppb|ntu|fnu|psi|rpm|bpm|mmhg|db|lx|lux|deg ?[cf]?|sec|min|h|hr?s?|d|days?|y|yr|years?"
UNIT = re.compile(
    rf".*[/%‰°$€£²³].*|[(\[].*[)\]]|[-KCF]|{_BASE}"
    rf"|(?i:{_WORDS}|usd|eur|gbp|pcs|count|units?|ph|ft|in|lbs?|mph|t|ha|iu|au|a\.u\.|kn)"
)
NOTE = re.compile(r"[*#†‡(¹²³`].*|.*[^\W\d].*[ :].*|.* .*[^\W\d].*", re.DOTALL)


def find_header(grid: Grid) -> int | None:
    """Find the header among the grid's rows: it has words where later rows have numbers."""
    sample = grid.cells.head(sampled_rows(grid.cells.shape[1])).to_numpy(dtype=object)
    lines = grid.cells.index
    number = _amounts(sample)
    missing = np.vectorize(lambda cell: cell.lower() in MISSING)(sample)
    late = slice(len(sample) // 2, None)
    numeric = number[late].any(axis=0) & (number[late].sum(0) >= (~missing[late]).sum(0) / 2)
    if not numeric.any():
        return 0

    sample, number, missing = sample[:, numeric], number[:, numeric], missing[:, numeric]
    # "Na" may be sodium, so a missing value counts as a word in a line with others.
    word = ~number & (sample != "") & (~number & ~missing).any(axis=1, keepdims=True)
    complete = number.all(axis=1)
    above = int(complete.argmax() if complete.any() else number.sum(axis=1).argmax())
    for names in (word.all(axis=1), (word.mean(axis=1) >= 0.5) & ~number.any(axis=1)):
        found = np.flatnonzero(names[:above])
        units = [_share_of_units(line) for line in sample[found[-2:]]]
        if len(found) > 1 and units[1] >= 0.5 and units[1] > units[0]:
            return int(found[-2])
        if len(found) > 1:
            either = " or ".join(map(str, lines[found[-2:]]))
            raise ValueError(f"{grid.path}: the header may be line {either}. {CURE}")
        if len(found):
            return int(found[0])

    if word[0].any() or (sample[0] == "").all() or _counts_upward(sample, number):
        raise ValueError(f"{grid.path}: line {lines[0]} may be a header, a title or data. {CURE}")
    return None


def _amounts(sample: np.ndarray) -> np.ndarray:
    """Say which cells hold numbers. A name such as 400nm does only above others of its kind."""
    plain, amounts = np.vectorize(looks_like_number)(sample), look_like_amounts(sample)
    truths = np.isin(np.char.lower(sample.astype(str)), list(TRUTHS))
    late = slice(len(sample) // 2, None)
    return plain | truths | (amounts & (amounts & ~plain)[late].any(axis=0))


def _share_of_units(cells: Iterable[str]) -> float:
    filled = [cell for cell in cells if cell == "-" or cell.lower() not in MISSING]
    if set(filled) <= {"-"}:
        return 0.0
    return sum(UNIT.fullmatch(cell) is not None for cell in filled) / len(filled)


def starts_with_units(rows: pd.DataFrame) -> bool:
    """Say whether the first row has units wherever the later ones have numbers."""
    sample = rows.head(sampled_rows(rows.shape[1])).to_numpy(dtype=object)
    if len(sample) < 2:
        return False
    number = _amounts(sample)
    numeric = number[1:].mean(axis=0) >= 0.5
    if all(
        re.fullmatch(r"[-\u2013\u2014=]*", cell) for cell in sample[0]
    ):  # no unit at all, or a rule
        return True
    # A ratio's unit is 1.
    return (
        not (number[0] & (sample[0] != "1"))[numeric].any()
        and _share_of_units(sample[0, numeric]) >= 0.5
    )


def count_notes(rows: pd.DataFrame) -> int:
    """Return how many of the last rows are sentences, and no data."""
    sample = rows.tail(sampled_rows(rows.shape[1])).to_numpy(dtype=object)
    if len(sample) < 2:
        return 0
    number, filled = _amounts(sample), sample != ""
    numeric = number.sum(axis=0) > number.any(axis=1).sum() / 2
    after_gap = np.diff(rows.index[-len(sample) :], prepend=0) > 1

    def is_note(row: int) -> bool:
        cells, numbers = filled[row].sum(), number[row, numeric].sum()
        starts_among_numbers = filled[row, 0] and numeric[0] and not number[row, 0]
        # A comma in a sentence may put a year among the numbers.
        has_year = starts_among_numbers and numbers == 1 and cells < numeric.sum() - 1
        reads_so = NOTE.fullmatch(sample[row, filled[row].argmax()]) or (
            after_gap[row] and cells == 1
        )
        is_short = cells < len(numeric) or starts_among_numbers
        return bool(reads_so and is_short and (not numbers or has_year))

    last = range(len(sample) - 1, 0, -1)[: MAX_NOTES if numeric.any() else 0]
    return len(list(takewhile(is_note, last)))


def _counts_upward(sample: np.ndarray, number: np.ndarray) -> bool:
    """Say whether the first row, unlike the others, looks like 0, 1, 2, or years or wavelengths."""
    if sample.shape[1] < 2 or len(sample) < 2:
        return False
    whole = np.vectorize(str.isdecimal)(sample) & number
    steps = np.diff(np.where(whole, sample, "nan").astype(float), axis=1)
    rises = np.asarray((steps > 0).all(axis=1))
    even: np.ndarray = rises & (steps == steps[:, :1]).all(axis=1)
    others_are_whole = whole[1:].all(axis=1).mean() > 0.5
    if others_are_whole:
        return bool(even[0] and sample.shape[1] > 2 and even[1:].mean() < 0.05)
    return bool(rises[0])
