"""From the files on a command line to the estimator's tables."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from standda_jax.basics.text import listed
from standda_jax.tables import matching
from standda_jax.tables.categories import context_advice
from standda_jax.tables.cell_faults import column_faults, complete_rows
from standda_jax.tables.columns import Columns
from standda_jax.tables.faults import Fault, noted_in, raise_any
from standda_jax.tables.labels import cell_lines, role_columns, row_labels, row_lines
from standda_jax.tables.likely_roles import likely_roles
from standda_jax.tables.long import as_wide
from standda_jax.tables.non_measurements import (
    code_warnings,
    column_warnings,
    pick_identifier,
)
from standda_jax.tables.numbers import is_missing
from standda_jax.tables.redcap import identifier_columns
from standda_jax.tables.roles import Roles, chosen_columns, drop_summaries, untested_columns
from standda_jax.tables.table import Table, lines_named


class Loaded(NamedTuple):
    """Numbers under common names. The target's index has each row's number, and its identifiers."""

    source: pd.DataFrame | None
    target: pd.DataFrame
    calibration: pd.DataFrame | None
    target_labels: pd.Index  # with those of rows that were dropped
    lines: pd.Series | None  # of the target's rows in their file, by their numbers
    context: list[Hashable]  # its columns come after the numbers
    categories: pd.DataFrame  # of all target rows, by their numbers
    cautions: list[str]
    notes: list[str]  # They only say what was done.
    left_out: list[str]  # the columns
    of_visits: list[Hashable]  # the columns of the subjects and the times, which come last
    cell_lines: np.ndarray | None  # like `lines`, for the target's cells, if its file is long; or 0
    descriptions: dict[Hashable, str]  # of the columns, as the target's file gives them
    likely_roles: dict[str, Hashable]  # the flags that the target seems to need, if any

    @property
    def warnings(self) -> list[str]:
        """All that the user is told."""
        return [*self.cautions, *self.notes]


def load(
    source: Table | None,
    target: Table | None,
    calibration: Table | None,
    roles: Roles,
    fitted_on: Columns | None = None,
    order_matters: bool = False,
    faults: Sequence[Fault] = (),
) -> Loaded:
    """Without a `target`, the source is split. Without a `source`, the target is the one table.

    `fitted_on` are the columns of a saved model. One error names all that is wrong, after any
    `faults` of files that could not be read.
    """
    tables, faults = [x for x in (source, target, calibration) if x is not None], list(faults)
    known = list(map(str, fitted_on.labels)) if fitted_on else []
    for table in tables:
        table.show_labels(
            [*chosen_columns(roles, tables), *known, *filter(None, [roles.values_from])]
        )
    if roles.values_from is not None:
        raise_any(faults)
        tables, roles = as_wide(tables, roles, known)
    tested = tables[source is not None and target is not None]
    # A flag may name a column of the very file that could not be read.
    _check_names(tables, tested, roles, [] if faults else faults)
    chosen = chosen_columns(roles, tables)
    for table in tables:
        drop_summaries(table, roles)
    untested, notes = untested_columns(tables, roles.aside, [*chosen, *known], only=bool(chosen))
    aside, ids = [*roles.aside, *untested], roles.ids
    if not ids and roles.time is None and (evident := pick_identifier(tested, untested)):
        ids = [evident]
        notes.append(f"{evident!r} labels the rows in the results. Choose another with --id.")
    ids = ids or identifier_columns(tested)

    parts = [(table, _everything(table)) for table in tables]
    if roles.split_by is not None and tested.find(roles.split_by):
        with noted_in(faults):
            parts[:1] = [(tested, rows) for rows in _split(tested, roles)]
    context, of_visits = _labels_of_roles(tested, roles, fitted_on)
    frames = []
    for table, rows in parts:
        with noted_in(faults):
            leader = tested if order_matters else tables[0]
            labels, names = _match(table, leader, aside, chosen, fitted_on, order_matters, faults)
            frame = _numbers(table, rows, names, roles, faults).set_axis(labels, axis=1)
            for label, cells in role_columns(table, roles, [*context, *of_visits]).items():
                frame[label] = cells[frame.index.to_numpy() - 1]
            frames.append(frame)
    faults += _unit_faults(tables, aside)
    raise_any(_with_useful_advice(faults, tested, aside))

    place = int(source is not None)
    measured = frames[place].drop(columns=[*context, *of_visits])
    free = [name for name in untested if name not in ids and name in tested.cells]
    likely = likely_roles(tested, roles, [*ids, *free], measured)
    if fitted_on is None and not (context or of_visits or likely):
        notes += context_advice(tested.cells[free].iloc[measured.index - 1], measured)
    labels_of_rows = row_labels(tested, [*roles.of_visits, *ids])
    described = {x: tested.grid.descriptions.get(str(tested.find(str(x))), "") for x in measured}
    return Loaded(
        source=frames[0] if place else None,
        target=frames[place].set_axis(labels_of_rows[frames[place].index.to_numpy() - 1]),
        calibration=None if calibration is None else frames[-1],
        target_labels=labels_of_rows[parts[place][1]],
        lines=row_lines(tested),
        context=list(dict.fromkeys(context)),
        categories=pd.DataFrame(
            role_columns(tested, roles, context), labels_of_rows.get_level_values("row")
        ),
        cautions=list(dict.fromkeys(text for table in tables for text in table.warnings)),
        notes=list(dict.fromkeys([*(text for table in tables for text in table.notes), *notes])),
        left_out=_others(tables, frames[0].columns.map(str).tolist()),
        of_visits=of_visits,
        cell_lines=cell_lines(tested, measured),
        descriptions={label: text for label, text in described.items() if text},
        likely_roles=likely,
    )


def _labels_of_roles(
    tested: Table, roles: Roles, fitted_on: Columns | None
) -> tuple[list[Hashable], list[Hashable]]:
    """Name the context, and the subjects and times, as the model or else the target does."""
    if fitted_on is not None:
        return list(fitted_on.context), list(fitted_on.of_visits)
    context: list[Hashable] = [tested.find(x) or x for x in roles.context]
    return context, [tested.find(x) or x for x in roles.of_visits]


def _with_useful_advice(faults: list[Fault], table: Table, aside: Sequence[str]) -> list[Fault]:
    """Drop the advice to ignore columns if it would leave none to test."""
    ignored = [name for fault in faults for flag, name in fault.flags if flag == "--ignore"]
    if set(table.names) - {table.find(name) for name in (*aside, *ignored)}:
        return faults
    return [x._replace(flags=tuple(y for y in x.flags if y[0] != "--ignore")) for x in faults]


def _check_names(tables: list[Table], tested: Table, roles: Roles, faults: list[Fault]) -> None:
    """Give each file names for its columns, and look for those that the flags name."""
    with noted_in(faults):
        matching.share_names(tables)
    for flag, names, places in (
        ("--ignore", roles.ignore, tables),
        ("--columns", chosen_columns(roles, tables), tables),
        ("--split-by", [] if roles.split_by is None else [roles.split_by], [tested]),
        ("--id", roles.ids, [tested]),
        *(
            (flag, names, [table])
            for flag, names in roles.in_every_file.items()
            for table in tables
        ),
    ):
        with noted_in(faults):
            matching.check_named(flag, names, places)


def _others(tables: Sequence[Table], used: Sequence[str]) -> list[str]:
    found = [{table.find(name) for name in used} for table in tables]
    if any(None in names for names in found):  # They were matched by position.
        return []
    pairs = zip(tables, found, strict=True)
    return list(dict.fromkeys(x for table, names in pairs for x in table.names if x not in names))


def _match(
    table: Table,
    leader: Table,
    aside: Sequence[str],
    chosen: Sequence[str],
    fitted_on: Columns | None,
    order_matters: bool,
    faults: list[Fault],
) -> tuple[list[Hashable], list[str]]:
    """Return the names that all tables get, and this file's own for them."""
    if fitted_on is not None:
        return list(fitted_on.labels), matching.match_model(table, fitted_on, aside)
    labels, own = matching.data_columns(leader, aside), matching.data_columns(table, aside)
    names = None
    with noted_in(faults):
        names = matching.match_file(table, leader, aside)
    if names is None:  # Its cells are checked all the same.
        shared = [name for name in own if leader.find(name)] or own
        return list(shared), shared
    if chosen:
        order = [leader.find(name) for name in chosen]
        pairs = sorted(zip(labels, names, strict=True), key=lambda pair: order.index(pair[0]))
        return [label for label, _ in pairs], [name for _, name in pairs]
    if order_matters and names != own:
        table.warnings.append(
            f"The files' columns differ in order. The networks get that of {leader.path}."
        )
    return list(labels), names


def _numbers(
    table: Table, rows: np.ndarray, names: list[str], roles: Roles, faults: list[Fault]
) -> pd.DataFrame:
    """Return these columns of the `rows` that are used, indexed by the rows' numbers."""
    for name in names:
        faults += column_faults(table, name, takes_gaps=roles.missing != "error")
        table.warnings += column_warnings(table, name, may_grow=roles.subject is not None)
    table.warnings += code_warnings(table, names)
    if censored := [name for name in names if table.readings[name].has_limits]:
        table.note(
            f"{table.path}: readings such as <1 or >9 in {listed(censored)} were read as their "
            "limits."
        )
    if (typed := table.typed()) is not None:
        as_text = [x for x in names if (table.readings[x].is_number & ~typed[x].to_numpy()).any()]
        if as_text:
            table.warnings.append(
                f"{table.path} stores {listed(as_text)} as text, which was read as numbers. If it "
                "holds codes, pass --id or --ignore."
            )
    if roles.missing != "test":
        rows = complete_rows(table, names, rows, drop=roles.missing == "drop")
    values = np.stack([table.readings[name].values[rows] for name in names], axis=1)
    return pd.DataFrame(values, pd.Index(np.flatnonzero(rows) + 1, name="row"))


def _unit_faults(tables: Sequence[Table], aside: Sequence[str]) -> Iterator[Fault]:
    """Find the columns whose numbers have one unit in one file, and another in the next."""
    skipped = {tables[0].find(name) for name in aside}
    for name in (x for x in tables[0].names if x not in skipped):
        found = [t.readings[own].units for t in tables if (own := t.find(name)) is not None]
        units = dict.fromkeys(units[0] for units in found if len(units) == 1 and units[0])
        if len(units) > 1:
            text = f"The files give {name!r} in different units: {listed(units)}."
            yield Fault(text, (("--ignore", name),))
        for table in tables:
            if units and (own := table.find(name)) and any(table.readings[own].units):
                table.note(f"The numbers of {name!r} were read without their {listed(units)}.")


def _everything(table: Table) -> np.ndarray:
    return np.ones(len(table.cells), dtype=bool)


def _split(table: Table, roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    """Return the source's rows and the target's."""
    name = str(table.find(str(roles.split_by)))
    cells = table.cells[name]
    codes, distinct = cells.factorize()
    keys = [_value_key(cell) for cell in distinct]
    labels = table.grid.value_labels.get(name, {})
    wanted = [_value_key(labels.get(value) or value) for value in roles.target_values]
    if not wanted or not set(wanted) <= set(keys):
        raise ValueError(
            f"Say which values of {name!r} mark the target's rows, with --target-value. It has: "
            f"{listed(distinct)}."
        )
    in_target = np.array([key in wanted for key in keys])[codes]
    unknown = is_missing(cells, roles.missing_values) & ~in_target
    if unknown.any():
        table.note(
            f"{table.path}: rows without a {name!r} are in neither table, and were left out: "
            f"{lines_named(cells.index[unknown].tolist())}."
        )
    if (in_target | unknown).all():
        raise ValueError(f"--target-value takes every row of {table.path}, and leaves no source.")
    return ~in_target & ~unknown, in_target


def _value_key(text: str) -> str | float:
    """1 and 1.0 are one value, and so are Red and red."""
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return text.strip().casefold()
    return number if np.isfinite(number) else text.casefold()
