"""Dates in the files of SAS, Stata and SPSS, which are numbers that only their format marks.

pyreadstat knows the commonest formats only, and fails on a single date that is out of range.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from standda_jax.tables.formats.grid import TEXT

DAY = 86_400  # seconds
LARGEST = 1e12  # seconds. Further off, a number is no date.


class Clock(NamedTuple):
    """What the numbers of a format count."""

    origin: str  # empty for a time of day
    seconds: float = 1.0
    months: float = 0.0  # in place of those


SAS_SECONDS, SAS_DAYS = Clock("1960-01-01"), Clock("1960-01-01", DAY)
# The first pattern that fits a format's name, without its width, decides.
CLOCKS = {
    "SAS": {
        r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM.*|EURDFDT"
        r"|(B|E|IS)8601(DT|DN|DZ|DX|LX)": SAS_SECONDS,
        r"TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|NLTIM.*|(B|E|IS)8601(TM|TZ|TX|LZ)": Clock(""),
        r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|JULDAY|WEEKDAT[EX]"
        r"|WORDDAT[EX]|DAY|DOWNAME|WEEKDAY|MONNAME|MONTH|QTRR?|YEAR|WEEK[UVW]|NLDATE.*"
        r"|EURDF(DD|DE|MY|WDX|WKX)|(B|E|IS)8601DA": SAS_DAYS,
    },
    "SPSS": {
        r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": Clock("1582-10-14"),
        r"[DM]?TIME": Clock(""),
    },
    "Stata": {
        r"%-?t[cC][Hh][^YyDdNn]*": Clock("", 1e-3),
        r"%-?t[cC].*": Clock("1960-01-01", 1e-3),
        r"%-?t?d.*": SAS_DAYS,
        r"%-?tw.*": Clock("1960-01-01", 365.2425 * DAY / 52),
        r"%-?tm.*": Clock("1960-01", months=1),
        r"%-?tq.*": Clock("1960-01", months=3),
        r"%-?th.*": Clock("1960-01", months=6),
        r"%-?ty.*": Clock("0000-01", months=12),
    },
}


def as_dates(numbers: np.ndarray, program: str, form: str) -> pd.Series | None:
    """Spell the numbers as ISO 8601 does, if their format is one of dates or of times."""
    name = form if program == "Stata" else re.sub(r"\d*\.?\d*$", "", form.upper())
    clock = next((x for names, x in CLOCKS[program].items() if re.fullmatch(names, name)), None)
    if clock is None:
        return None
    is_known = np.abs(numbers) < LARGEST / (clock.months * 31 * DAY or clock.seconds)
    known = np.where(is_known, numbers, 0.0)
    if clock.months:
        months = np.datetime64(clock.origin) + (known * clock.months).astype("timedelta64[M]")
        texts = np.datetime_as_string(months, "D")
    else:
        seconds = (known * clock.seconds).round().astype(int)
        if clock.seconds > DAY:
            seconds -= seconds % DAY
        moments = np.datetime64(clock.origin or "1960-01-01", "s") + seconds
        texts = np.datetime_as_string(moments, "s" if (seconds % DAY).any() else "D")
        if not clock.origin:
            texts = np.array(
                [f"{x // 3600:02}:{x // 60 % 60:02}:{x % 60:02}" for x in seconds.tolist()]
            )
    others = np.where(np.isnan(numbers), "", "(no date)")
    return pd.Series(np.where(is_known, texts, others), dtype=TEXT)
