"""Which of a file's rows and columns are data: what the user says, and what is evident."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from standda_jax.basics.text import listed
from standda_jax.tables.formats.grid import UNSAVED
from standda_jax.tables.numbers import matches
from standda_jax.tables.summaries import LABEL, PLAIN_LABEL, find_summaries
from standda_jax.tables.suspects import holds_times, numbers_rows
from standda_jax.tables.table import Table

NO_NUMBERS = (
    "Left out columns that hold no numbers: {}. Categories, names and dates are not tested."
)
TIMES_NOTE = "Left out columns that hold times, as numbers: {}. To test one, list it in --columns."
ROW_NUMBERS = "Left out columns that only number the rows: {}. To test one, list it in --columns."


class Roles(NamedTuple):
    """What the user has said about the columns and the rows."""

    ignore: Sequence[str] = ()
    ids: Sequence[str] = ()
    split_by: str | None = None
    target_values: Sequence[str] = ()
    missing: Literal["error", "drop"] = "error"
    missing_values: Sequence[str] = ()
    columns: Sequence[str] = ()  # the only ones to test; each entry may list several


def chosen_columns(roles: Roles, tables: Sequence[Table]) -> list[str]:
    """Those of --columns. A name may hold a comma itself."""
    lists = ([x] if any(t.find(x) for t in tables) else x.split(",") for x in roles.columns)
    return list(dict.fromkeys(name.strip() for names in lists for name in names if name.strip()))


def drop_summaries(table: Table, roles: Roles, aside: Sequence[str]) -> None:
    """Read the numbers, and leave out the rows that sum up others."""
    table.read_numbers(roles.missing_values)
    skipped, labels = {table.find(name) for name in aside}, np.full(len(table.cells), "", object)
    measured = []
    for name, reading in table.readings.items():
        if reading.is_text.any():
            found = matches(table.cells[name], LABEL) & reading.is_text
            labels[found] += table.cells[name][found].to_numpy(dtype=object)
        is_label = numbers_rows(table, name) or holds_times(name, reading.values)
        if name not in skipped and reading.is_number.mean() > 0.5 and not is_label:
            measured.append(np.where(np.isinf(reading.values), np.nan, reading.values))
    last = table.cells.index[-1]
    with np.errstate(all="ignore"):
        summaries, adds_up = find_summaries(np.array(measured).reshape(-1, len(labels)).T, labels)
    if summaries:
        table.leave_out(table.cells.index[summaries].tolist(), "summaries of other rows")
        table.read_numbers(roles.missing_values)
    is_named_so = re.fullmatch(PLAIN_LABEL, labels[-1]) and (labels == labels[-1]).sum() == 1
    if (adds_up or is_named_so) and last == table.cells.index[-1]:
        table.warnings.append(
            f"{table.path}: line {last} looks like a summary of the rows above it, but is used as "
            "one of them. If it is, remove it."
        )


def untested_columns(
    tables: Sequence[Table], aside: Sequence[str], kept: Sequence[str], only: bool
) -> tuple[list[str], list[str]]:
    """The further columns that are left out of all files, and notes that say why.

    Those in `kept` stay. With `only`, no others do.
    """
    reasons: dict[str, str] = {}
    for table in tables:
        settled = {table.find(name) for name in (*aside, *kept)}
        for name in (x for x in table.names if x not in settled):
            twins = [(t, own) for t in tables if (own := t.find(name)) is not None]
            numeric = [(t, own) for t, own in twins if t.readings[own].is_number.any()]
            if only:
                reasons[name] = ""
            elif not numeric and not any((t.cells[own] == UNSAVED).any() for t, own in twins):
                reasons[name] = NO_NUMBERS
            elif numeric and all(holds_times(own, t.readings[own].values) for t, own in numeric):
                reasons[name] = TIMES_NOTE
            elif (
                numeric
                and numbers_rows(table, name)
                and (name in table.grid.index_names or all(numbers_rows(*x) for x in numeric))
            ):
                reasons[name] = ROW_NUMBERS
    notes = [
        reason.format(listed(name for name in reasons if reasons[name] == reason))
        for reason in dict.fromkeys(filter(None, reasons.values()))
    ]
    return list(reasons), notes
