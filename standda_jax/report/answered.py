"""Leaving out the queries that an earlier list has asked, also after a spreadsheet has saved it."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from standda_jax.basics.advice import is_command
from standda_jax.basics.text import inert, listed
from standda_jax.report.contents import Contents, identifier_levels
from standda_jax.report.formatting import column_name
from standda_jax.report.queries import Query, queries_of, with_value
from standda_jax.tables.categories import as_categories, category_key
from standda_jax.tables.formats import read_grid
from standda_jax.tables.formats.grid import Format, Grid

HEADER_WITHIN = 30  # lines
DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)|(\d\d?)[./](\d\d?)[./](\d{4})")
TIME_OF_DATE = re.compile(r"[ T]00:00(:00)?$")
STATED = re.compile(r": (?:it is|they are) (-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)[, ]")
GUARD = re.compile(r"(^|[;\t\n])'(?=\s*[-=+@])")  # what keeps a cell from becoming a formula


class Asked(NamedTuple):
    """A line of an earlier list."""

    identifiers: tuple[str, ...]  # as the list spells them
    site: str | None  # if the list has sites
    column: str  # empty for a whole row
    values: list[float]  # all that its cell may mean
    text: str


Answered = dict[tuple[str, ...], list[Asked]]  # by the keys of a row's identifiers


def read_answered(lists: Any, index: pd.Index) -> Answered:
    """Read one earlier list or several, each a DataFrame or a path, for rows with this `index`."""
    if not (levels := identifier_levels(index)):
        cure = (
            "Name a column of identifiers with --id"
            if is_command()
            else ("Make a column of identifiers the table's index")
        )
        raise ValueError(
            "Earlier queries are matched by the rows' identifiers, since rows and lines move from "
            f"one export to the next, but the table has none. {cure}, also when you write a list."
        )
    answered = defaultdict(list)
    for given in lists if isinstance(lists, list | tuple) else [lists]:
        name, cells = _as_text(given)
        titles = [_title_for(index.names[level], level, cells) for level in levels]
        if absent := [x for x in (*titles, "column", "value") if _key(x) not in cells]:
            raise ValueError(
                f"{name} has no column {listed(absent)}, so it is no list of queries for these "
                f"rows. Its columns are: {listed(cells)}."
            )
        for line in pd.DataFrame(cells).to_dict("records"):
            site = _key(line["site"]) if "site" in line else None
            own = tuple(line[_key(x)].strip() for x in titles)
            text = line.get("text", "")
            cell = _key(line["column"]), _numbers(line["value"], text)
            answered[tuple(map(_key, own))].append(Asked(own, site, *cell, text))
    return dict(answered)


def _as_text(given: Any) -> tuple[str, dict[str, Any]]:
    """Return a list's name, and its columns by their keys."""
    if isinstance(given, pd.DataFrame):
        return "answered", {_key(str(x)): as_categories(own) for x, own in given.items()}
    if not isinstance(given, str | os.PathLike):
        raise ValueError(f"answered takes a DataFrame, a path, or a list of them, not {given!r}.")
    grid = read_grid(Path(given), Format())
    # A table's numbers show its delimiter, but a list may have none, or no line below its header.
    others = (read_grid(Path(given), Format(delimiter=x)) for x in ",;\t")
    readings = map(_below_header, chain([grid], others))
    return str(grid.path), next((x for x in readings if "value" in x), _below_header(grid))


def _below_header(grid: Grid) -> dict[str, Any]:
    lines = [*([] if grid.names is None else [grid.names]), *grid.cells.to_numpy().tolist()]
    headers = (i for i, x in enumerate(lines[:HEADER_WITHIN]) if "value" in map(_key, x))
    header = next(headers, 0)
    # A column that was added later may repeat a name.
    columns = reversed(list(enumerate(lines[header])))
    found = {_key(title): [x[place] for x in lines[header + 1 :]] for place, title in columns}
    return dict(reversed(found.items()))


def _title_for(name: Any, level: int, cells: dict[str, Any]) -> str:
    """The first level of an index goes under "row", and a name that was taken gets a suffix."""
    options = [f"{name} (id)", str(name), *["row"] * (not level)]
    return next((x for x in options if _key(x) in cells), "row" if name is None else str(name))


def _key(text: str) -> str:
    """A spreadsheet drops leading zeros, and writes dates in an order of its own."""
    text = text.replace("_x005F_", "_")  # openpyxl leaves this escape in a cell's own text.
    text = TIME_OF_DATE.sub("", inert(GUARD.sub(r"\1", text.strip())))
    if found := DATE.fullmatch(text):
        return "-".join(map(str, sorted(int(x) for x in found.groups() if x)))
    return category_key(re.sub(r"^0+(?=\d+$)", "", text))


def _numbers(text: str, sentence: str) -> list[float]:
    """Read a number with either mark for its decimals, and the other between its thousands.

    No spreadsheet rewrites the query's `sentence`, so it decides between the two readings. It also
    stands in for a cell that is no number any more, as when 1.5 has become the first of May.
    """
    text, found = re.sub(r"[\s']", "", text).replace("\N{MINUS SIGN}", "-"), []
    for spelling in (text.replace(",", ""), text.replace(".", "").replace(",", ".")):
        with suppress(ValueError):
            found.append(float(spelling))
    if (stated := STATED.search(sentence)) and (float(stated[1]) in found or not found):
        return [float(stated[1])]
    return found[:1] if "," not in text else found


def open_queries(contents: Contents) -> tuple[list[Query], int]:
    """Return the queries that no earlier list has asked, and the number of the others."""
    queries, answered = queries_of(contents), contents.answered
    if not answered:
        return queries, 0
    levels = [
        as_categories(contents.index.get_level_values(x).to_series())
        for x in contents.identifier_levels
    ]
    present = [set(labels) for labels in levels]

    def earlier_on(position: int) -> Iterator[Asked]:
        site = _key(contents.frame["site"][position]) if contents.has_sites else None
        own = [labels[position] for labels in levels]
        for asked in answered.get(tuple(map(_key, own)), ()):
            # 7 may stand for 007, and a date for the one with day and month exchanged, but only if
            # no other row is spelt that way.
            spellings = zip(asked.identifiers, own, present, strict=True)
            is_of_another_row = any(x != y and x in known for x, y, known in spellings)
            if not is_of_another_row and (None in (asked.site, site) or asked.site == site):
                yield asked

    kept = [
        query
        for query in queries
        if not any(_repeats(contents, query, asked) for asked in earlier_on(query.position))
    ]
    return kept, len(queries) - len(kept)


def _repeats(contents: Contents, query: Query, asked: Asked) -> bool:
    """A query on a whole row also repeats one on any of its cells that has not changed."""
    is_copy = "copied" in asked.text
    if query.column >= 0:
        cells = {query.column: query.value}
    elif query.reason == "copy":
        return not asked.column and (is_copy or not asked.text)
    else:
        cells = dict(enumerate(contents.values.get(query.position, ())))
    if asked.column:
        return any(
            math.isclose(number, contents.shown(column, value), rel_tol=1e-9)
            for column, value in cells.items()
            if _key(str(contents.columns[column])) == asked.column
            for number in asked.values
        )
    # The sentence on a whole row names the values that were odd.
    named = (x for x in cells if f" {column_name(contents.columns[x])} (" in asked.text)
    is_same = all(with_value(contents, x, cells[x]) in asked.text for x in named)
    return query.column < 0 and is_same and not is_copy
