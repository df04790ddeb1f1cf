"""From the files on a command line to the estimator's tables."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.basics.text import listed
from standda_jax.tables import matching
from standda_jax.tables.columns import Columns
from standda_jax.tables.numbers import is_missing
from standda_jax.tables.suspects import label_warnings, total_warnings
from standda_jax.tables.table import Table

MAX_LINES_LISTED = 5


class Roles(NamedTuple):
    """What the user has said about the columns and the rows."""

    ignore: Sequence[str] = ()
    ids: Sequence[str] = ()
    split_by: str | None = None
    target_values: Sequence[str] = ()
    missing: Literal["error", "drop"] = "error"


class Loaded(NamedTuple):
    """Numbers under common names. The target's index has each row's number, and its identifiers."""

    source: pd.DataFrame
    target: pd.DataFrame
    calibration: pd.DataFrame | None
    target_labels: pd.Index  # with those of rows that were dropped
    warnings: list[str]


def load(
    source: Table,
    target: Table | None,
    calibration: Table | None,
    roles: Roles,
    fitted_on: Columns | None = None,
    order_matters: bool = False,
) -> Loaded:
    """Without a `target`, the source is split. `fitted_on` are the columns of a saved model."""
    tables = [table for table in (source, target, calibration) if table is not None]
    matching.share_names(tables)
    if target is None:
        target, masks = source, _split(source, roles)
    else:
        masks = _everything(source), _everything(target)
    matching.check_named("--ignore", roles.ignore, tables)
    matching.check_named("--id", roles.ids, [target])
    aside = [*roles.ignore, *roles.ids, *filter(None, [roles.split_by])]
    leader = target if order_matters else source

    def numbers(table: Table, rows: np.ndarray) -> pd.DataFrame:
        labels: Sequence[Hashable]
        if fitted_on is None:
            # Text in a column is the likelier cause than that another file lacks it.
            own = matching.data_columns(table, aside)
            frame = pd.DataFrame(table.numbers(own, rows), columns=own)
            names = matching.match_file(table, leader, aside)
            frame, labels = frame[names], matching.data_columns(leader, aside)
            if order_matters and names != own:
                table.warnings.append(
                    f"The files' columns differ in order. The networks get that of {leader.path}."
                )
        else:
            names, labels = matching.match_model(table, fitted_on, aside), fitted_on.labels
            frame = pd.DataFrame(table.numbers(names, rows), columns=names)
        frame.index = pd.Index(np.flatnonzero(rows) + 1, name="row")
        table.warnings += [*label_warnings(table, frame), *total_warnings(table, frame)]
        return _complete_rows(table, frame, roles).set_axis(list(labels), axis=1)

    frames = numbers(source, masks[0]), numbers(target, masks[1])
    known = None if calibration is None else numbers(calibration, _everything(calibration))
    labels = _row_labels(target, roles.ids)
    warnings = list(dict.fromkeys(text for table in tables for text in table.warnings))
    tested = frames[1].set_axis(labels[frames[1].index.to_numpy() - 1])
    return Loaded(frames[0], tested, known, labels[masks[1]], warnings)


def _everything(table: Table) -> np.ndarray:
    return np.ones(len(table.cells), dtype=bool)


def _split(table: Table, roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    """The source's rows and the target's."""
    matching.check_named("--split-by", [str(roles.split_by)], [table])
    name = str(table.find(str(roles.split_by)))
    cells = table.cells[name]
    codes, distinct = cells.factorize()
    keys = [_value_key(cell) for cell in distinct]
    wanted = [_value_key(value) for value in roles.target_values]
    if not wanted or not set(wanted) <= set(keys):
        raise ValueError(
            f"Say which values of {name!r} mark the target's rows, with --target-value. It has: "
            f"{listed(distinct)}."
        )
    in_target = np.array([key in wanted for key in keys])[codes]
    unknown = is_missing(cells) & ~in_target
    if unknown.any():
        if roles.missing != "drop":
            raise _missing_error(table.place(cells.index[unknown][0], name))
        table.warnings.append(
            f"{table.path}: rows without a {name!r} are in neither table, and were left out: "
            f"{_lines(cells.index[unknown])}."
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


def _complete_rows(table: Table, frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    gaps = frame.isna()
    incomplete = gaps.any(axis=1).to_numpy()
    if not incomplete.any():
        return frame
    lines, counts = table.cells.index[frame.index[incomplete] - 1], gaps.sum()
    if roles.missing != "drop":
        name = str(gaps[incomplete].iloc[0].idxmax())
        raise _missing_error(table.place(lines[0], name))
    worst = counts[counts > 0].sort_values(ascending=False, kind="stable").head(MAX_LINES_LISTED)
    where = ", ".join(f"{count} in {name!r}" for name, count in worst.items())
    if incomplete.all():
        raise ValueError(
            f"{table.path}: all {len(frame)} rows have missing values ({where}). Leave such "
            "columns out with --ignore."
        )
    table.warnings.append(
        f"{table.path}: dropped {len(lines)} of {len(frame)} rows for missing values ({where}): "
        f"{_lines(lines)}."
    )
    return frame[~incomplete]


def _missing_error(place: str) -> ValueError:
    return ValueError(
        f"{place}: the value is missing. Skip such rows with --missing drop, or leave the column "
        "out with --ignore."
    )


def _lines(lines: pd.Index) -> str:
    shown = ", ".join(map(str, lines[:MAX_LINES_LISTED]))
    return f"line{'s' * (len(lines) > 1)} {shown}{' and more' * (len(lines) > MAX_LINES_LISTED)}"


def _row_labels(table: Table, ids: Sequence[str]) -> pd.Index:
    rows = pd.RangeIndex(1, len(table.cells) + 1, name="row")
    if not (names := list(dict.fromkeys(str(table.find(name)) for name in ids))):
        return rows
    parts: list[Any] = [rows, *(table.cells[name].to_numpy(dtype=object) for name in names)]
    titles = [f"{name} (id)" if name == "row" else name for name in names]
    return pd.MultiIndex.from_arrays(parts, names=["row", *titles])
