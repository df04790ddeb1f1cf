"""The maps of each kind of column, without a network."""

import numpy as np
import pytest
from scipy.stats import lognorm, norm

from standda_jax.scaling.column_maps import MapSettings, fit_maps
from standda_jax.screening.curves import curve_scores
from standda_jax.tables.columns import Rows

RNG = np.random.default_rng(0)
COLUMNS = {
    "gaussian": RNG.normal(50, 5, 2000),
    "skewed": RNG.lognormal(size=2000),
    "bounded": RNG.poisson(3, 2000) * RNG.uniform(0.9, 1.1, 2000),
    "mostly one value": 5.76 * (RNG.random(2000) < 0.04),
    "constant": np.full(2000, 14.62),
}


def map_of(column, kept=None):
    kept = np.ones(len(column), bool) if kept is None else kept
    maps = fit_maps(column[:, None], kept, np.empty((0, 1)), MapSettings())
    return lambda values: maps(Rows.of(np.array(values, float)[:, None]))[:, 0]


def test_each_column_is_named_and_mapped_as_it_would_be_alone_whatever_its_gaps():
    rows = np.column_stack(list(COLUMNS.values()))
    rows[np.random.default_rng(1).random(rows.shape) < 0.1] = np.nan
    maps = fit_maps(rows, np.ones(len(rows), bool), rows[:0], MapSettings())
    assert maps.kinds == tuple(COLUMNS)
    scaled = maps(Rows.of(rows))
    for column, scores in zip(rows.T, scaled.T, strict=True):
        np.testing.assert_allclose(scores, map_of(column[~np.isnan(column)])(column), atol=1e-9)
    np.testing.assert_allclose(maps.inverse(Rows.of(scaled))[:, :4], rows[:, :4], atol=1e-9)


def test_gaussian_and_skewed_columns_get_the_scores_of_their_distributions():
    scores = np.linspace(-2, 2, 9)
    np.testing.assert_allclose(map_of(COLUMNS["gaussian"])(50 + 5 * scores), scores, atol=0.1)
    np.testing.assert_allclose(
        map_of(COLUMNS["skewed"])(lognorm(1).ppf(norm.cdf(scores))), scores, atol=0.15
    )


def test_a_value_past_a_limit_is_far_out_and_one_past_an_open_end_is_not():
    column = COLUMNS["bounded"]
    below, above = map_of(column)([-column.std(), column.max() + column.std()])
    assert below < -10
    assert above < 5


def test_the_other_value_of_a_column_of_zeros_is_ordinary_but_wild_codes_are_not():
    column = COLUMNS["mostly one value"].copy()
    column[:8] = 9999
    is_outlying = curve_scores(column[:, None], 0.08)[:, 0] > 3.5
    assert np.flatnonzero(is_outlying).tolist() == list(range(8))
    ordinary, wild = map_of(np.where(is_outlying, np.nan, column))([5.76, 9999])
    assert ordinary < 2
    assert wild > 100


def test_a_constant_admits_its_copy_in_float32_only():
    assert map_of(COLUMNS["constant"])([np.float32(14.62), 14.63]).tolist() == [0, 1000]


def test_suspects_do_not_bend_the_map():
    column = np.append(COLUMNS["skewed"], np.full(60, 500.0))
    assert map_of(column, column < 500)([500]) > 10 > 3 > map_of(column)([500])


def test_one_more_grade_is_rare_but_a_count_below_zero_is_wrong():
    grades = np.random.default_rng(0).integers(3, size=200).astype(float)
    below, next_grade, far = map_of(grades)([-1, 3, 6])
    assert below < -10
    assert next_grade < 3
    assert far > 10


def test_the_next_record_of_a_lognormal_column_gets_a_score_within_one_of_its_true_one():
    columns = np.random.default_rng(0).lognormal(size=(40, 1000))
    scores = np.array([map_of(x)(np.exp([4.0, 7.0])) for x in columns])
    assert np.median(scores[:, 0]) == pytest.approx(4, abs=1)
    assert scores[:, 1].min() > 10


def test_the_last_value_of_a_coarse_column_that_thins_out_is_no_limit():
    column = np.repeat(np.arange(10.0, 17), [15, 100, 240, 290, 240, 100, 15])
    assert map_of(column)([18]) < 5


def test_a_few_other_values_that_lie_close_together_do_not_make_the_next_wild():
    column = np.append(np.zeros(80), [0.3, 0.99, 1.0, 1.01])
    assert map_of(column)([2]) < 5
