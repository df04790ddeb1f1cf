"""Which subject each row of a table belongs to, and when it was recorded."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.tables.categories import as_categories, category_keys
from standda_jax.tables.columns import Columns
from standda_jax.tables.times import as_times


class Visits(NamedTuple):
    """An entry for each row. One that lacks a subject or a time is a subject of its own."""

    subjects: np.ndarray  # numbered from 0
    times: np.ndarray
    labels: dict[str, np.ndarray]  # the subjects' and then any times, as the table gives them
    hashes: np.ndarray  # of each row's subject and time
    order: np.ndarray  # of the rows, by subject and then by time


class Remarks(NamedTuple):
    """What was assumed in reading them."""

    alone: np.ndarray  # marks the rows that lack a subject or a time
    order: list[str]  # of the times' names, if only the order of the rows showed it
    at_several_sites: list[str]  # subjects' names


def read_visits(
    table: Any, columns: Columns, name: str, sites: np.ndarray | None
) -> tuple[Visits, Remarks]:
    """Read the subjects and the times, each from a column or a level of the index."""
    frame = columns.as_frame(table, name)
    names = _column(frame, columns.subject)
    given = None if columns.time is None else _column(frame, columns.time)
    codes, keys = category_keys(as_categories(names))
    # Numbered by name, so that no result depends on the order of the rows.
    subjects, alone = np.argsort(np.argsort(keys.astype(str)))[codes], (keys == "")[codes]
    shared: list[str] = []
    if sites is not None:  # Many studies number each site's subjects from 1.
        pairs = np.unique(subjects * (sites.max(initial=0) + 1) + sites, return_inverse=True)[1]
        is_shared = (
            pd.Series(pairs).groupby(subjects).transform("nunique") > 1
        ).to_numpy() & ~alone
        shared = as_categories(names[is_shared].groupby(codes[is_shared]).first()).tolist()
        subjects = pairs
    labels = {_title(columns.subject): _shown(frame, columns.subject, names)}
    order: list[str] = []
    if given is None:
        times = pd.Series(subjects).groupby(subjects).cumcount().to_numpy(float)
    else:
        times, order = as_times(
            given, np.where(alone, -1 - np.arange(len(alone)), subjects), given.name
        )
        labels[_title(columns.time)] = _shown(frame, columns.time, given)
    alone |= np.isnan(times)
    subjects = np.where(alone, subjects.max(initial=0) + alone.cumsum(), subjects)
    subjects = np.unique(subjects, return_inverse=True)[1]
    of_names = pd.util.hash_array(keys, categorize=False)[codes]
    hashes = pd.util.hash_array(of_names ^ pd.util.hash_array(times + 0.0))
    visits = Visits(subjects, times, labels, hashes, np.lexsort([times, subjects]))
    return visits, Remarks(alone, order, shared)


def usual_step(visits: Visits) -> float | None:
    """Return the median time between two visits, if any subject has two at different times."""
    order = visits.order
    steps = np.diff(visits.times[order])[np.diff(visits.subjects[order]) == 0]
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else None


def _column(frame: pd.DataFrame, label: Hashable) -> pd.Series:
    if label in frame.columns:
        return frame[label].reset_index(drop=True)
    return _level(frame, label)


def _level(frame: pd.DataFrame, label: Hashable) -> pd.Series:
    return pd.Series(frame.index.get_level_values(frame.index.names.index(label)), name=label)


def _shown(frame: pd.DataFrame, label: Hashable, column: pd.Series) -> np.ndarray:
    """The index keeps a file's own spelling. A date needs no midnight after it."""
    column = _level(frame, label) if label in frame.index.names else column
    if column.dtype.kind == "M" and (column.dropna() == column.dropna().dt.normalize()).all():
        return column.dt.date.to_numpy()
    if column.dtype.kind == "f" and (column.dropna() % 1 == 0).all() and column.abs().max() < 1e15:
        column = column.astype("Int64")
    elif column.dtype.kind == "f" and column.abs().max() < 1e5:
        column = column.round(10)  # Sums of steps leave noise in the last digits.
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    return column.to_numpy(None if is_plain else object)


def _title(label: Hashable) -> str:
    return label if isinstance(label, str) else f"column {label}"
