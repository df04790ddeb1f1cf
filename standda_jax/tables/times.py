"""The times of visits as numbers, however a table spells them."""

import datetime
import re
import warnings
from collections.abc import Hashable
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd

from standda_jax.basics.precision import LARGEST_VALUE
from standda_jax.basics.text import listed
from standda_jax.tables.categories import as_categories, category_keys
from standda_jax.tables.numbers import MISSING

DAY = pd.Timedelta(days=1)
ISO_DATE = re.compile(r"\d{4}-\d\d?(-\d\d?([T ].+)?)?|\d{4}([/.])\d\d?\3\d\d?( .+)?")
SHORT_DATE = re.compile(r"(\d\d?)([-./])(\d\d?)\2(\d{4}|\d\d)(,? .+)?")
NAMED_MONTH = re.compile(
    r"(?i)(\d\d?[-. /]*)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-. /,]*\d.*"
)
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")
NUMBERED = re.compile(r"(\D*?)[\s_]*(-?\d+(?:[.,]\d+)?)[\s_]*(\D*)")
ARM = re.compile(r"(_arm_\d+| \(arm \d+.*\))$")  # as REDCap ends an event's name
DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
BEFORE_THE_FIRST = {"screening": 2, "baseline": 1}  # steps
CURE = "Give a column of numbers or of dates such as 2024-12-31, or an ordered category."


def as_times(
    column: pd.Series, subjects: np.ndarray, name: Hashable
) -> tuple[np.ndarray, list[str]]:
    """Return each row's time, or NaN; and the names in order, if only the rows' order showed it.

    Dates and durations count in days.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return np.where(column.isna(), np.nan, column.cat.codes), []
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    column = column.infer_objects()
    if column.dtype.kind in "biuf":
        times = column.to_numpy(float, na_value=np.nan)
        if (np.abs(times) > LARGEST_VALUE).any():
            raise ValueError(f"{name!r} has infinite or huge times. Make them missing.")
        return times, []
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(float, na_value=np.nan) / DAY.total_seconds(), []
    if column.dtype.kind == "M":
        return _in_days(column), []
    return _from_text(as_categories(column), subjects, name)


def is_date(text: str) -> bool:
    """Say whether a text is spelt as dates are."""
    return any(pattern.fullmatch(text) for pattern in (ISO_DATE, SHORT_DATE, NAMED_MONTH))


def _from_text(
    cells: np.ndarray, subjects: np.ndarray, name: Hashable
) -> tuple[np.ndarray, list[str]]:
    codes, _ = category_keys(cells)
    spellings = cells[np.unique(codes, return_index=True)[1]]
    is_known = np.array([x.lower() not in MISSING for x in spellings], bool)
    codes = np.where(is_known, is_known.cumsum() - 1, -1)[codes]
    texts = spellings[is_known].tolist()
    steps = _steps_between(codes, subjects)
    for read in (_dates(texts, steps, name), _numbered(texts)):
        if read is not None:
            return np.append(read, np.nan)[codes], []
    order = _order_of_rows(texts, steps, name)
    return np.append(np.argsort(order), np.nan)[codes], [texts[x] for x in order]


def _steps_between(codes: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """List each pair of different times that follow one another in some subject's rows."""
    order = np.argsort(subjects, kind="stable")
    order = order[codes[order] >= 0]
    pairs = pd.DataFrame({"from": codes[order[:-1]], "to": codes[order[1:]]})
    is_step = (np.diff(subjects[order]) == 0) & (np.diff(codes[order]) != 0)
    return pairs[is_step].drop_duplicates().to_numpy()


def _in_days(dates: pd.Series) -> np.ndarray:
    moments = pd.to_datetime(dates, utc=True).dt.as_unit("us")
    return ((moments - pd.Timestamp(0, unit="us", tz="UTC")) / DAY).to_numpy(float, na_value=np.nan)


def _dates(texts: list[str], steps: np.ndarray, name: Hashable) -> np.ndarray | None:
    """Return None unless most of the texts are dates."""
    if all(map(CLOCK.fullmatch, texts)):
        parts = ([*map(float, text.split(":")), 0.0][:3] for text in texts)
        return np.array([(hours + (minutes + x / 60) / 60) / 24 for hours, minutes, x in parts])
    if np.mean(are_dates := list(map(is_date, texts))) <= 0.5:
        return None
    may_be_date = np.logical_or(are_dates, [bool(re.fullmatch(r"\d{4}", x)) for x in texts])
    readings = [np.where(may_be_date, _parsed(texts, x), np.nan) for x in (True, False)]
    if not (whole := [x for x in readings if not np.isnan(x).any()]):
        wrong = np.isnan(min(readings, key=lambda x: np.isnan(x).sum()))
        raise ValueError(
            f"{name!r} holds dates, but also {listed(np.array(texts, object)[wrong])}. Correct "
            "that, or make it missing."
        )
    if len(whole) == 1 or (whole[0] == whole[1]).all() or all("." in x[:3] for x in texts):
        return whole[0]
    if len(rising := [x for x in whole if (x[steps[:, 1]] > x[steps[:, 0]]).all()]) == 1:
        return rising[0]
    example = texts[int((whole[0] != whole[1]).argmax())]
    raise ValueError(
        f"The dates of {name!r}, such as {example!r}, may have the day or the month first. Write "
        "them as in 2024-12-31."
    )


def _parsed(texts: list[str], day_first: bool) -> np.ndarray:
    """pandas takes `dayfirst` as a mere hint, so the year is put in front for it."""

    def in_order(text: str) -> str:
        if not (found := SHORT_DATE.fullmatch(text)):
            return re.sub(r"(?i)^(\d\d?[a-z]{3}\d+):", r"\1 ", text)  # as SAS adds the hour
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        year = found[4] if len(found[4]) == 4 else datetime.datetime.strptime(found[4], "%y").year
        return f"{year}-{month:0>2}-{day:0>2}{found[5] or ''}" if int(month) <= 12 else ""

    spelt = pd.Series(map(in_order, texts), dtype=object)
    days = _in_days(pd.to_datetime(spelt, format="ISO8601", errors="coerce", utc=True)).copy()
    with warnings.catch_warnings(action="ignore"):  # of a time zone's name that it does not know
        rest = pd.to_datetime(spelt[np.isnan(days)], format="mixed", errors="coerce", utc=True)
    days[np.isnan(days)] = _in_days(rest)
    return days


def _numbered(texts: list[str]) -> np.ndarray | None:
    """Read names such as "V2", or "Baseline", "Week 2" and "3 months"."""
    names = [ARM.sub("", text.casefold()) for text in texts]
    found = [NUMBERED.fullmatch(name) for name in names if name not in BEFORE_THE_FIRST]
    if not found or not all(found):
        return None
    stems = [f"{x[1]}{x[3]}".strip().removesuffix("s") for x in filter(None, found)]
    numbers = np.array([float(x[2].replace(",", ".")) for x in filter(None, found)])
    if set(stems) <= set(DAYS_IN):
        numbers *= [DAYS_IN[stem] for stem in stems]
    elif len(set(stems)) > 1:
        return None
    elif stems[0].endswith("-") or all(x[1] and x[2][0] == "-" for x in filter(None, found)):
        numbers = np.abs(numbers)  # as in "visit-2"
    step = numbers.min() if numbers.min() > 0 else np.diff(np.unique(numbers)).min(initial=1.0)
    later = iter(numbers)
    return np.array(
        [
            numbers.min() - step * BEFORE_THE_FIRST[x] if x in BEFORE_THE_FIRST else next(later)
            for x in names
        ]
    )


def _order_of_rows(texts: list[str], steps: np.ndarray, name: Hashable) -> list[int]:
    """Order the names as all subjects' rows do, unless a program has sorted those."""
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(len(texts)), ()))
    for earlier, later in steps.tolist():
        sorter.add(later, earlier)
    try:
        order = list(sorter.static_order())
    except CycleError:
        cause = "the subjects' rows have them in different orders"
    else:
        if len(steps) < 2 or any(texts[x].casefold() > texts[y].casefold() for x, y in steps):
            return order
        cause = "the rows have them in the order of the alphabet"
    raise ValueError(f"{name!r} holds names without an order: {listed(texts)}; {cause}. {CURE}")
