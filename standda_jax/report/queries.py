"""The list of what somebody should look up, with a sentence for each line."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.basics.text import inert
from standda_jax.report.contents import Contents
from standda_jax.report.formatting import column_name, rounded, spelt
from standda_jax.report.screening import conversion
from standda_jax.report.wording import MAX_REASONS, breaches, how_far_out, other_visits

FIELDS = ["column", "value", "expected", "reason", "p_value", "text"]
# The surest come first. Those of the test stand between the last two.
SCREENED = ["limit", "sign", "unit", "swapped", "code", "changed", "jump", "copy"]


class Query(NamedTuple):
    """One cell or row to look up."""

    position: int
    reason: str
    what: str  # The sentence asks to check this,
    why: str  # for this reason.
    column: int = -1  # for a whole row
    value: float = np.nan
    expected: float = np.nan
    p_value: float = np.nan  # Only the test gives one.

    def sentence(self, row: str = "") -> str:
        """Word it, with the `row`'s name unless that stands beside it."""
        what = " of ".join(filter(None, [self.what, row])) or "this row"
        return f"Please check {what}: {self.why}."


def queries_of(contents: Contents) -> list[Query]:
    """List them, the surest first."""
    screened = screened_queries(contents)
    copies = [x for x in screened if x.reason == "copy"]
    return [*screened[: len(screened) - len(copies)], *_tested(contents), *copies]


def screened_queries(contents: Contents) -> list[Query]:
    """List those from screening, but for the cells that the test has confirmed."""
    found, cells = contents.screened, contents.cells[contents.cells["significant"]]
    confirmed = set(zip(cells["position"], cells["column"], strict=True))
    ranks = found["reason"].map({reason: rank for rank, reason in enumerate(SCREENED)})
    lines = found.assign(rank=ranks).dropna(subset="rank").sort_values(["rank", "position"])
    return [
        _from_screening(contents, line)
        for line in _once_for_each_subject(contents, lines).to_dict("records")
        if not confirmed & {(line["position"], x) for x in _columns_of(line)}
        and line["column"] == min(_columns_of(line))
    ]


def _once_for_each_subject(contents: Contents, lines: pd.DataFrame) -> pd.DataFrame:
    """Where all of a subject's values in a column have one cause, the first stands for them."""
    lines = lines.assign(visits=1)
    if (timeline := contents.timeline) is None:
        return lines
    cells = lines[~lines["reason"].isin(["limit", "changed", "jump", "copy"])]
    for _, own in cells.groupby([timeline.history.subjects[cells["position"]], "column", "reason"]):
        series = timeline.series(own["position"].iloc[0], own["column"].iloc[0])
        if len(own) == len(series):
            lines.loc[own.index, "visits"] = np.where(own["position"] == series[0], len(own), 0)
    return lines[lines["visits"] > 0]


def _columns_of(line: dict[Any, Any]) -> list[int]:
    is_swap = line["reason"] == "swapped"
    return [line["column"], int(line["detail"])] if is_swap else [line["column"]]


def _from_screening(contents: Contents, line: dict[Any, Any]) -> Query:
    position, column, reason, detail = (line[x] for x in ("position", "column", "reason", "detail"))
    if reason == "copy":
        is_shown = contents.site is None or int(detail) in contents.frame.index
        original = row_name(contents, int(detail), True) if is_shown else "a row of another site"
        why = f"they are the same as those of {original}, and may have been copied"
        return Query(position, reason, "the values", why)
    if reason == "swapped":
        return _swap(contents, position, {column: line["value"], int(detail): line["expected"]})
    query = _cell(contents, position, column, reason, line["value"], line["expected"])
    if reason == "limit":
        side = "below" if line["value"] < detail else "above"
        why = f"{query.why}, {side} the limit of {spelt(detail)}"
    elif reason == "jump":
        why = f"{query.why}, where about {spelt(query.expected)} is expected"
    elif reason == "changed":
        usual = contents.shown(column, line["expected"])
        why, query = (
            f"{query.why}, but {spelt(usual)} at other visits",
            query._replace(expected=usual),
        )
        return query._replace(why=f"{why}, although it seldom changes within a subject")
    else:
        why = f"{query.why}, which {_cause(line)}"
    if line["visits"] > 1:
        return query._replace(
            why=f"{why}. That holds at all {line['visits']} of the subject's visits"
        )
    return _with_other_visits(contents, query._replace(why=why))


def _with_other_visits(contents: Contents, query: Query) -> Query:
    around = other_visits(contents, query.position, query.column)
    return query._replace(why=f"{query.why}. {around}") if around else query


def _cause(line: dict[Any, Any]) -> str:
    if line["reason"] == "code":
        return "looks like a code for a missing value"
    change = "without its sign" if line["reason"] == "sign" else conversion(line["detail"])
    return f"would fit the other values {change}"


def _cell(
    contents: Contents, position: int, column: int, reason: str, value: float, expected: float
) -> Query:
    value, name = contents.shown(column, value), contents.name_of(contents.columns[column])
    expected = rounded(expected, contents.decimals[column], beside=value)
    return Query(position, reason, name, f"it is {spelt(value)}", column, value, expected)


def _swap(contents: Contents, position: int, values: dict[int, float]) -> Query:
    """The first column always stands for both, so that a later list has the same line."""
    one, other = (
        _cell(contents, position, x, "swapped", values[x], np.nan) for x in sorted(values)
    )
    why = f"they are {spelt(one.value)} and {spelt(other.value)}, and seem to have been swapped"
    return one._replace(what=f"{one.what} and {other.what}", why=why, expected=other.value)


def _tested(contents: Contents) -> Iterator[Query]:
    """Give one query for each significant row, which names a cell if the test does."""
    rows = contents.frame[contents.frame["significant"]].sort_values("log_p_value", kind="stable")
    cells = contents.cells[contents.cells["significant"]].set_index("position").to_dict("index")
    # A cell that screening asks about, and that stayed in the test, explains its row.
    found = contents.screened
    found = found[~found["is_set_aside"] & found["reason"].isin(SCREENED[:-1])]
    causes = {(x["position"], x["column"]): x for x in found.to_dict("records")}
    explained, leading = set(found["position"]), defaultdict(list)
    of_rows = contents.leading[contents.leading.index.isin(rows.index)]
    for position, own in zip(of_rows.index, of_rows.to_dict("records"), strict=True):
        leading[position].append(own)
    for position, p_value in zip(rows.index, rows["p_value"], strict=True):
        if not (cell := cells.get(position)) and position in explained:
            continue
        if position in contents.swaps:
            query = _swap(contents, position, contents.swaps[position])
        elif cell:
            query = _wrong_cell(contents, position, cell, causes.get((position, cell["column"])))
        else:
            query = _whole_row(contents, position, leading[position])
        if contents.is_of_subject(position) and query.reason != "swapped":
            query = query._replace(reason="unusual subject")
        yield query._replace(p_value=cell["p_value"] if cell else p_value)


def _wrong_cell(contents: Contents, position: int, cell: Any, screened: Any) -> Query:
    facts = cell["column"], "unusual value", cell["value"], cell["expected"]
    query = _cell(contents, position, *facts)
    beside = " from the other subjects" * contents.is_of_subject(position)
    parts = [f"{query.why}, where about {spelt(query.expected)} is expected{beside}"]
    parts += [f"the row {text}" for text in breaches(contents, position)]
    if screened and screened["reason"] in ("sign", "unit", "code"):
        parts.append(f"it {_cause(screened)}")
    return _with_other_visits(contents, query._replace(why=", and ".join(parts)))


def _whole_row(contents: Contents, position: int, leading: list[dict[Any, Any]]) -> Query:
    if contents.neighbours is not None:
        return Query(position, "unusual row", "", how_far_out(contents, position))
    unusual = [cell for cell in leading if cell["is_unusual"]] or leading
    named = " and ".join(
        with_value(contents, contents.columns.index(cell["column"]), cell["value"])
        for cell in unusual[:MAX_REASONS]
        if pd.notna(cell["value"])
    )
    if broken := breaches(contents, position):
        return Query(position, "broken rule", "the values", f"the row {', and '.join(broken)}")
    why = "they are unusual together"
    if contents.timeline is not None:
        others = "other subjects" if contents.is_of_subject(position) else "subject's other visits"
        why = f"they are unlike those of the {others}"
    why += f", above all {named}" * bool(named)
    if contents.timeline is not None and leading:
        column = contents.columns.index(leading[0]["column"])
        worst = _cell(contents, position, column, "", leading[0]["value"], leading[0]["expected"])
        why += f". About {spelt(worst.expected)} is expected of {column_name(leading[0]['column'])}"
        why += f". {around}" if (around := other_visits(contents, position, column)) else ""
    return Query(position, "unusual row", "the values", why)


def with_value(contents: Contents, column: int, value: float) -> str:
    """Name a cell within a sentence on its whole row."""
    return f"{column_name(contents.columns[column])} ({spelt(contents.shown(column, value))})"


def row_name(contents: Contents, position: int, with_number: bool = False, column: int = -1) -> str:
    """Name a row by its identifiers, as in "subject S7", or else by its number.

    The rows of a long table are our own, so the line of a `column`'s cell stands for the number.
    """
    index, parts = contents.index, []
    labels = index[position] if index.nlevels > 1 else [index[position]]
    for level in contents.identifier_levels:
        title = "row" if index.names[level] is None else inert(index.names[level])
        is_blank = (
            labels[level] is None
            or labels[level] is pd.NA
            or str(labels[level]) in ("", "nan", "NaT")
        )
        parts.append(f"no {title}" if is_blank else f"{title} {inert(labels[level])}")
    if 0 in contents.identifier_levels or (parts and not with_number):
        return ", ".join(parts)
    number = (
        f"row {labels[0]}"
        if contents.cell_lines is None
        else f"line {contents.line_of(position, column)}"
    )
    if contents.lines is not None and not parts:
        parts.append(f"line {contents.lines[position]}")
    return f"{number} ({', '.join(parts)})" if parts else number


def as_frame(contents: Contents, queries: list[Query]) -> pd.DataFrame:
    """Build `Report.queries`."""
    positions = np.array([x.position for x in queries], int)
    table = contents.identifiers(positions, taken=["line", *FIELDS])
    lines = [contents.line_of(x.position, x.column) for x in queries]
    table.insert(1, "line", pd.Series(lines, dtype="Int64"))
    found = pd.DataFrame(queries, columns=Query._fields).astype(
        dict.fromkeys(["value", "expected", "p_value"], float)
    )
    names = [None if x.column < 0 else contents.columns[x.column] for x in queries]
    texts = [x.sentence(row_name(contents, x.position)) for x in queries]
    found = found.assign(column=pd.Series(names, dtype=object), text=pd.Series(texts, dtype=object))
    return pd.concat([table, found[FIELDS]], axis=1)
