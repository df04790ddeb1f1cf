"""Numbers that are read without fault, but are most likely no measurements."""

import re
import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from standda_jax.basics.text import listed
from standda_jax.tables.numbers import is_missing, matches
from standda_jax.tables.table import Table

SAMPLED_ROWS = 1000
COMPACT_DATE = "(?:19|20)[0-9]{2}(?:0[1-9]|1[0-2])(?:0[1-9]|[12][0-9]|3[01])"
# From 1995 to 2050: Unix seconds, milli-, micro- and nanoseconds, and a spreadsheet's days.
TIMES = [(7.9e8 * 1000**power, 2.5e9 * 1000**power) for power in range(4)] + [(34_700, 54_800)]
TIME_NAME = re.compile(r"time|date|datum|zeit|epoch|unix|utc|(\b|_)(ts|day|when|at)(\b|_)", re.I)
ID_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid|key)|idx|unnamed: \d+)|.*[a-z]I[dD]")
# These may also name a measurement, as NO does.
COUNTER_NAME = re.compile(r"(?i)(row|sample|record|case|serial|index)?[\W_]*(no|nr|number|#)?\.?")
SUBJECT_NAME = re.compile(
    r"(?i)(u?subj(ect)?|patient|pat|participant|person)[\W_]*(id|no|nr|num|number)?\.?"
)
MIN_ORDERED_ROWS = 10
# Whole numbers that never repeat, although their usual step is below this share of their count,
# are no sorted measurement: so many values that close together would have ties.
MAX_SERIAL_STEP, MIN_SERIAL_ROWS = 0.1, 20
MIN_RISING_SHARE = 0.9
MAX_TIME_SPAN = 0.1  # of the values' size: five years in seconds, and twelve in days
MAX_LABEL = 60  # letters
SURVEY_CODES, MAX_SURVEY_SHARE = (7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 999), 0.05


def holds_times(name: str, values: np.ndarray) -> bool:
    """Say whether the numbers are in the range of times, and are in order or named as such."""
    known = values[~np.isnan(values)]
    if not len(known) or not any(low <= known.min() and known.max() <= high for low, high in TIMES):
        return False
    steps = np.diff(known)
    is_ordered = len(known) >= MIN_ORDERED_ROWS and (steps >= 0).all() != (steps <= 0).all()
    return bool(TIME_NAME.search(name) or (is_ordered and np.ptp(known) < MAX_TIME_SPAN * known[0]))


def numbers_rows(table: Table, name: str) -> bool:
    """Say whether a column of numbers labels the rows, by its format, name or values."""
    if name in table.grid.index_names:
        return True
    values = table.readings[name].values
    values = values[~np.isnan(values)]
    if name in table.unnamed:  # as pandas writes its index
        return name == table.names[0] and bool((values == values.round()).all())
    if not _are_whole(values):
        return False
    is_distinct = len(values) > 2 and len(np.unique(values)) == len(values)
    counts = COUNTER_NAME.fullmatch(name) and (values[1:] > values[:-1]).all()
    is_labelled = ID_NAME.fullmatch(name) or counts or _is_serial(values)
    return bool(is_labelled and is_distinct)


def numbers_subjects(name: str, values: np.ndarray) -> bool:
    """Say whether whole numbers that repeat stand for subjects, by their name or their runs."""
    values = values[~np.isnan(values)]
    if (values != values.round()).any() or len(values) < MIN_SERIAL_ROWS:
        return False
    count, runs = len(np.unique(values)), (values[1:] != values[:-1]).sum() + 1
    if ID_NAME.fullmatch(name) or SUBJECT_NAME.fullmatch(name):
        return 2 < count < len(values)
    if not MIN_SERIAL_ROWS <= count == runs <= len(values) / 2:
        return False
    # Sorting by a measurement also gives each value one run, but those at its ends are short.
    lengths = np.unique(values, return_counts=True)[1]
    return bool(min(np.median(x) for x in np.array_split(lengths, 5)) >= np.median(lengths) / 2)


def _are_whole(values: np.ndarray) -> bool:
    return bool(((values == values.round()) | np.isnan(values)).all())


def _is_serial(values: np.ndarray) -> bool:
    if len(values) < MIN_SERIAL_ROWS or _share_in_order(values) < 1:
        return False
    return bool(np.median(np.abs(np.diff(values))) <= MAX_SERIAL_STEP * len(values))


def _share_in_order(values: np.ndarray) -> float:
    """Return the share of steps that rise, or of those that fall if that is larger."""
    return max((values[1:] > values[:-1]).mean(), (values[1:] < values[:-1]).mean())


def _may_be_serial(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    is_whole = len(values) >= MIN_SERIAL_ROWS and (values == values.round()).all()
    return bool(is_whole and _share_in_order(values) >= MIN_RISING_SHARE)


def pick_identifier(table: Table, names: Sequence[str]) -> str | None:
    """Pick the column that best tells the rows apart, among those that are not tested."""

    def rank(name: str) -> tuple[bool, ...]:
        is_date = matches(table.cells[name].head(SAMPLED_ROWS), "[0-9]+[-./:][0-9]+.*").all()
        is_time = is_date or holds_times(name, table.readings[name].values)
        is_index = name in table.unnamed and table.readings[name].is_number.all()
        return (
            bool(is_index),
            bool(is_time),
            not (ID_NAME.fullmatch(name) or COUNTER_NAME.fullmatch(name)),
        )

    def is_fit(name: str) -> bool:
        cells, reading = table.cells[name], table.readings[name]
        is_label = numbers_rows(table, name) or holds_times(name, reading.values)
        if reading.is_number.any() and not is_label:
            return False
        return (
            cells.is_unique and not is_missing(cells).any() and cells.str.len().max() <= MAX_LABEL
        )

    return min((x for x in names if x in table.cells and is_fit(x)), key=rank, default=None)


def column_warnings(table: Table, name: str, may_grow: bool) -> Iterator[str]:
    """Warn if a tested column seems to hold no measurements. Those of visits `may_grow`."""
    reading = table.readings[name]
    if not _are_whole(reading.values[:SAMPLED_ROWS]):
        return
    cells = table.cells[name].head(SAMPLED_ROWS)
    absent, kind = is_missing(cells), None
    if len(cells) > 2 and (reading.values[1:] == reading.values[:-1] + 1).all():
        kind = "only counts the rows"
    elif not absent.all() and (matches(cells, COMPACT_DATE) | absent).all():
        kind = "looks like dates"
    elif matches(cells, "0[0-9]+").any() and (matches(cells, "[0-9]+") | absent).all():
        kind = "looks like codes, by its leading zeros"
    elif not may_grow and _may_be_serial(reading.values):
        kind = "runs in order, like a serial number"
    if kind:
        yield (
            f"Column {name!r} {kind}, but is used as a measurement. Pass --id {name!r} or "
            f"--ignore {name!r}."
        )


def code_warnings(table: Table, names: Sequence[str]) -> Iterator[str]:
    """Warn of a survey's codes, which lie too close to its answers for screening."""
    refusals = {name: _survey_codes(table.readings[name].values) for name in names}
    if flags := [f"{name}={code:g}" for name, codes in refusals.items() for code in codes]:
        yield (
            f"{table.path}: {listed(filter(refusals.get, names))} hold numbers such as 7, 9 or 99 "
            "apart from their other answers. Surveys use those for 'refused' and 'do not know', "
            "but here they are tested as readings. If that is what they mean, add: "
            + " ".join(f"--missing-value {shlex.quote(flag)}" for flag in flags)
        )


def _survey_codes(values: np.ndarray) -> list[float]:
    """Find rare codes for "no answer" above a scale of answers that counts up from 0 or 1."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    gaps = np.flatnonzero(np.diff(distinct.clip(-1e9, 1e9)) != 1) + 1
    if not len(gaps) or gaps[0] < 2 or distinct[0] not in (0, 1):
        return []
    codes, is_rare = distinct[gaps[0] :], counts[gaps[0] :].sum() < MAX_SURVEY_SHARE * counts.sum()
    return codes.tolist() if is_rare and np.isin(codes, SURVEY_CODES).all() else []
