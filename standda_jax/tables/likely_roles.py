"""Telling that a table is long, or holds repeated visits, although nobody has said so."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.tables.categories import as_categories, category_keys, explained_shares
from standda_jax.tables.non_measurements import ID_NAME, SUBJECT_NAME, TIME_NAME, numbers_subjects
from standda_jax.tables.roles import Roles
from standda_jax.tables.table import Table
from standda_jax.tables.times import is_date

SAMPLED_ROWS, MAX_COLUMNS = 3000, 100
MIN_ROWS, MIN_SUBJECTS, MAX_TESTS = 20, 5, 200
VISIT_NAME = re.compile(
    r"(?i)visit|week|month|year|wave|period|session|instance|event|occasion|dtc$"
    r"|(\b|_)(age|days)(\b|_)"
)
AGE = re.compile(r"(?i)(\b|_)age(\b|_)")
TEST_NAME = re.compile(
    r"[A-Z]{2}TESTCD|PARAMCD"
    r"|(?i:name|(test|variable|param(eter)?|analyte|measure(ment)?|item|metric)[\W_]*(name|code)?)"
)
VALUE_NAME = re.compile(r"[A-Z]{2}STRESN|AVAL|(?i:value(num)?|result|reading|wert|valeur)")
MIN_EXPLAINED = 0.5  # of the variance of the measurements' ranks, by the subjects or the tests
MOSTLY = 0.9


class Candidate(NamedTuple):
    """A column whose cells repeat."""

    name: Hashable
    codes: np.ndarray
    is_evident: bool  # by its name, or by the runs of its numbers


def likely_roles(
    table: Table, roles: Roles, labels: list[str], measured: pd.DataFrame
) -> dict[str, Any]:
    """Return the flags that a file seems to need. `labels` are the columns that are not tested."""
    long = {} if roles.values_from is not None else _likely_long(table)
    if roles.subject is not None:
        return long
    others = [x for x in dict.fromkeys(map(table.find, labels)) if x and x not in long.values()]
    cells = table.cells[others].iloc[measured.index[:SAMPLED_ROWS] - 1]
    return likely_visits(cells, measured, is_long=bool(long)) | long


def likely_visits(
    labels: pd.DataFrame, numbers: pd.DataFrame, is_long: bool = False
) -> dict[str, Hashable]:
    """Return the likely "subject" and any "time", among both kinds of column, or else nothing."""
    if len(numbers) < MIN_ROWS:
        return {}
    labels, numbers = (
        x.iloc[:SAMPLED_ROWS, :MAX_COLUMNS].reset_index(drop=True) for x in (labels, numbers)
    )
    for name, codes, is_evident in _candidates(labels, numbers):
        others = {x: own for table in (labels, numbers) for x, own in table.items() if x != name}
        # A long table repeats its times, and its values say nothing of its subjects.
        time = _likely_time(others, codes, least=0.0 if is_long else MOSTLY**2)
        measured = numbers.drop(columns=[name, time], errors="ignore")
        if is_evident or (time is not None and (is_long or _differ(measured, codes))):
            return {"subject": name} | ({} if time is None else {"time": time})
    return {}


def _candidates(labels: pd.DataFrame, numbers: pd.DataFrame) -> list[Candidate]:
    """List the evident ones first, and then those with the most subjects."""
    found = []
    for name, column in numbers.items():
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        is_evident = numbers_subjects(str(name), column.to_numpy(float))
        has_runs = (
            MIN_SUBJECTS <= len(distinct) == np.count_nonzero(np.diff(codes)) + 1 <= len(codes) / 2
        )
        # Sorting by a measurement gives runs too, but of uneven lengths.
        is_even = has_runs and np.ptp(sizes := np.bincount(codes)) <= sizes.min()
        if (is_evident or is_even) and not _is_time(name, column):
            found.append(Candidate(name, codes, is_evident))
    for name, column in labels.items():
        codes, keys = category_keys(as_categories(column))
        is_named = bool(SUBJECT_NAME.fullmatch(str(name))) or str(name).lower() in (
            "id",
            "record_id",
        )
        repeats = MIN_SUBJECTS <= len(keys) <= MOSTLY * (keys != "")[codes].sum()
        if repeats and not _is_time(name, column):
            found.append(Candidate(name, codes, is_named))
    return sorted(found, key=lambda x: (not x.is_evident, -x.codes.max()))


def _is_time(name: Hashable, column: pd.Series) -> bool:
    is_named = TIME_NAME.search(str(name)) or VISIT_NAME.search(str(name))
    return is_date(str(column.iloc[0])) or bool(is_named and not ID_NAME.fullmatch(str(name)))


def _likely_time(columns: dict[Hashable, pd.Series], codes: np.ndarray, least: float) -> Any:
    """Pick a column that is named or spelt as times are, and tells a subject's rows apart."""
    shares = {
        name: 1 - pd.DataFrame({"subject": codes, "time": own}).duplicated().mean()
        for name, own in columns.items()
        # Within a subject, an age only rises.
        if _is_time(name, own) and (not AGE.search(str(name)) or _rises(own, codes))
    }
    least = max(least, MOSTLY * max(shares.values(), default=0))
    good = [name for name, share in shares.items() if share >= least]
    # Dates and numbers have an order of their own.
    return min(good, key=lambda x: not re.match(r"-?\d", str(columns[x].iloc[0])), default=None)


def _rises(column: pd.Series, codes: np.ndarray) -> bool:
    steps = pd.to_numeric(column, errors="coerce").groupby(codes).diff().dropna()
    return bool((steps >= 0).mean() >= MOSTLY)


def _differ(measured: pd.DataFrame, codes: np.ndarray) -> bool:
    """Say whether subjects differ much, also beside a growth that they share from row to row."""
    turns, ranks = pd.Series(codes).groupby(codes).cumcount().to_numpy(), measured.rank()
    tables = ranks, (ranks - ranks.groupby(turns).transform("mean")).rank()
    return any(explained_shares(own, codes).mean() >= MIN_EXPLAINED for own in tables)


def _likely_long(table: Table) -> dict[str, str]:
    """Return the likely columns for "names-from" and "values-from", or else nothing."""
    lines = slice(None, None, -(-len(table.cells) // SAMPLED_ROWS))
    numeric = {
        x: own.values[lines]
        for x, own in table.readings.items()
        if own.is_number.sum() > own.is_text.sum()
    }
    named = [x for x in numeric if VALUE_NAME.fullmatch(x)]
    # Without such a name, the values must be the only column that looks like measurements.
    others = [x for x, own in numeric.items() if (own != own.round())[np.isfinite(own)].any()]
    if not (values := named or others * (len(others) == 1)) or len(table.cells) < MIN_ROWS:
        return {}
    for name in sorted(
        set(table.names) - set(numeric), key=lambda x: (not TEST_NAME.fullmatch(x), x)
    ):
        codes, tests = table.cells[name][lines].factorize()
        if not 2 <= len(tests) <= min(MAX_TESTS, len(codes) / 5):
            continue
        ranks = pd.DataFrame(numeric[values[0]]).rank()
        explains = explained_shares(ranks, codes).mean() >= MIN_EXPLAINED
        is_named, takes_turns = bool(TEST_NAME.fullmatch(name)), _takes_turns(table.cells[name])
        if (is_named and (named or explains)) or (explains and takes_turns):
            return {"names-from": name, "values-from": values[0]}
    return {}


def _takes_turns(cells: pd.Series) -> bool:
    """Say whether a column's names mostly come in one order, as each visit's tests do."""
    codes = cells.head(SAMPLED_ROWS).factorize()[0]
    pairs = pd.DataFrame({"this": codes[:-1], "next": codes[1:]})
    commonest = pairs[pairs["this"] != pairs["next"]].value_counts().groupby("this").max()
    return bool(commonest.sum() > MOSTLY**2 * len(pairs))
