"""How the groups differ as a whole, in words and as a table."""

import math
from collections.abc import Sequence

import pandas as pd

from standda_jax.basics.text import inert
from standda_jax.diagnostics.differences import Difference
from standda_jax.report.formatting import column_name, format_value

MAX_SENTENCES = 10
UNITS = {
    2.2: "pounds and kilograms",
    2.54: "centimetres and inches",
    3.28: "feet and metres",
    4.2: "kilojoules and kilocalories",
    10: "a slipped decimal point",
    60: "seconds and minutes",
    100: "percent and shares",
    1000: "grams and kilograms",
}
UNIT_RTOL = 0.11  # Groups differ a little anyway.
SITE_IN_TITLE = ", site "  # By this, a later run knows whose page a file is.


def as_frame(differences: Sequence[Difference]) -> pd.DataFrame:
    """Build `Report.differences`."""
    kinds = {"group": None, "column": None, "difference": None, "value": float, "others": float}
    kinds |= {"repeated": float, "striking": bool, "cause": None, "since_training": bool}
    lines = [(*x[:5], x.repeated, x.size >= 1, _cause(x), x.since_training) for x in differences]
    frame = pd.DataFrame(lines, columns=list(kinds))
    return frame.astype({name: kind for name, kind in kinds.items() if kind})


def sentences(differences: Sequence[Difference], has_sites: bool) -> list[str]:
    """Give a sentence for each striking difference, and one for all ordinary ones."""
    striking = [x for x in differences if x.size >= 1]
    found = [
        f"{_place(x, has_sites)}, {described(x, has_sites)}.{_advice(x)}"
        for x in striking[:MAX_SENTENCES]
    ]
    if (more := len(striking) - MAX_SENTENCES) > 0:
        found.append(f"And {more} more such differences.")
    if ordinary := [x for x in differences if x.size < 1]:
        count, first = len({x.column for x in ordinary}), ordinary[0]
        place = _place(first, has_sites)
        found.append(
            f"{'Smaller' if striking else 'Ordinary'} differences in {count} "
            f"column{'s' * (count > 1)} are allowed for. "
            f"The largest: {place[0].lower()}{place[1:]}, "
            f"{described(first, has_sites)}."
        )
    return found


def described(found: Difference, has_sites: bool) -> str:
    """Say what differs, with the figures of both sides."""
    name, value, others = column_name(found.column), found.value, found.others
    other_table = "in the source" if found.group == "target" else "in the target"
    rest = "at the other sites" if has_sites else other_table
    rest = "in training" if found.since_training else rest
    if found.kind in ("typical value", "spread"):
        verb = "is typically" if found.kind == "typical value" else "has a spread of"
        return f"{name} {verb} {format_value(value, 3)}, against {format_value(others, 3)} {rest}"
    state = "missing" if found.repeated is None else format_value(found.repeated)
    state = f"rounded to a multiple of {state}" if found.kind == "rounding" else state
    rows = f"all {found.rows:,} rows" if value == 1 else f"{found.rows:,} rows ({value:.0%})"
    return f"{name} is {state} in {rows}, against {others:.0%} {rest}"


def site_name(name: str) -> str:
    """Show a site's name, which may be blank."""
    return inert(name) or "(blank)"


def _place(found: Difference, has_sites: bool) -> str:
    return f"At site {site_name(found.group)}" if has_sites else f"In the {found.group}"


def _advice(found: Difference) -> str:
    return f" That may be {cause}." if (cause := _cause(found)) else ""


def _cause(found: Difference) -> str:
    if found.cause != "unit":
        return "a code for missing values" if found.cause else ""
    factor = max(found.value / found.others, found.others / found.value)
    nearest = min(UNITS, key=lambda known: abs(math.log(factor / known)))
    is_close = abs(math.log(factor / nearest)) < UNIT_RTOL
    example = f", and {UNITS[nearest]} would give {nearest:g}" if is_close else ""
    return f"another unit: the factor is {format_value(factor, 2)}{example}"
