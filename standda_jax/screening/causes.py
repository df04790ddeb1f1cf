"""What would explain values that lie apart: a code, a wrong sign, or another unit.

Real columns have second clusters, so values that nothing explains are not taken for faults.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

FITTING = 0.9  # of a group, that a change must put among the other values
MIN_CODE_SHARE = 0.1  # of a group
MIN_FOR_NAMED_UNITS = 5  # Some factor or other fits any few values.
ONE_SIGN = 0.8  # the mean sign of a column that can have another unit
SPLITS = 3  # how often a group is cut at its widest gap, in search of several causes
FAR_CODE = 10.0  # A repeated value so many times the others' range away is a code, whatever it is.
# Nines that may end in 6, 7 or 8, other digits three times or more, and what computers leave.
CODE = re.compile(r"-?(9+[6-9](\.9+)?|9\.9+|([1-8])\3\3+|32767|32768|65535)|0|-[1-9]|-?(77|88)")


class Unit(NamedTuple):
    """Another unit than the column's."""

    factor: float
    offset: float = 0.0
    example: str = ""  # names the wrong unit, and then the right one

    def converted(self, values: np.ndarray) -> np.ndarray:
        """Bring values into the column's unit."""
        with np.errstate(over="ignore"):
            return (values - self.offset) / self.factor


def _both_ways(factor: float, small: str, large: str, offset: float = 0.0) -> list[Unit]:
    return [
        Unit(factor, offset, f"{small} for {large}"),
        Unit(1 / factor, -offset / factor, f"{large} for {small}"),
    ]


POWERS = [Unit(10.0**power) for power in (1, -1, 2, -2, 3, -3, 4, -4, 6, -6)]
# A report's pickle holds places in this list, so new units go to its end.
UNITS = [
    *POWERS,
    *_both_ways(2.20462, "pounds", "kilograms"),
    *_both_ways(2.54, "centimetres", "inches"),
    *_both_ways(3.28084, "feet", "metres"),
    *_both_ways(4.184, "kilojoules", "kilocalories"),
    *_both_ways(12, "months", "years"),
    *_both_ways(60, "seconds", "minutes"),
    *_both_ways(1.8, "degrees Fahrenheit", "Celsius", 32),
]


class Cause(NamedTuple):
    """Why some of a column's values lie apart."""

    reason: str  # "apart", if nothing explains it
    places: np.ndarray  # among those that lie apart
    expected: np.ndarray | float = np.nan
    detail: float = np.nan


def causes_of(apart: np.ndarray, rest: np.ndarray) -> Iterator[Cause]:
    """Explain the values that lie `apart` at one end. The `rest` is in rising order."""
    is_code = np.isin(apart, _codes_among(apart, rest))
    if is_code.any():
        yield Cause("code", np.flatnonzero(is_code))
    if len(others := np.flatnonzero(~is_code)):
        yield from _explained(apart, others[np.argsort(apart[others])], rest, SPLITS)


def is_like_code(value: float) -> bool:
    """Say whether a value is spelt like a code."""
    return CODE.fullmatch(f"{value:.7g}") is not None


def is_long_code(value: float) -> bool:
    """Say the same of a value that few measurements would hit."""
    return abs(value) >= 99 and is_like_code(value)


def _codes_among(apart: np.ndarray, rest: np.ndarray) -> list[float]:
    distinct, copies = np.unique(apart, return_counts=True)
    is_common = copies >= MIN_CODE_SHARE * len(apart)
    codes = [
        value
        for value, count in zip(distinct[is_common], copies[is_common], strict=True)
        if is_like_code(value)
        and (count > 1 or value == 0 or len(f"{value:g}") > 2)
        # Wrong signs would give a value about as often as its twin occurs.
        and (value >= 0 or count / len(apart) > 2 * (rest == -value).mean())
    ]
    # Among other negative values, -1 is just one more, and so is 98 among degrees Fahrenheit.
    others = np.setdiff1d(distinct, codes)
    return [
        x for x in codes if not (np.abs(others - x) < (10 if -10 < x < 0 else 0.02 * abs(x))).any()
    ]


def _explained(
    apart: np.ndarray, places: np.ndarray, rest: np.ndarray, splits: int
) -> Iterator[Cause]:
    """Take the `places` in the order of their values."""
    values, middle = apart[places], rest[len(rest) // 2]
    if (values < 0).all() and rest[0] >= 0 and _misfit(-values, rest) < np.inf:
        yield Cause("sign", places, -values)
    elif (best := _unit_of(values, rest[rest != 0])) is not None:
        # A value that the change would carry further off has another cause.
        converted = UNITS[best].converted(values)
        with np.errstate(all="ignore"):
            is_stray = np.abs(np.log(converted / middle)) > np.abs(np.log(values / middle))
        yield Cause("unit", places[~is_stray], converted[~is_stray], best)
        yield Cause("apart", places[is_stray])
    elif values[0] == values[-1]:
        is_far = len(values) > 1 and abs(values[0] - middle) / FAR_CODE > rest[-1] - rest[0] > 0
        yield Cause("code" if is_far else "apart", places)
    elif splits:
        cut = int(np.abs(np.diff(np.log(np.abs(values - middle)))).argmax()) + 1
        parts = [list(_explained(apart, x, rest, splits - 1)) for x in np.split(places, [cut])]
        yield from _unless_by_chance([*parts[0], *parts[1]], places)
    else:
        yield Cause("apart", places)


def _unit_of(values: np.ndarray, rest: np.ndarray) -> int | None:
    """Return the place in `UNITS` of the one that fits best, if any fits."""
    # Between values of both signs, any large factor would put a group in the middle.
    # Only the spread of a larger group can make up for a few values of the other sign.
    is_few = len(values) < MIN_FOR_NAMED_UNITS
    if not len(rest) or abs(np.sign(rest).mean()) < (1 if is_few else ONE_SIGN):
        return None
    noise, misfits = 1 / np.sqrt(len(values)), []
    for unit in POWERS if is_few else UNITS:
        misfits.append(_misfit(converted := unit.converted(values), rest))
        # The named factors lie so close together that one fits most clusters. So it must fit the
        # spread too, and better than a slipped decimal point.
        if unit.example and misfits[-1] < np.inf:
            own, usual = (np.abs(x - np.median(x)).mean() for x in (converted, rest))
            is_alike = min(own, usual) > max(own, usual) / (1.2 * np.exp(2 * noise))
            misfits[-1] += noise / 2 if is_alike else np.inf
    return int(np.argmin(misfits)) if min(misfits) < np.inf else None


def _unless_by_chance(causes: list[Cause], places: np.ndarray) -> list[Cause]:
    """Some factor fits a small piece of any cluster, so most of a group must be explained."""
    explained = sum(len(cause.places) for cause in causes if cause.reason != "apart")
    return causes if 2 * explained >= len(places) else [Cause("apart", places)]


def _misfit(values: np.ndarray, rest: np.ndarray) -> float:
    """Return Kolmogorov's distance from the `rest`, or infinity unless they could be a sample."""
    # Any value may be a new record, by a little.
    margin = 0.1 * rest[-1] - 0.1 * rest[0] + 1e-9 * np.abs(rest[-1])
    is_among = (values >= rest[0] - margin) & (values <= rest[-1] + margin)
    if is_among.mean() < FITTING:
        return np.inf
    values, steps = np.sort(values), np.arange(len(values) + 1) / len(values)
    slack = 1e-9 * np.abs(values)  # Dividing may miss an equal value by its last digit.
    below, up_to = (np.searchsorted(rest, values + x) / len(rest) for x in (-slack, slack))
    distance = max((below - steps[:-1]).max(), (steps[1:] - up_to).max())
    return distance if distance < 0.1 + 1.4 * np.sqrt(1 / len(values) + 1 / len(rest)) else np.inf
