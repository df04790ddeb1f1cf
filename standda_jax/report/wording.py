"""A report's sentences, which every view shares."""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from standda_jax.basics.text import inert
from standda_jax.report.contents import Contents
from standda_jax.report.formatting import (
    column_name,
    format_apart,
    format_ratio,
    format_value,
    spelt,
)
from standda_jax.report.history import Timeline
from standda_jax.report.neighbours import Neighbours
from standda_jax.report.rules import stated

CORRECTIONS = {
    "none": "each row taken alone",
    "holm": "with Holm's correction",
    "by": "with Benjamini and Yekutieli's correction",
    "bh": "with Benjamini and Hochberg's correction",
}
GAUSSIAN = "These p-values assume Gaussian target rows. A check found no sign against that."
# The verdicts, in two lines of a terminal.
IN_SHORT = {
    "student": "These p-values allow for heavy tails. On real tables their error rate is measured, "
    "not proved: see docs/choosing.md.",
    "l1": GAUSSIAN,
    "chi": GAUSSIAN,
    "conformal": "These p-values assume no distribution, only that normal target rows are like the "
    "calibration rows.",
}
UNLIKE_VISITS = "This value does not fit its subject's other visits."
UNLIKE_SUBJECTS = "This subject is unlike the others."
CLOSEST = 3  # flags that are shown if none is significant
MAX_REASONS = 2  # columns in one row's sentence


class Finding(NamedTuple):
    """Rows that are worth a look, with a sentence on how sure that is."""

    sentence: str
    positions: list[int]


def findings(contents: Contents) -> list[Finding]:
    """Sort the significant rows by how sure they are. If there is none, say so."""
    rows = contents.flagged
    if rows.empty:
        return [Finding(heading(contents), [])]
    flags, found = rows["copies"].sum(), []
    of_sites = " of all sites" * contents.has_sites
    clear, others = rows[rows["stands_out"]], rows[rows["significant"] & ~rows["stands_out"]]
    if count := clear["copies"].sum():
        verb = "rows stand" if count > 1 else "row stands"
        allowing = f", even after allowing for all {contents.flags} flags{of_sites}" * (
            contents.flags > 1
        )
        found.append(Finding(f"{count} {verb} out{allowing}.", clear.index.tolist()))
    if count := others["copies"].sum():
        subject = f"{count} {'more ' * bool(found)}{'rows are' if count > 1 else 'row is'}"
        sentence = f"{subject} significant {CORRECTIONS[contents.correction]}."
        if contents.correction == "none":
            rest = flags - clear["copies"].sum()
            sentence = f"{subject} significant only when taken alone. {_chance(contents, rest)}"
        found.append(Finding(sentence, others.index.tolist()))
    subject = f"None of the {flags} flagged rows is" if flags > 1 else "The one flagged row is not"
    closest = rows.index[rows["status"] == "ok"][:CLOSEST].tolist()
    more = " These come closest:" if flags > 1 and closest else ""
    return found or [Finding(f"No row stands out. {subject} significant.{more}", closest)]


def _chance(contents: Contents, flags: int) -> str:
    if contents.has_doubts:
        return "Chance may explain any number of those: see the warning."
    expected = flags * contents.level
    about = f"{expected:.0f}" if expected >= 10 else f"{expected:.2g}"
    return f"Among {flags} flag{'s' * int(flags > 1)}, chance would give about {about} such rows."


def row_title(contents: Contents, labels: pd.DataFrame, position: int) -> str:
    """Name a row by its labels, such as "Row 7 (line 8, sample: A3)"."""
    copies, own = contents.flagged["copies"][position], labels.loc[[position]].iloc[0]
    first, *others = (
        f"{title}{':' * (place > 0 and not label.isdecimal())} {label}"
        for place, (title, label) in enumerate(own.items())
        if label or not place
    )
    title = first.replace("row", "Row", 1) if first.startswith("row ") else first
    title += f" ({', '.join(others)})" if others else ""
    return title + (f" and {copies - 1} equal row{'s' * int(copies > 2)}" if copies > 1 else "")


def row_reason(contents: Contents, position: int) -> str:
    """Say what is odd about a flagged row: a broken rule, one of its values, or all of it."""
    if contents.neighbours is not None:
        return f"{how_far_out(contents, position)}."
    cells = contents.leading[contents.leading.index == position].to_dict("records")
    reason = _reason(
        contents, position, [x | {"name": contents.name_of(x["column"])} for x in cells]
    )
    if not cells:
        return reason
    is_plain = position in contents.wrong_cells or sum(x["is_unusual"] for x in cells) <= 1
    around = other_visits(contents, position, contents.columns.index(cells[0]["column"]), is_plain)
    return f"{reason} {around}." if around else reason


def how_far_out(contents: Contents, position: int) -> str:
    """Describe an embedding beside the others, in sentences without the last full stop."""
    ratio = format_ratio(contents.frame["times_usual"][position])
    text = f"it lies {ratio} times as far out as a usual row"
    for cell in contents.leading[contents.leading.index == position].to_dict("records"):
        text += f", mostly because {_departure(cell | {'name': contents.name_of(cell['column'])})}"
    nearest = cast("Neighbours", contents.neighbours).nearest.get(position, [])
    if names := [contents.short_name(x) for x in nearest]:
        *others, last = names
        rows = f"rows are {', '.join(others)} and {last}" if others else f"row is {last}"
        text += f". Its nearest normal {rows}"
    return text


def other_visits(contents: Contents, position: int, column: int, is_named: bool = True) -> str:
    """Give a subject's values before and after a cell, in a sentence without its full stop."""
    if (timeline := contents.timeline) is None:
        return ""
    rows = zip(("had been", "was then"), timeline.neighbours(position, column), strict=True)
    parts = [f"{verb} {value_at(contents, row, column)}" for verb, row in rows if row is not None]
    name = "It" if is_named else column_name(contents.columns[column])
    return f"{name} {', and '.join(parts)}" if parts else ""


def value_at(contents: Contents, position: int, column: int) -> str:
    """Give a visit's value and its time, as in "54 at week 2"."""
    timeline = cast("Timeline", contents.timeline)
    value = contents.shown(column, timeline.values[position, column])
    return f"{spelt(value)} at {timeline.when(position)}"


def _reason(contents: Contents, position: int, cells: list[dict[Any, Any]]) -> str:
    unusual = [cell for cell in cells if cell["is_unusual"]][:MAX_REASONS]
    broken = breaches(contents, position)
    if not cells:
        return "it lies far from the other rows."
    if pair := contents.swaps.get(position):
        both = (f"{contents.name_of(contents.columns[x])} is {format_value(pair[x])}" for x in pair)
        return f"{' and '.join(both)}. They seem to have been swapped."
    if position in contents.wrong_cells:
        verdict = "This value looks wrong for its row."
        if contents.timeline is not None:
            verdict = UNLIKE_SUBJECTS if contents.is_of_subject(position) else UNLIKE_VISITS
        return " ".join(
            [
                f"{_departure(cells[0], True)}. {verdict}",
                *(f"It {x}." for x in broken),
            ]
        )
    if broken:
        return (
            f"it {', and '.join(broken)}. Any of those values may be the wrong one."
            if len(unusual) > 1
            else f"{_departure(cells[0], True)}. It {', and '.join(broken)}."
        )
    if not unusual:
        example = [_departure(cell) for cell in cells if cell["difference"]][:1]
        if example and not contents.flagged.loc[position, "significant"]:
            return f"{example[0]}."
        return f"{'; '.join(['no single value is unusual, but their combination is', *example])}."
    is_whole = len(unusual) > 1 and pd.notna(cells[0]["expected"])
    return f"{'the whole row is unusual; ' * is_whole}{'; '.join(map(_departure, unusual))}."


def breaches(contents: Contents, position: int) -> list[str]:
    """Say which rules a row breaks, and by how much."""
    return [_breach(contents, *x) for x in contents.broken_rules.get(position, [])[:MAX_REASONS]]


def _breach(contents: Contents, rule: np.ndarray, miss: float) -> str:
    text, left, factor = stated(rule, contents.columns)
    if np.isnan(miss):
        return f"breaks the rule {text}, unless a value that it lacks is unusual"
    side = "high" if miss * factor > 0 else "low"
    return f"breaks the rule {text}: {left} is {format_value(abs(miss * factor))} too {side}"


def compared_with(cell: dict[Any, Any], is_wrong: bool) -> str:
    """Say whether a value is judged by the "expected" one, or by the "usual" one."""
    is_only_unusual = cell["is_unusual"] and not (cell["is_unexpected"] or is_wrong)
    has_expected = pd.notna(cell["expected"]) and cell["expected"] != cell["value"]
    return "expected" if has_expected and not is_only_unusual else "usual"


def _departure(cell: dict[Any, Any], is_wrong: bool = False) -> str:
    name = cell["name"]
    if pd.isna(cell["value"]):
        return f"{name} is off by {cell['difference']:+.3g}"
    if compared_with(cell, is_wrong) == "usual":
        return "{} is {}, where {} is usual".format(
            name, *format_apart(cell["value"], cell["usual"])
        )
    value, expected = format_apart(cell["value"], cell["expected"])
    return f"{name} is {value}, where about {expected} is expected"


def heading(contents: Contents) -> str:
    """Say how many rows are flagged; and if none is, why."""
    flagged, status = contents.frame["flagged"].sum(), set(contents.frame["status"])
    tested = (contents.frame["status"] != "missing_values").sum()
    kind = "rows" if contents.has_sites else "target rows"
    text = f"{flagged} of {tested} {kind} flagged."
    if flagged:
        return text
    if not tested:
        return f"{text} No row could be tested, for missing values."
    if "threshold" in contents.settings:
        return f"{text} None scores above the threshold."
    if "too_few_rows" in status:
        return f"{text} At this contamination, there are too few rows to flag even one."
    if "tied_at_cut" in status:
        return f"{text} The target's highest scores are tied, and do not all fit above the cut."
    others = "the source's" if contents.site is None else "at other sites"
    return f"{text} The highest scores are all {others}."


def standard(contents: Contents) -> str:
    """Say what it took to be significant."""
    naive = (contents.frame["naive_p_value"] <= contents.level).sum()
    return (
        f"At the {contents.level:g} level, {CORRECTIONS[contents.correction]}: "
        f"{contents.frame['significant'].sum()} significant by the selective p-value. The naive "
        f"one, which ignores that the rows were picked for their high scores, would give {naive}."
    )


def short_verdict(contents: Contents) -> str:
    """Name the test and its promise in two lines."""
    test = contents.settings["test"]
    return inert(f"The test is {test!r}. {IN_SHORT[test]}")


def differences_heading(contents: Contents) -> str:
    """Introduce what differs between whole groups."""
    subject = (
        "this site differs"
        if contents.site is not None
        else "the sites differ"
        if contents.has_sites
        else "the tables differ"
    )
    if any(x.since_training for x in contents.differences):
        return f"How {subject} as a whole:"
    return f"How {subject} as a whole, which makes no row stand out:"
