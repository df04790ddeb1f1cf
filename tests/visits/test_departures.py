"""Departures from a subject's other visits, without any network."""

import numpy as np
import pandas as pd
import pytest
from people import NAMES, patients
from scipy.stats import kstest, t

from standda_jax.tables.columns import Columns
from standda_jax.tables.visits import read_visits
from standda_jax.visits.comparing import JUMP_ABOVE, compare, fit_comparison
from standda_jax.visits.departures import DOUBTED_ABOVE
from standda_jax.visits.windows import Neighbours, Series, predict


def compared(table, training=None):
    columns = Columns.of(None, table, subject="patient", time="week")

    def read(frame):
        return columns.read(frame, "rows", True).values, read_visits(frame, columns, "rows", None)[
            0
        ]

    comparison = fit_comparison(*read(table if training is None else training))
    return comparison, compare(*read(table), comparison, columns.labels)


def departures(table, **options):
    return pd.DataFrame(compared(table, **options)[1].tables[0].values, table.index)


def panel(values):
    subjects, weeks = np.indices(values.shape)
    return pd.DataFrame({"patient": subjects.ravel(), "week": weeks.ravel(), "x": values.ravel()})


@pytest.mark.parametrize(("walk", "slope"), [(0.0, 0.0), (3.0, 0.0), (0.5, 5.0)])
def test_a_prediction_is_the_gaussian_one_from_the_six_nearest_trusted_values(walk, slope):
    rng, subjects = np.random.default_rng(0), np.repeat(np.arange(5), [1, 2, 4, 7, 15])
    times = np.concatenate([np.sort(rng.integers(0, 20, x)) for x in np.bincount(subjects)]) / 2
    values, trusted = rng.normal(size=len(times)), ~np.isin(np.arange(len(times)), [8, 20, 21])
    neighbours = Neighbours(Series(np.arange(len(times)), subjects, times, values), trusted)
    found = predict(neighbours.of(np.arange(len(times))), values, walk, slope)
    assert np.isnan(found.mean[0])
    for row in range(1, len(times)):
        others = [x for x in np.flatnonzero((subjects == subjects[row]) & trusted) if x != row]
        start = max(0, min(sum(x < row for x in others) - 3, len(others) - 6))
        window = others[start : start + 6]
        lags = times[window] - times[row]
        same_side = np.outer(lags, lags) > 0
        cov = np.eye(len(lags)) + slope * np.outer(lags, lags)
        cov += walk * same_side * np.minimum.outer(abs(lags), abs(lags))
        weights = np.linalg.solve(cov, np.ones(len(lags)))
        mean = weights @ values[window] / weights.sum()
        squares = (values[window] - mean) @ np.linalg.solve(cov, values[window] - mean)
        expected = mean, 1 / weights.sum(), squares, len(window) - 1
        np.testing.assert_allclose([x[row] for x in found], expected, atol=1e-9)


@pytest.mark.parametrize("course", ["steady", "wandering", "growing", "multiplying"])
def test_departures_of_normal_visits_are_about_a_t(course):
    rng = np.random.default_rng(1)
    levels, noise = rng.normal(100, 20, (300, 1)), rng.normal(size=(300, 9))
    values = {
        "steady": levels + noise,
        "wandering": levels + noise + 2 * rng.normal(size=noise.shape).cumsum(axis=1),
        "growing": levels + noise + rng.normal(6, 2, (300, 1)) * np.arange(9),
        "multiplying": np.exp(levels / 20 + noise / 20),
    }[course]
    (comparison, _), found = compared(panel(values)), departures(panel(values))[0]
    # The spread of each rests on five values, and on three more for the column's.
    assert kstest(found, t(8).cdf).statistic < 0.05
    if course == "multiplying":
        assert comparison.variations[0].bend is not None
    if course == "growing":
        assert comparison.variations[0].bend is None


@pytest.mark.parametrize("rows", [[0], [3], [7], [2, 3], [1, 5]])
def test_a_wrong_value_does_not_make_its_neighbours_look_wrong(rows):
    table = patients(60)
    table.loc[rows, "weight"] += 25
    sizes = departures(table)[1].abs()[:8]
    assert sizes[rows].min() > 10
    assert sizes.drop(rows).max() < 4


@pytest.mark.parametrize("row", [0, 1])
def test_of_two_visits_that_differ_the_unusual_one_is_doubted(row):
    table = patients(200, visits=2)
    table.loc[row, "weight"] *= 10
    own, subjects = compared(table)[1].tables
    assert own.values[row, 1] > 10
    assert np.isnan(own.values[1 - row, 1])
    assert subjects.origins[0, 1] == 1 - row


def test_the_way_back_gives_the_recorded_values():
    table = patients(40)
    for own in compared(table)[1].tables:
        restored = own.restored(np.arange(len(own.values)), own.values)
        recorded = np.take_along_axis(table[NAMES].to_numpy(), own.origins, axis=0)
        np.testing.assert_allclose(restored, recorded, rtol=1e-9)


def test_departures_ignore_the_order_of_the_rows_and_the_other_subjects():
    table = patients(40).assign(grade=np.arange(320) // 7 % 5)
    found = departures(table)
    shuffled = departures(table.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(shuffled.sort_index(), found)
    pd.testing.assert_frame_equal(departures(table[16:24], training=table), found[16:24])


def test_one_step_of_a_coarse_column_is_no_departure_but_many_are():
    values = np.repeat(np.arange(60.0)[:, None] % 9, 8, axis=1)
    values[:4, 3] += 1
    values[9, 3] += 8
    found = departures(panel(values))[0]
    assert found.drop(9 * 8 + 3).abs().max() < DOUBTED_ABOVE < found[9 * 8 + 3]
    assert found.drop(9 * 8 + 3).std() > 0.5


def test_a_visit_that_differs_in_a_constant_column_gets_one_query():
    values = np.repeat(np.random.default_rng(0).integers(2500, 4200, (50, 1)), 6, axis=1) * 1.0
    right = values[[3, 10], 0].copy()
    values[3, 0] += 90
    values[10, 2:4] -= 300
    comparison, found = compared(panel(values))
    assert comparison.variations[0].kind == "constant"
    assert found.queries.set_index("position")["expected"].to_dict() == {18: right[0], 62: right[1]}
    assert np.isnan(found.tables[0].values).all()


@pytest.mark.parametrize("kind", ["rare events", "lasting changes", "flickers"])
def test_a_column_that_changes_seldom_is_not_constant(kind):
    values = np.repeat(np.arange(100.0)[:, None] * (kind != "rare events"), 8, axis=1)
    values[:8, 5 : 8 if kind == "lasting changes" else 6] += 1 if kind == "flickers" else 50
    comparison, found = compared(panel(values))
    assert comparison.variations[0].kind == "varying"
    assert found.queries.empty


def test_a_subject_who_is_first_seen_late_is_not_odd_for_having_grown():
    rng = np.random.default_rng(0)
    table = panel(rng.normal(100, 4, (80, 1)) + 6 * np.arange(9) + rng.normal(size=(80, 9)))
    late = compared(table[6:])[1].tables[1].values[0, 0]
    assert abs(late) < 2 < (table["x"][6] - 100) / 4 / 3


@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_extreme_sizes_give_finite_departures(scale):
    table = patients(20)
    table[NAMES] *= scale
    table.loc[5, "weight"] = 1e140
    assert np.isfinite(departures(table)).all(axis=None)


def test_a_column_that_few_subjects_have_twice_is_left_to_the_table_of_subjects():
    table = patients(60)
    table.loc[(table.index % 8 > 0) & (table.index != 1), "age"] = np.nan
    table.loc[0, "age"] *= 10
    own, subjects = compared(table)[1].tables
    assert np.isnan(own.values[:, 0]).all()
    assert subjects.values[0, 0] > 10


def test_every_window_that_trust_in_some_values_changes_is_near_them():
    rng = np.random.default_rng(0)
    subjects = np.repeat(np.arange(40), rng.integers(1, 40, 40))
    every = np.arange(len(subjects))
    series, trusted = (
        Series(every, subjects, 1.0 * every, 0.0 * every),
        rng.random(len(every)) > 0.3,
    )
    marks = ~trusted & (rng.random(len(every)) < 0.1)
    without, with_them = (Neighbours(series, x) for x in (trusted, trusted | marks))
    changed = every[(without.of(every).places != with_them.of(every).places).any(axis=0)]
    assert set(changed) <= set(without.near(marks)) < set(every)


def test_subjects_who_start_at_odd_times_keep_the_ties_of_a_coarse_column():
    rng = np.random.default_rng(0)
    table = panel(
        (rng.normal(30, 1, (300, 1)) + rng.normal(0, 0.5, (300, 4)).cumsum(axis=1)).round()
    )
    table["week"] += np.repeat(rng.exponential(2, 300), 4)
    firsts = compared(table)[1].tables[1].values
    assert 3 < len(np.unique(firsts)) <= table["x"].nunique()


def test_the_rare_rises_of_a_column_that_is_mostly_zero_depart_little():
    rng = np.random.default_rng(0)
    values = rng.exponential(50, (3, 400)) * (rng.random((3, 400)) < 0.02)
    values[0, 200] = 3000
    found = departures(panel(values))[0].abs()
    assert found.drop(200).max() < JUMP_ABOVE / 3
    assert found.idxmax() == 200


def test_a_count_from_zero_shows_no_odd_subject():
    values = np.random.default_rng(0).poisson(5.0, (60, 6)).cumsum(axis=1) * 1.0
    values[1:] -= values[1:, :1]
    assert np.isnan(compared(panel(values))[1].tables[1].values).all()


def test_a_few_slips_in_a_constant_column_with_two_values_get_queries():
    values = np.repeat(np.arange(80.0)[:, None] % 2, 6, axis=1)
    values[:4, 2] = 1 - values[:4, 2]
    assert sorted(compared(panel(values))[1].queries["position"]) == [2, 8, 14, 20]
