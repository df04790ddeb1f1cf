"""Times of visits, in every spelling."""

import datetime

import numpy as np
import pandas as pd
import pytest

from standda_jax.tables.columns import Columns
from standda_jax.tables.times import as_times
from standda_jax.tables.visits import read_visits

DATES = pd.Series(pd.to_datetime(["2024-01-05", "2024-01-25", "2024-03-02"]))


def steps(cells, subjects=None):
    column = pd.Series(cells)
    times = as_times(
        column, np.zeros(len(column), int) if subjects is None else np.array(subjects), "t"
    )[0]
    return np.diff(times).tolist()


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d.%m.%Y",
        "%d/%m/%y",
        "%m/%d/%Y",
        "%d%b%Y",
        "%d-%b-%Y",
        "%B %d, %Y",
        "%d%b%Y:%H:%M:%S",
        "%Y-%m-%dT%H:%M+02:00",
        "%m/%d/%Y %I:%M %p",
    ],
)
def test_dates_as_text_count_in_days(form):
    assert steps(DATES.dt.strftime(form)) == [20, 37]


@pytest.mark.parametrize(
    "column",
    [
        DATES,
        DATES.dt.date,
        DATES.dt.tz_localize("Europe/Oslo"),
        DATES.dt.to_period("D"),
        DATES - DATES[0],
        DATES.astype("category"),
        DATES.astype("timestamp[s][pyarrow]"),
        pd.Series([0, 20, 57], dtype="Int64"),
        [datetime.timedelta(x) for x in (0, 20, 57)],
    ],
)
def test_typed_times_do_too(column):
    assert steps(column) == [20, 37]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["V10", "V2", "v 3"], [-8, 1]),
        (["visit-1", "visit-2", "visit-4"], [1, 2]),
        (["Day -7", "Day 1", "Week 2"], [8, 13]),
        (["Screening", "Baseline", "2 weeks", "Week 6"], [14, 14, 28]),
        (["week_4_arm_1", "baseline_arm_1", "week_12_arm_2"], [-28, 84]),
        (["2024-01", "2024-02-11", "2025"], [41, 325]),
        (["2024-01-01 00:00:00", "2024-01-01 00:00:00.675"], [pytest.approx(2**-7 / 1000)]),
        (["06:00", "18:00:00"], [0.5]),
        (["1,5", "3"], [1.5]),
    ],
)
def test_numbered_names_and_partial_dates_keep_their_distances(cells, expected):
    assert steps(cells) == expected


def test_other_names_follow_the_order_of_the_rows():
    cells = pd.Series(["pre", "late", "NA", "pre", "dose", "dose", "late"])
    times, order = as_times(cells, np.array([0, 0, 0, 1, 1, 2, 2]), "t")
    np.testing.assert_array_equal(times, [0, 2, np.nan, 0, 1, 1, 2])
    assert order == ["pre", "dose", "late"]


def test_the_order_of_the_rows_decides_between_days_and_months():
    assert steps(["05/01/2024", "02/02/2024"]) == [28]
    assert steps(["01/05/2024", "02/02/2024"]) == [28]


@pytest.mark.parametrize(
    ("cells", "text"),
    [
        (["01/02/2024", "03/04/2024"], "may have the day or the month first"),
        (["2024-01-05", "2024-02-30", "2024-03-01"], "but also '2024-02-30'"),
        (["2024-01-05", "unknown", "2024-03-01"], "but also 'unknown'"),
        (["pre", "post", "pre"], "in different orders"),
        (["after", "before", "during"], "order of the alphabet"),
        ([1, np.inf], "infinite"),
    ],
)
def test_times_without_a_sure_order_are_refused(cells, text):
    with pytest.raises(ValueError, match=text):
        steps(cells)


def test_spellings_of_a_subject_are_one_but_each_site_has_its_own():
    table = pd.DataFrame({"id": ["a1", "A1 ", "a1", "b", None, None], "x": 0.0})
    sites = np.array([0, 0, 1, 1, 1, 1])
    visits, remarks = read_visits(table, Columns(("x",), True, subject="id"), "rows", sites)
    assert pd.factorize(visits.subjects)[0].tolist() == [0, 0, 1, 2, 3, 4]
    assert remarks.alone.tolist() == [False] * 4 + [True] * 2
    assert remarks.at_several_sites == ["a1"]
