"""Long tables, with one measurement on each line, as tables with a column for each test."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, product

import numpy as np
import pandas as pd

from standda_jax.basics.advice import typed_flag
from standda_jax.basics.text import listed
from standda_jax.tables.categories import FLOAT, category_key, category_keys
from standda_jax.tables.faults import Fault, noted_in, raise_any
from standda_jax.tables.formats.grid import TEXT
from standda_jax.tables.formats.limits import check_shape
from standda_jax.tables.matching import check_named
from standda_jax.tables.numbers import is_missing
from standda_jax.tables.roles import Roles
from standda_jax.tables.table import Table, lines_named

UNIT_NAME = re.compile(r"(?i)(.*[\W_])?(units?|uom|einheit|unité)|valueuom")
MAX_UNITS_LISTED = 5


def as_wide(tables: list[Table], roles: Roles, tests: Sequence[str]) -> tuple[list[Table], Roles]:
    """Widen all files. Each gets a column for the `tests` too, and for those of the others.

    What the flags say of the column of values then holds for each test.
    """
    faults: list[Fault] = []
    own = {
        "--names-from": roles.names_from,
        "--values-from": [str(roles.values_from)],
        "--id": roles.ids,
    }
    own["--split-by"] = [] if roles.split_by is None else [roles.split_by]
    for (flag, names), table in product((own | roles.in_every_file).items(), tables):
        with noted_in(faults):
            check_named(flag, names, [table])
    raise_any(faults)
    if not roles.of_visits and not roles.ids:
        raise ValueError(
            "--names-from needs --subject and --time, or --id, to say which lines make one row."
        )
    wide = [_widened(table, roles) for table in tables]
    _with_all_tests(wide, tests)
    codes = (x.codes_for(str(x.find(str(roles.values_from))), roles.missing_values) for x in tables)
    is_gone = {
        x: any(t.find(x) for t in tables) and not any(t.find(x) for t in wide) for x in roles.ignore
    }
    ignore = [name for name in roles.ignore if not is_gone[name]]
    return wide, roles._replace(missing_values=list(dict.fromkeys(chain(*codes))), ignore=ignore)


def _widened(table: Table, roles: Roles) -> Table:
    """Make a row for each key. A line that repeats a key and a test starts a further row."""
    keys = list(dict.fromkeys(x for name in roles.keys if (x := table.find(name))))
    values_from = str(table.find(str(roles.values_from)))
    tests, names = _tests(table, [str(table.find(name)) for name in roles.names_from], keys)
    has_value = ~is_missing(
        table.cells[values_from], table.codes_for(values_from, roles.missing_values)
    )
    if len(nameless := table.cells.index[has_value & (tests < 0)].tolist()):
        table.warnings.append(
            f"{table.path}: left out values without a test's name: {lines_named(nameless)}."
        )
    if not (is_used := has_value & (tests >= 0)).any():
        raise ValueError(
            f"{table.path}: no line has both a test's name and a value in {values_from!r}."
        )
    lines, tests = table.cells[is_used], tests[is_used]

    parts = pd.DataFrame(
        {x: category_keys(lines[key].to_numpy(object))[0] for x, key in enumerate(keys)}
    )
    turns = parts.assign(test=tests).groupby([*parts, "test"], sort=False).cumcount()
    rows = parts.assign(turn=turns).groupby([*parts, "turn"], sort=False).ngroup().to_numpy()
    firsts = np.unique(rows, return_index=True)[1]
    check_shape(table.path, len(firsts), len(keys) + len(names), others=len(keys))
    if len(repeats := lines.index[turns > 0].tolist()):
        table.warnings.append(
            f"{table.path}: {len(repeats):,} line{'s repeat' if repeats[1:] else ' repeats'} the "
            f"{listed([*keys, *roles.names_from])} of an earlier one: {lines_named(repeats)}. Each "
            "is tested in a further row. If a column tells them apart, add it with --id or "
            "--names-from."
        )

    places = np.full((len(firsts), len(names)), -1)
    places[rows, tests] = np.arange(len(lines))
    index, spelt = lines.index[firsts], lines[values_from].array
    wide = {
        name: spelt.take(own, allow_fill=True, fill_value="")
        for name, own in zip(names, places.T, strict=True)
    }
    cells = pd.concat([lines[keys].iloc[firsts], pd.DataFrame(wide, index, dtype=TEXT)], axis=1)
    if (typed := table.typed()) is not None:
        is_typed = typed[values_from].to_numpy()[is_used][places]
        typed = pd.DataFrame(np.hstack([typed.loc[index, keys].to_numpy(bool), is_typed]), index)
    grid = table.grid._replace(
        typed=typed, descriptions=_units(table, lines, values_from, tests, names)
    )
    own_lines = pd.DataFrame(np.append(lines.index, 0)[places], index, names)
    positions = list(range(cells.shape[1]))
    return replace(
        table, grid=grid, cells=cells, positions=positions, unnamed=[], cell_lines=own_lines
    )


def _tests(table: Table, names_from: list[str], taken: list[str]) -> tuple[np.ndarray, list[str]]:
    """Return each line's test, or -1, and the tests' names: the parts that a line has, joined."""
    joined = pd.Series("", table.cells.index, dtype=TEXT)
    for name in names_from:
        codes, distinct = table.cells[name].factorize()
        # "NA" may be sodium, but after a test's name it is R's missing value.
        is_blank = is_missing(distinct) if name != names_from[0] else np.asarray(distinct == "")
        parts = [
            "" if blank else "_" + " ".join((category_key(x) if FLOAT.fullmatch(x) else x).split())
            for x, blank in zip(distinct, is_blank, strict=True)
        ]
        joined = joined.str.cat(pd.Series(pd.array(parts, dtype=TEXT).take(codes), joined.index))
    spellings = joined.str.removeprefix("_").to_numpy(object)
    codes, keys = category_keys(spellings)
    names = spellings[np.unique(codes, return_index=True)[1]][keys != ""]
    places = np.where(keys != "", np.cumsum(keys != "") - 1, -1)
    return places[codes], [f"{x} (test)" if x in taken else x for x in names]


def _units(
    table: Table, lines: pd.DataFrame, values_from: str, tests: np.ndarray, names: list[str]
) -> dict[str, str]:
    """Return the unit of each test that has one, and warn of those that have several."""
    # CDISC's tables name it after the column of values.
    found = [table.find(f"{x}U") for x in (values_from, values_from[:-1])]
    if not (
        column := next(filter(None, [*found, *filter(UNIT_NAME.fullmatch, table.names)]), None)
    ):
        return {}
    spellings = lines[column].to_numpy(object)
    given = pd.DataFrame(
        {"test": tests, "unit": category_keys(spellings)[0], "text": spellings, "line": lines.index}
    )
    counts = (
        given[~is_missing(lines[column])]
        .groupby(["test", "unit"])
        .agg(text=("text", "first"), line=("line", "first"), count=("line", "size"))
    )
    units = {}
    for test, own in counts.reset_index().groupby("test"):
        name, kinds = names[int(str(test))], own.head(MAX_UNITS_LISTED).to_dict("records")
        if len(kinds) == 1:
            units[name] = kinds[0]["text"]
            continue
        each = "; ".join("{text!r} on {count:,}, from line {line}".format_map(x) for x in kinds)
        table.warnings.append(
            f"{table.path}: the lines of the test {name!r} differ in their unit: {each}. The "
            "values are compared as they are. Convert them, or keep them apart with "
            f"{typed_flag('--names-from', column)}."
        )
    return units


def _with_all_tests(tables: Sequence[Table], known: Sequence[str]) -> None:
    """Give each table an empty column for the tests that only others have, or that are `known`."""
    tests = [
        *known,
        *(x for table in tables if table.cell_lines is not None for x in table.cell_lines),
    ]
    for table in tables:
        if absent := [name for name in dict.fromkeys(tests) if not table.find(str(name))]:
            table.cells = pd.concat(
                [table.cells, pd.DataFrame("", table.cells.index, absent, TEXT)], axis=1
            )
            table.positions = list(range(table.cells.shape[1]))
            if (typed := table.grid.typed) is not None:
                table.grid = table.grid._replace(
                    typed=typed.reindex(columns=table.positions, fill_value=False)
                )
