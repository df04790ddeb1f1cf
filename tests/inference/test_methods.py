"""The paper's baselines, and regions as intervals, against plain forward passes."""

import jax
import numpy as np
import oracle
import pytest
from scipy.stats import norm
from support import COV, assert_same_log_p, draw, random_model, squared, zigzag_model

import standda_jax as sd
from standda_jax.inference import region as region_module

ROW_COV = 0.6 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20)))


@pytest.mark.parametrize("row_cov", [None, ROW_COV], ids=["independent", "dependent"])
@pytest.mark.parametrize("seed", range(5))
def test_oc_conditions_on_the_observed_piece(seed, row_cov):
    inputs = random_model(seed), *draw(seed), COV
    options = {"row_cov": row_cov, "contamination": 0.2, "method": "oc"}
    result = sd.infer(*inputs, **options)
    rows = np.flatnonzero(result.flagged)
    expected = [oracle.answer(*inputs, 10, row, row_cov, oc=True) for row in rows]
    assert_same_log_p(result.log_p_value[rows], [answer.log_p for answer in expected])
    region = sd.truncation_region(*inputs, rows[0], **options)
    np.testing.assert_allclose(region.intervals, expected[0].intervals, rtol=1e-9)


def test_oc_works_with_the_chi_test_and_the_squared_error():
    inputs = squared(random_model(0)), *draw(0), COV
    result = sd.infer(*inputs, contamination=0.2, method="oc", test="chi")
    rows = np.flatnonzero(result.flagged)
    expected = [oracle.answer(*inputs, 10, row, oc=True, test="chi").log_p for row in rows]
    assert_same_log_p(result.log_p_value[rows], expected)


def test_a_chi_region_matches_the_grid_and_is_drawn_as_a_density():
    inputs = zigzag_model(2), *draw(2, 44, 6), COV
    row, test = np.flatnonzero(oracle.flagged(*inputs[:3], 25))[0], {"test": "chi", "cov_dof": 7}
    region = sd.truncation_region(*inputs, row, contamination=0.5, **test)
    expected = oracle.answer(*inputs, 25, row, **test)
    np.testing.assert_allclose(region.intervals, expected.intervals, rtol=1e-8, atol=1e-12)
    areas = {}
    for shape in sd.plots.truncated_density(region).collections:
        x, y = shape.get_paths()[0].vertices.T
        side = x.mean() > region.statistic
        areas[side] = areas.get(side, 0) + abs(np.trapezoid(y, x))
    p_value = np.exp(expected.log_p)
    assert (areas[False], areas[True]) == pytest.approx((1 - p_value, p_value), abs=0.01)


def test_oc_gives_rows_that_tie_for_the_last_place_a_piece_of_some_width():
    source, target = draw(0)
    target[:2] = 5.0
    by_norm = sd.Model([], [sd.Dense(np.zeros((3, 3)))])
    inputs, options = (by_norm, source, target, COV, 0), {"contamination": 2 / 50}
    piece = sd.truncation_region(*inputs, **options, method="oc")
    (start, end), whole = piece.intervals[0], sd.truncation_region(*inputs, **options).intervals[0]
    assert whole[0] - 1e-9 <= start < piece.statistic - 1e-3 < piece.statistic + 1e-3 < end


@pytest.mark.parametrize(("method", "factors_of_two"), [("naive", 1), ("bonferroni", 51)])
def test_naive_and_bonferroni_follow_their_formulas(method, factors_of_two):
    source, target = draw(3)
    target[:2] += [[300], [9]]
    inputs = random_model(3), source, target, COV
    result = sd.infer(*inputs, contamination=0.2, method=method)
    rows = np.flatnonzero(result.flagged)
    answers = [oracle.answer(*inputs, 10, row) for row in rows]
    expected = norm.logsf([x.statistic / x.sd for x in answers]) + factors_of_two * np.log(2)
    assert_same_log_p(result.log_p_value[rows], np.minimum(expected, 0), 1e-10)
    assert result.p_value[0] == 0
    with jax.enable_x64(True):
        traced = jax.jit(sd.infer, static_argnames="method")(
            *inputs, contamination=0.2, method=method
        )
    assert_same_log_p(traced.log_p_value, result.log_p_value, 1e-10)


@pytest.mark.parametrize("room", [256, 2])
def test_regions_with_gaps_come_as_the_grids_intervals(monkeypatch, room):
    monkeypatch.setattr(region_module, "USUAL_ENDPOINTS", room)
    counts = []
    for seed in range(4):
        inputs = zigzag_model(seed), *draw(seed, 44, 6), COV
        for row in np.flatnonzero(oracle.flagged(*inputs[:3], 25)):
            expected = oracle.answer(*inputs, 25, row)
            region = sd.truncation_region(*inputs, row, contamination=0.5, reach=oracle.REACH)
            np.testing.assert_allclose(region.intervals, expected.intervals, rtol=1e-8)
            np.testing.assert_allclose(region.slope, expected.slope, atol=1e-12)
            assert (region.statistic, region.sd) == pytest.approx(expected[:2])
            counts.append(len(region.intervals))
    assert max(counts) >= 2


def test_a_region_that_does_not_exist_is_refused_with_the_reason():
    inputs = random_model(0), *draw(0), COV
    unflagged = np.flatnonzero(~oracle.flagged(*inputs[:3], 10))[0]
    for row, options, message in [
        (unflagged, {}, "NOT_FLAGGED"),
        (20, {}, "from 0 to 19"),
        (0, {"method": "naive"}, "'stand-da', 'oc'"),
        (0, {"reach": np.inf}, "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            sd.truncation_region(*inputs, row, contamination=0.2, **options)
    with pytest.raises(RuntimeError, match="inside jax"):
        jax.jit(sd.truncation_region)(*inputs, 0)
