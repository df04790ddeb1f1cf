"""Screening, without a network."""

import numpy as np
import pandas as pd
import pytest
from random_tables import draw_shape, draw_tables
from scipy.special import ndtri
from support import SHARED, needs_shared
from sweep import with_gross_faults

from standda_jax.diagnostics.differences import find_differences
from standda_jax.screening.causes import UNITS
from standda_jax.screening.copies import copy_queries
from standda_jax.screening.curves import curve_scores
from standda_jax.screening.limits import ends_of, limit_queries
from standda_jax.screening.screen import screen_training
from standda_jax.tables.columns import Columns, Rows

EVEN = ndtri((np.arange(4000) + 0.5) / 4000)


def patients(count=400, seed=0):
    rng = np.random.default_rng(seed)
    columns = rng.integers(20, 80, count), *rng.normal([170, 75, 37], [9, 12, 0.4], (count, 3)).T
    return np.column_stack([*columns, rng.lognormal(4, 0.7, count)]).round(1)


def explained(values, sites=None):
    rows = Rows.of(values) if sites is None else Rows(values, np.asarray(sites)[:, None])
    found = screen_training(rows)
    return found[found["reason"] != "apart"].sort_values(["position", "column"])


def explained_in(table):
    sites = pd.factorize(table["site"])[0] if "site" in table else None
    return explained(table.filter(like="x").to_numpy(), sites)


@pytest.mark.parametrize("shape", [lambda z: 5 + 2 * z, lambda z: np.exp(0.8 * z)])
def test_the_curve_gives_back_the_normal_score_and_faults_do_not_bend_it(shape):
    column = shape(EVEN)
    faulty = np.append(column, np.full(200, 1000 * column.max()))
    upper = EVEN > 0.5
    np.testing.assert_allclose(
        curve_scores(column[:, None], 0.08)[upper, 0], EVEN[upper], rtol=0.05
    )
    scores = curve_scores(faulty[:, None], 0.08)[:, 0]
    assert scores[3999] == pytest.approx(EVEN[-1], rel=0.07)
    assert scores[4000] > 10


@pytest.mark.parametrize("count", [1, 8, 40])
@pytest.mark.parametrize("column", [2, 4])
@pytest.mark.parametrize(("factor", "reason"), [(1000, "unit"), (1e-3, "unit"), (-1, "sign")])
def test_a_wrong_unit_or_sign_is_named_and_a_group_is_set_aside(count, column, factor, reason):
    values = patients()
    values[0, column] = np.median(values[:, column])
    right = values[:count, column].copy()
    values[:count, column] *= factor
    found = explained(values)
    assert found[["position", "column", "reason"]].to_numpy().tolist() == [
        [row, column, reason] for row in range(count)
    ]
    np.testing.assert_allclose(found["expected"], right)
    assert (found["is_set_aside"] == (count > 1)).all()


@pytest.mark.parametrize(
    ("column", "change", "example"),
    [(1, lambda x: x / 2.54, "inches for"), (3, lambda x: 1.8 * x + 32, "degrees Fahrenheit for")],
)
def test_a_common_unit_is_named(column, change, example):
    values = patients()
    values[:20, column] = change(values[:20, column]).round(1)
    (unit,) = explained(values)["detail"].unique()
    assert UNITS[int(unit)].example.startswith(example)


@pytest.mark.parametrize("count", [12, 160])
def test_codes_at_both_ends_are_found_however_many_there_are(count):
    values = patients()
    values[:count, 2] = np.resize([-999, -888, 9999, 9999], count)
    found = explained(values)
    assert found["position"].tolist() == list(range(count))
    assert set(found["reason"]) == {"code"}


def test_a_zero_is_a_code_only_where_the_column_thins_out_well_above_it():
    values = patients()
    values[:20, [1, 4]] = 0
    assert set(explained(values)["column"]) == {1}


def test_a_second_cluster_that_nothing_explains_stays_in_the_test():
    values = patients()
    values[:30, 1] += 120
    found = screen_training(Rows.of(values))
    assert sorted(found["position"]) == list(range(30))
    assert set(found["reason"]) == {"apart"}
    assert not found["is_set_aside"].any()


def test_a_far_value_gets_no_unit_in_a_column_that_runs_across_zero():
    found = screen_training(Rows.of(np.append(2 + EVEN, 12)[:, None]))
    assert found[["position", "reason"]].to_numpy().tolist() == [[4000, "apart"]]


def test_a_wrong_sign_does_not_hide_a_wrong_unit_in_its_column():
    values = patients()
    values[:2, 2] *= [-1, 1000]
    assert explained(values)["reason"].tolist() == ["sign", "unit"]


def test_a_slip_beside_a_group_in_another_unit_is_not_given_that_unit():
    values = patients()
    values[:20, 2] *= 1000
    values[20, 2] = 200
    assert explained(values)["position"].tolist() == list(range(20))


def test_a_few_near_twins_of_a_pile_do_not_make_its_other_values_outlying():
    column = np.concatenate([np.full(540, 34.28), np.full(8, 34.41), np.linspace(36, 48, 28)])
    assert curve_scores(column[:, None], 0.08).max() < 3.5


def test_a_tail_that_runs_across_zero_is_left_alone():
    rng = np.random.default_rng(0)
    values = np.column_stack(
        [
            rng.normal(np.linspace(0, 3, 200), size=(300, 200)),
            rng.choice([-1, 0, 1], 300, p=[0.05, 0.9, 0.05]),
            rng.gamma(3, 5, 300).round() - 6,
        ]
    )
    found = explained(values)
    assert found["column"].nunique() <= 0.02 * values.shape[1]
    assert (found["column"] < 200).all()


def test_a_whole_site_in_another_unit_is_a_difference_and_half_of_one_is_faults():
    values, sites = patients(), np.arange(400) // 20
    values[:30, 2] *= 1000
    assert explained(values, sites)["position"].tolist() == list(range(20, 30))


def test_swapped_heights_and_weights_are_not_taken_for_inches_and_pounds():
    values = patients()
    values[:12, 2] = np.linspace(55, 95, 12)
    values[:12, [1, 2]] = values[:12, [2, 1]]
    found = explained(values)
    assert found[["position", "column", "reason"]].to_numpy().tolist() == [
        [row, column, "swapped"] for row in range(12) for column in (1, 2)
    ]


def test_random_tables_lose_their_gross_faults_and_keep_their_healthy_rows():
    found, healthy = [], []
    for seed in range(5000, 5100):
        clean = draw_tables(draw_shape(seed), seed)[1]
        healthy.append(explained_in(clean)["position"].nunique() / len(clean))
        if faulty := with_gross_faults(seed):
            positions = explained_in(faulty[0].target)["position"]
            found.append(np.isin(np.flatnonzero(faulty[0].kinds == "gross"), positions).mean())
    assert np.mean(found) > 0.95
    assert np.mean(healthy) < 0.002


@pytest.mark.parametrize("rows", [0, 1, 2, 9, 30])
def test_any_table_can_be_screened(rows):
    rng = np.random.default_rng(rows)
    cells = [np.nan, 0.0, 1.0, -1e300, 1e300, 1e-320, 999.0, -999.0]
    values = np.column_stack(
        [*np.repeat([cells], rows, axis=0).T, rng.choice(cells, (rows, 200)), rng.random(rows)]
    )
    scores = curve_scores(values, 0.08)
    np.testing.assert_array_equal(np.isfinite(scores), ~np.isnan(values))
    found = screen_training(Rows.of(values))
    np.testing.assert_array_equal(found["value"], values[found["position"], found["column"]])


def test_copies_name_their_originals_also_with_gaps():
    values = patients()
    values[52, 1] = np.nan
    values[200:212] = values[50:62]
    found = copy_queries(values)
    assert found["position"].tolist() == list(range(200, 212))
    assert found["detail"].tolist() == list(range(50, 62))


@pytest.mark.parametrize(
    "table",
    [
        lambda rng: rng.poisson(3, (2000, 6)),
        lambda rng: rng.normal(37, 2, (500, 1)).round(2) * [1, 1.8, 3, 7],
        lambda rng: rng.lognormal(size=(500, 5)) * (rng.random((500, 1)) < 0.6),
    ],
)
def test_rows_that_repeat_by_chance_are_no_copies(table):
    values = table(np.random.default_rng(0)).astype(float)
    assert pd.DataFrame(values).duplicated().any()
    assert copy_queries(values).empty


@needs_shared("datasets")
def test_the_honest_repeats_of_a_large_survey_are_no_copies():
    (path,) = (SHARED / "datasets" / "cdc-diabetes").glob("*.gz")
    table = pd.read_csv(path)
    assert table.duplicated().sum() == 24_206
    assert copy_queries(table.to_numpy(float)).empty


def test_a_value_on_a_limit_is_inside_also_in_float32():
    ends = ends_of({"a": (36.6, None), "b": (None, 0.1)}, Columns(("a", "b"), True))
    values = np.array([[36.6, 0.1], np.float32([36.6, 0.1]), [36.599, np.nan], [1e9, 0.1001]])
    found = limit_queries(values, ends)
    assert found[["position", "column", "detail"]].to_numpy().tolist() == [
        [2, 0, 36.6],
        [3, 1, 0.1],
    ]


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"wieght": (0, 1)}, "limit for 'wieght', but no such column .* 'weight'"),
        ({"weight": (300, 0)}, "wrong order: the low one, 300,"),
        ({"weight": 300}, "must be two numbers"),
        ({"weight": ("0", "300")}, "must be two numbers"),
        ({"weight": (np.nan, 1)}, "must be two numbers"),
        ([("weight", 0, 300)], "limits must be like"),
    ],
)
def test_wrong_limits_are_refused(limits, message):
    with pytest.raises(ValueError, match=message):
        ends_of(limits, Columns(("weight",), True))


@pytest.mark.parametrize(
    ("column", "step", "share"), [(0, 5, 1), (1, 1, 1), (2, 10, 1), (2, 5, 0.7)]
)
def test_a_site_that_rounds_more_coarsely_is_named_with_its_step(column, step, share):
    values, sites = patients(), np.arange(400) // 80
    rounded = slice(round(80 * share))
    assert not find_differences(values, sites, "ABCDE", range(5))
    values[rounded, column] = step * (values[rounded, column] / step).round()
    (found,) = find_differences(values, sites, "ABCDE", range(5))
    assert (*found[:3], found.repeated) == ("A", column, "rounding", step)
    assert found.size >= 1
