"""Cells as numbers, with either decimal mark."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from standda_jax.basics.precision import LARGEST_VALUE

Cells = Any  # text, in a Series or in an Arrow array

MISSING = ("", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", ".")
TRUTHS = {"true": 1.0, "wahr": 1.0, "vrai": 1.0, "false": 0.0, "falsch": 0.0, "faux": 0.0}
SIGN = "[-+\u2212]?"
SPACERS = " \u00a0\u202f\u2009'\u2019"  # between thousands
OTHER_MARK = {".": ",", ",": "."}
# Such as 1,234: a little over one, or over a thousand.
EITHER_WAY = f"{SIGN}[1-9][0-9]{{0,2}}[.,][0-9]{{3}}"
CURRENCY = r"[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|JPY|CAD|AUD|kr\.?"
SPACE = "[ \u00a0\u202f]*"
# A sign may stand on either side of a currency, and accountants write it as brackets.
WITH_UNIT = (
    rf"^(?P<open>\(?)(?P<sign>{SIGN})(?P<before>{CURRENCY}|){SPACE}"
    rf"(?P<number>{SIGN}[0-9.,](?:[0-9.,{SPACERS}]*[0-9])?(?:[eE][-+]?[0-9]+)?){SPACE}"
    r"(?P<after>[\pL%‰°\p{Sc}][\pL%‰°/²³·^.]{0,10}[23]?|)(?P<close>\)?)$"
)
# Arrow compiles a pattern at every call, and all of Unicode's letters take it 10 ms. This one is
# quick, and lets more through.
MAYBE_WITH_UNIT = WITH_UNIT.replace(r"\pL", r"a-zA-Z\x{80}-\x{10FFFF}")
LIMIT_MARK = f"^(?:[<>]=?|[\u2264\u2265\uff1c\uff1e]){SPACE}"  # as in <0.05
MAX_AMOUNT = 100  # bytes. Cut at a wrong delimiter, a whole line may look like one.
MANY_COLUMNS = 100
PLAIN = r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?"
MAX_UNITS = 3  # With more, the cells are codes such as 12A and 12B.


def _plain(mark: str) -> str:
    return f"{SIGN}(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"


def _grouped(mark: str) -> str:
    return f"{SIGN}[1-9][0-9]{{0,2}}(?:[{OTHER_MARK[mark]}{SPACERS}][0-9]{{3}})+(?:[{mark}][0-9]+)?"


_ANY_NUMBER = re.compile("|".join(form(mark) for form in (_plain, _grouped) for mark in ".,"))


def looks_like_number(cell: str) -> bool:
    """Say whether a cell is a number, with either decimal mark."""
    return _ANY_NUMBER.fullmatch(cell) is not None


def look_like_amounts(cells: np.ndarray) -> np.ndarray:
    """Say which of these strings are numbers, perhaps with a currency or a unit."""
    text = pa.array(cells.ravel(), pa.string())
    found = matches(text, _ANY_NUMBER.pattern)
    is_short = np.asarray(pc.binary_length(text)) <= MAX_AMOUNT
    if (unsure := ~found & is_short & matches(text, MAYBE_WITH_UNIT)).any():
        found[unsure] = matches(_without_units(text.filter(unsure))[0], _ANY_NUMBER.pattern)
    return found.reshape(cells.shape)


# Here and below, Arrow's own functions: pandas' take a millisecond a call, for each column.
def is_missing(cells: Cells, codes: Sequence[str] = ()) -> np.ndarray:
    """Say which cells say that there is no value."""
    known = [*MISSING, *(code.strip().lower() for code in codes)]
    return np.asarray(pc.is_in(pc.utf8_lower(pa.array(cells)), pa.array(known)))


def matches(cells: Cells, pattern: str) -> np.ndarray:
    """Say which cells are, as a whole, what `pattern` describes."""
    return np.asarray(pc.match_substring_regex(pa.array(cells), f"^(?:{pattern})$"))


def _without_units(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return the cells' numbers, and their units. A cell that is no amount becomes empty."""
    parts = pc.extract_regex(cells, WITH_UNIT)
    part = {x.name: pc.struct_field(parts, x.name).cast(pa.string()) for x in parts.type}
    sign = pc.if_else(pc.equal(part["open"], "("), "-", part["sign"])
    numbers = pc.binary_join_element_wise(sign, part["number"], "")
    closed = pc.equal(pc.utf8_length(part["open"]), pc.utf8_length(part["close"]))
    units = pc.binary_join_element_wise(part["before"], part["after"], "").fill_null("")
    return pc.if_else(closed, numbers, "").fill_null(""), np.asarray(units, dtype=object)


class Reading(NamedTuple):
    """A column as numbers. Each mask is over its rows."""

    values: np.ndarray  # NaN where there is no number
    is_number: np.ndarray
    is_text: np.ndarray  # neither a number nor a missing value
    doubts: dict[str, np.ndarray]  # numbers that cannot be read for sure, by the cause
    units: list[str]  # that stood beside the numbers; "" for none
    has_limits: bool  # whether readings such as <0.05 were read as their limits


EITHER_MARK = "may have decimals or thousands. Say --decimal point or --decimal comma."
WRONG_FLAG = "has another decimal mark than --decimal. Leave that flag out, or give the other mark."
TOO_LARGE = "is infinite, or too large for a measurement."


class _Spelling:
    """A column's distinct cells of text, and how each can be read."""

    def __init__(self, cells: pd.Series, codes: Sequence[str]) -> None:
        self.places, values = cells.factorize()
        self.distinct = pa.array(values, pa.string())
        self.missing = is_missing(self.distinct, codes)
        self.units = np.full(len(values), "", dtype=object)
        if (
            wide := matches(self.distinct, "[\uff0b-\uff19]+")
        ).any():  # as East Asian keyboards type
            self.distinct = pc.if_else(
                wide, pc.utf8_normalize(self.distinct, "NFKC"), self.distinct
            )
        others = ~self.missing & ~matches(self.distinct, _ANY_NUMBER.pattern)
        self.has_limits = False
        if others.any():
            self._read_others(self._read_limits(others))
        self.grouped = {x: matches(self.distinct, _grouped(x)) & ~self.missing for x in ".,"}
        plain = {x: matches(self.distinct, _plain(x)) & ~self.missing for x in ".,"}
        self.valid = {mark: plain[mark] | self.grouped[mark] for mark in ".,"}
        self.is_number = self.valid["."] | self.valid[","]

    def _read_limits(self, others: np.ndarray) -> np.ndarray:
        """Read <0.05 as 0.05, unless the column names classes such as <18 and 18-65.

        Returns the cells that are still no plain numbers.
        """
        bare = pc.replace_substring_regex(self.distinct, LIMIT_MARK, "")
        limits = matches(self.distinct, f"{LIMIT_MARK[1:]}.*") & ~self.missing
        if limits.any():
            amounts = look_like_amounts(np.asarray(bare, dtype=object)) & ~self.missing
            self.has_limits = bool((amounts & limits).any() and (amounts & ~limits).any())
        if not self.has_limits:
            return others
        self.distinct = pc.if_else(amounts & limits, bare, self.distinct)
        return others & ~matches(self.distinct, _ANY_NUMBER.pattern)

    def _read_others(self, others: np.ndarray) -> None:
        """Read TRUE and FALSE, or numbers with a unit, where most of the column is such."""
        counts = np.bincount(self.places, minlength=len(others))
        half = counts[~self.missing].sum() / 2
        lower = pc.utf8_lower(self.distinct)
        truths = np.asarray(pc.is_in(lower, pa.array(TRUTHS)))
        if counts[truths].sum() > half:
            digits = pa.array([f"{value:g}" for value in TRUTHS.values()])
            found = digits.take(pc.index_in(lower, pa.array(TRUTHS)))
            self.distinct = pc.if_else(truths, found, self.distinct)
            return
        numbers, units = _without_units(self.distinct)
        amounts = others & matches(numbers, _ANY_NUMBER.pattern)
        kinds = set(units[amounts])
        if kinds == {""} or (counts[amounts].sum() > half and len(kinds) <= MAX_UNITS):
            self.distinct = pc.if_else(amounts, numbers, self.distinct)
            self.units = np.where(amounts, units, "")

    def proof_of(self, mark: str) -> np.ndarray:
        """Return the cells that are numbers with this decimal mark alone."""
        return self.valid[mark] & ~self.valid[OTHER_MARK[mark]]

    def decimal_mark(self, usual: set[str]) -> tuple[str, np.ndarray]:
        """Return the column's mark, or else the file's; and the cells that stay in doubt.

        Thousands are read only where a cell proves them.
        """
        counts = {mark: self.proof_of(mark)[self.places].sum() for mark in ".,"}
        marks = {max(counts, key=counts.__getitem__)} if any(counts.values()) else usual
        mark = min(marks, default=".")
        doubtful = matches(self.distinct, EITHER_WAY) & self.is_number
        if len(marks) == 1:
            proves_thousands = (self.grouped[mark] & self.proof_of(mark)).any()
            doubtful &= self.grouped[mark] & (not proves_thousands)
        return mark, doubtful

    def read(self, decimal: str | None, usual: set[str]) -> Reading:
        mark, doubtful = (decimal, self.is_number & False) if decimal else self.decimal_mark(usual)
        cells = pc.if_else(self.valid[mark], self.distinct, "nan")
        if self.grouped[mark].any():
            cells = pc.replace_substring_regex(cells, f"[{OTHER_MARK[mark]}{SPACERS}]", "")
        cells = pc.replace_substring(pc.replace_substring(cells, mark, "."), "\u2212", "-")
        values = _as_floats(pc.ascii_ltrim(cells, "+"))
        other_mark = (
            WRONG_FLAG if decimal else "has another decimal mark than others in its column."
        )
        doubts = {EITHER_MARK: doubtful, other_mark: self.proof_of(OTHER_MARK[mark])}
        at = self.places
        return Reading(
            values[at],
            self.is_number[at],
            ~(self.is_number | self.missing)[at],
            {cause: cells[at] for cause, cells in doubts.items() if cells.any()},
            # A zero is the same in every unit, and often written without one.
            list(dict.fromkeys(self.units[self.is_number & (values != 0)])),
            self.has_limits,
        )


def _as_floats(cells: Cells) -> np.ndarray:
    # Arrow rounds correctly. pandas' own parser can be off in the last digit.
    return np.array(pa.array(cells).cast(pa.float64()))


def read_columns(
    cells: pd.DataFrame,
    typed: pd.DataFrame | None,
    decimal: str | None,
    point_is_usual: bool,
    codes: Mapping[str, Sequence[str]],
) -> dict[str, Reading]:
    """Read each column's numbers. `typed` cells have no spelling, and `codes` mean "missing"."""
    names, has_point = list(map(str, cells.columns)), False
    readings: dict[str, Reading] = {}
    if len(names) > MANY_COLUMNS and decimal != "," and not any(codes.values()):
        readings, has_point = _read_plain_columns(cells, typed)
        cells = cells[[name for name in names if name not in readings]]
    known = {} if typed is None else {x: typed[x].to_numpy() & (cells[x] != "") for x in cells}
    spellings = {
        str(name): _Spelling(column.mask(known[name], "") if known else column, codes[str(name)])
        for name, column in cells.items()
    }
    numeric = [x for x in spellings.values() if x.is_number.sum() >= (~x.missing).sum() / 2]
    proven = {mark for mark in ".," for spelling in numeric if spelling.proof_of(mark).any()}
    proven |= {"."} if has_point else set()
    usual = proven or ({"."} if point_is_usual else set())

    for name, spelling in spellings.items():
        reading = spelling.read(decimal, usual)
        if known and (stored := np.asarray(known[name], dtype=bool)).any():
            reading.values[stored] = _as_floats(cells[name][stored])
            reading.is_number[stored] = ~np.isnan(reading.values[stored])
        plain = (x for x in codes[name] if re.fullmatch(_plain(".,"), x) and x.isascii())
        absent = np.isin(reading.values, [float(x.replace(",", ".")) for x in plain])
        reading.values[absent], reading.is_number[absent] = np.nan, False
        if (huge := np.abs(reading.values) > LARGEST_VALUE).any():
            reading.doubts[TOO_LARGE] = huge
        readings[name] = reading
    return {name: readings[name] for name in names}


def _read_plain_columns(
    cells: pd.DataFrame, typed: pd.DataFrame | None
) -> tuple[dict[str, Reading], bool]:
    """Read all at once the columns whose numbers leave no doubt. Say if one proves the point.

    One by one, each of thousands of columns would take a millisecond.
    """
    columns = (
        pa.chunked_array(pa.array(x.array)).cast(pa.large_string()) for _, x in cells.items()
    )
    text = pa.chunked_array([x for own in columns for x in own.chunks], pa.large_string())
    text, shape = text.combine_chunks(), cells.shape[::-1]
    is_number = ~is_missing(text)
    is_plain = ~is_number if typed is None else ~is_number | typed.to_numpy(bool).T.ravel()
    proves, is_open = np.zeros((2, len(text)), bool)
    if not is_plain.all():
        spelt = text.filter(unread := ~is_plain)
        is_open[unread] = matches(spelt, EITHER_WAY)
        proves[unread] = np.asarray(pc.match_substring(spelt, ".")) & ~is_open[unread]
        is_plain[unread] = matches(spelt, PLAIN)
    values = _as_floats(pc.if_else(is_plain & is_number, text, "nan")).reshape(shape)
    has_proof: Any = proves.reshape(shape).any(axis=1)
    is_sure: Any = is_plain.reshape(shape).all(axis=1) & (
        has_proof | ~is_open.reshape(shape).any(axis=1)
    )
    is_sure &= ~(np.abs(values) > LARGEST_VALUE).any(axis=1)
    has_size: Any = (np.nan_to_num(values) != 0).any(axis=1) & (typed is None)
    readings = {
        str(name): Reading(
            own, ~np.isnan(own), np.zeros(len(own), bool), {}, [""] * int(sized), False
        )
        for name, own, sized, sure in zip(cells, values, has_size, is_sure, strict=True)
        if sure
    }
    return readings, bool((has_proof & is_sure).any())
