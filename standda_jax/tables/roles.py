"""Which of a file's rows and columns are data: what the user says, and what is evident."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from standda_jax.basics.text import listed
from standda_jax.tables.formats.grid import UNSAVED
from standda_jax.tables.non_measurements import holds_times, numbers_rows
from standda_jax.tables.numbers import TOO_LARGE, matches
from standda_jax.tables.redcap import bookkeeping_columns
from standda_jax.tables.summaries import LABEL, PLAIN_LABEL, find_summaries
from standda_jax.tables.table import Table, is_position

MAX_SUMMED = 200  # So many columns show whether a row sums up others.
NO_NUMBERS = (
    "Left out columns that hold no numbers: {}. Names, dates and categories are not tested."
)
TIMES_NOTE = "Left out columns that hold times, as numbers: {}. To test one, list it in --columns."
ROW_NUMBERS = "Left out columns that only number the rows: {}. To test one, list it in --columns."
LABELLED = (
    "Left out columns whose values all have labels, as categories do: {}. To test one's codes, "
    "list it in --columns."
)
BESIDE_ARRAY = "The rows are the lists of numbers. Left out the other columns: {}."
BOOKKEEPING = "Left out REDCap's bookkeeping columns: {}. To test one, list it in --columns."


class Roles(NamedTuple):
    """What the user has said about the columns and the rows."""

    ignore: Sequence[str] = ()
    ids: Sequence[str] = ()
    split_by: str | None = None
    target_values: Sequence[str] = ()
    missing: Literal["test", "error", "drop"] = "error"
    missing_values: Sequence[str] = ()
    columns: Sequence[str] = ()  # the only ones to test; each entry may list several
    context: Sequence[str] = ()  # all columns of categories
    by: str | None = None  # the one of them that names the sites
    subject: str | None = None
    time: str | None = None
    names_from: Sequence[str] = ()  # in a long table
    values_from: str | None = None

    @property
    def of_visits(self) -> list[str]:
        """The columns of the subjects and the times, as far as there are any."""
        return [name for name in (self.subject, self.time) if name is not None]

    @property
    def keys(self) -> list[str]:
        """The columns that say which row is which, and where it belongs."""
        return [*self.of_visits, *self.ids, *self.context, *filter(None, [self.split_by])]

    @property
    def in_every_file(self) -> dict[str, Sequence[str]]:
        """The columns that each file needs, by their flags."""
        single = {"--subject": self.subject, "--time": self.time, "--by": self.by}
        named: dict[str, Sequence[str]] = {flag: [x] for flag, x in single.items() if x is not None}
        return named | {"--context": [name for name in self.context if name != self.by]}

    @property
    def aside(self) -> list[str]:
        """The columns that these keep from being tested."""
        return [*self.ignore, *self.keys]


def chosen_columns(roles: Roles, tables: Sequence[Table]) -> list[str]:
    """List the names given with --columns. A name may hold a comma itself."""
    lists = ([x] if any(t.find(x) for t in tables) else x.split(",") for x in roles.columns)
    given = [name.strip() for names in lists for name in names if name.strip()]
    arrays = {t.grid.array: list(filter(is_position, t.names)) for t in tables if t.grid.array}
    return list(dict.fromkeys(x for name in given for x in arrays.get(name, [name])))


def drop_summaries(table: Table, roles: Roles) -> None:
    """Read the numbers, and leave out the rows that sum up others."""
    table.read_numbers(roles.missing_values)
    skipped = {table.find(name) for name in roles.aside}
    labels, measured = np.full(len(table.cells), "", object), []
    named = np.zeros(len(labels), bool)
    for name, reading in table.readings.items():
        if reading.is_text.any():
            found = matches(table.cells[name], LABEL) & reading.is_text
            labels[found] += table.cells[name][found].to_numpy(dtype=object)
        is_label = numbers_rows(table, name) or holds_times(name, reading.values)
        named |= reading.is_text | (reading.is_number & (is_label or name in skipped))
        if name not in skipped and reading.is_number.mean() > 0.5 and not is_label:
            measured.append(np.where(reading.doubts.get(TOO_LARGE, False), np.nan, reading.values))
    last = table.cells.index[-1]
    with np.errstate(all="ignore"):
        values = np.array(measured).reshape(-1, len(labels)).T
        summaries, adds_up = find_summaries(values[:, :MAX_SUMMED], labels, named)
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
    """Return the further columns that are left out of all files, and notes that say why.

    Those in `kept` stay. With `only`, no others do.
    """
    reasons: dict[str, str] = {}
    marked = {name: LABELLED for table in tables for name in table.codes}
    marked |= {name: BOOKKEEPING for table in tables for name in bookkeeping_columns(table)}
    for table in (x for x in tables if x.grid.array is not None):
        beside = [name for name in table.names if not is_position(name)]
        marked |= dict.fromkeys(beside, BESIDE_ARRAY) | {str(table.grid.array): ""}
    for table in tables:
        settled = {table.find(name) for name in (*aside, *kept)}
        for name in (x for x in table.names if x not in settled):
            reason = "" if only else marked.get(name)
            reason = _reason_to_leave_out(tables, name) if reason is None else reason
            if reason is not None:
                reasons[name] = reason
    notes = [
        reason.format(listed(name for name in reasons if reasons[name] == reason))
        for reason in dict.fromkeys(filter(None, reasons.values()))
    ]
    return list(reasons), notes


def _reason_to_leave_out(tables: Sequence[Table], name: str) -> str | None:
    """It must hold in every file that has the column."""
    twins = [(table, own) for table in tables if (own := table.find(name)) is not None]
    numeric = [(table, own) for table, own in twins if table.readings[own].is_number.any()]
    if not numeric:
        has_formulas = any((table.cells[own] == UNSAVED).any() for table, own in twins)
        return None if has_formulas else NO_NUMBERS
    if all(holds_times(own, table.readings[own].values) for table, own in numeric):
        return TIMES_NOTE
    is_index = any(own in table.grid.index_names for table, own in twins)
    return ROW_NUMBERS if is_index or all(numbers_rows(*twin) for twin in numeric) else None
