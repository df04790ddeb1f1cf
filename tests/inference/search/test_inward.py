"""The inward walk, and rows with missing cells."""

from functools import partial

import jax
import mpmath
import numpy as np
import oracle
import pytest
from matplotlib.figure import Figure
from reference import EXPECTED, load_case
from scipy.stats import kstest, multivariate_t
from support import (
    COV,
    assert_same_log_p,
    deep_model,
    draw,
    mixed_model,
    needs_shared,
    random_model,
    squared,
    zigzag_model,
)

import standda_jax as sd

NULL = sd.StudentNull(np.full(3, 0.3), COV, 3.0)
infer = partial(sd.infer, test="student", null=NULL, contamination=0.2, method="inward")
MODELS = [random_model(0), zigzag_model(1), squared(zigzag_model(0)), mixed_model(0)]


def t_rows(seed, count):
    return multivariate_t(NULL.center, COV, 3.0, seed=seed).rvs(count)


def with_gaps(rows, seed=0):
    return np.where(np.random.default_rng(seed).random(rows.shape) < 0.3, np.nan, rows)


def log_tail(z, columns, dof):
    with mpmath.workdps(40):
        rest = dof / (dof + mpmath.mpf(z) ** 2)
        return float(mpmath.log(mpmath.betainc(dof / 2, columns / 2, 0, rest, regularized=True)))


@needs_shared("reference")
@pytest.mark.parametrize("dof", [1.5, 40])
@pytest.mark.parametrize("case", EXPECTED)
def test_reference_answers_are_matched(case, dof):
    inputs, expected = load_case(case), []
    cov, _ = inputs.pop("cov"), inputs.pop("row_cov")
    for answer in EXPECTED[case][f"student_{dof}"]:
        z = answer["statistic"]
        z_c = max(start for start, _ in answer["intervals"] if start <= z)
        expected.append(log_tail(z, len(cov), dof) - log_tail(z_c, len(cov), dof))
    result = infer(**inputs, null=sd.StudentNull([2.0] * len(cov), cov, dof))
    assert_same_log_p(result.log_p_value[result.flagged], expected)


@pytest.mark.parametrize(
    ("model", "backend"), [*((model, "xla") for model in MODELS), (deep_model(0), "pallas")]
)
def test_p_values_match_a_grid_along_the_ray(model, backend):
    source, target = draw(3)
    result = infer(model, source, target, backend=backend)
    cut = np.sort(oracle.scores(model, np.vstack([source, target])))[-11]
    expected = [oracle.student_log_p(model, x, cut, NULL, True) for x in target[result.flagged]]
    assert_same_log_p(result.log_p_value[result.flagged], expected)


@pytest.mark.parametrize("size", [1e4, 1e20, 1e200])
def test_a_wild_value_keeps_its_digits(size):
    model, near = random_model(0), min(size, 1e20)
    result = infer(model, None, [[size, 0.0, 1.0]], threshold=9.0)
    # So far out, the ray is the first axis, and the tail falls as z^-3.
    expected = oracle.student_log_p(model, np.array([near, 0.0, 1.0]), 9.0, NULL, True)
    assert_same_log_p(result.log_p_value, [expected - 3 * np.log(size / near)], 1e-9)


def test_a_ray_that_never_falls_to_the_cut_gives_the_naive_p_value():
    result = infer(random_model(0), None, t_rows(0, 5), threshold=-1.0)
    np.testing.assert_allclose(result.p_value, result.naive_p_value)


@pytest.mark.parametrize(
    ("method", "gaps"), [("inward", False), ("inward", True), ("stand-da", True)]
)
def test_p_values_are_uniform_on_rows_from_the_null(method, gaps):
    model = sd.Model(autoencoder=[sd.Dense(np.diag([0.5, 0.0, 0.2])), sd.ReLU()])
    rows = with_gaps(t_rows(0, 12_000)) if gaps else t_rows(0, 12_000)
    result = infer(model, None, rows, threshold=5.0, method=method, missing="test")
    assert result.flagged.sum() > 1000
    assert kstest(result.p_value[result.flagged], "uniform").pvalue > 0.001


def test_p_values_are_conservative_where_a_region_has_an_upper_end():
    model, rows = zigzag_model(1), t_rows(0, 6000)
    result = infer(model, None, rows, threshold=np.quantile(oracle.scores(model, rows), 0.7))
    p_values = result.p_value[result.flagged]
    assert kstest(p_values, "uniform", alternative="greater").pvalue > 0.001
    assert p_values.mean() > 0.53


@pytest.mark.parametrize("gaps", [False, True])
def test_a_row_has_one_p_value_in_any_batch(gaps):
    model, rows = random_model(0), with_gaps(t_rows(1, 300)) if gaps else t_rows(1, 300)
    test = partial(infer, model, None, threshold=4.0, missing="test")
    whole = test(rows)
    assert whole.flagged.sum() > 60
    for part in (*np.flatnonzero(whole.flagged)[:9, None], slice(7, 100), slice(None, None, -1)):
        np.testing.assert_array_equal(test(rows[part]).log_p_value, whole.log_p_value[part])


@pytest.mark.parametrize("method", ["inward", "stand-da"])
@pytest.mark.parametrize("model", MODELS[:3])
def test_rows_with_gaps_match_a_grid_along_the_filled_ray(model, method):
    source, target = (with_gaps(2 * rows, seed) for seed, rows in enumerate(draw(3)))
    target[0] = np.nan
    result = infer(model, source, target, method=method, missing="test", contamination=0.3)
    rows = np.vstack([source, target])
    scores = [oracle.scores(model, oracle.filled(x, NULL)) for x in rows if not np.isnan(x).all()]
    cut = np.sort(scores)[-int(0.3 * len(scores)) - 1]
    tested = target[result.flagged]
    expected = [oracle.student_log_p(model, x, cut, NULL, method == "inward") for x in tested]
    assert np.isnan(tested).any()
    assert_same_log_p(result.log_p_value[result.flagged], expected)
    assert (result.status[0], np.isnan(result.score[0])) == (sd.Status.MISSING_VALUES, True)


@pytest.mark.parametrize("method", ["inward", "stand-da"])
def test_jit_vmap_and_a_mesh_give_the_eager_answers(method):
    model, source = random_model(0), with_gaps(draw(0)[0])
    targets = np.stack([with_gaps(2 * draw(seed)[1], seed) for seed in range(3)])
    test = partial(infer, model, source, method=method, missing="test")
    with jax.enable_x64(True):
        traced = jax.device_get(jax.jit(jax.vmap(test))(targets))
    eager = [test(target) for target in targets]
    assert_same_log_p(traced.log_p_value, [x.log_p_value for x in eager], 1e-9)
    np.testing.assert_array_equal(traced.status, [x.status for x in eager])
    mesh = jax.make_mesh((1,), ("devices",))
    assert_same_log_p(test(targets[0], mesh=mesh).log_p_value, eager[0].log_p_value, 1e-9)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_region_is_the_walks_interval_and_is_drawn(gaps):
    model, (source, target) = random_model(0), draw(3)
    target[0] = [9.0, np.nan if gaps else 1.0, -7.0]
    options = {"test": "student", "null": NULL, "method": "inward", "missing": "test"}
    region = sd.truncation_region(model, source, target, row=0, threshold=6.0, **options)
    ((z_c, end),) = region.intervals
    at_edge = oracle.filled(target[0], NULL) + (z_c - region.statistic) * region.slope[0]
    assert oracle.scores(model, at_edge) == pytest.approx(6.0)
    assert (end, region.cells) == (region.searched[1], 3 - gaps)
    assert region.steps > 1
    expected = log_tail(region.statistic, 3 - gaps, 3.0) - log_tail(z_c, 3 - gaps, 3.0)
    assert region.log_p_value == pytest.approx(expected)
    for ax in (
        sd.plots.scores_along_line(model, source, target, region, ax=Figure().subplots()),
        sd.plots.truncated_density(region, ax=Figure().subplots()),
    ):
        assert all(np.isfinite(line.get_ydata()).all() for line in ax.lines)
        assert z_c < ax.get_xlim()[1] < 3 * region.statistic + 5


@pytest.mark.parametrize("option", [{"method": "inward"}, {"missing": "test"}])
def test_the_other_tests_refuse_both(option):
    with pytest.raises(ValueError, match="is for test='student', not 'l1'"):
        sd.infer(random_model(0), *draw(0), COV, **option)


def test_a_gap_is_an_error_unless_asked_for():
    with pytest.raises(ValueError, match="NaN"):
        infer(random_model(0), None, [[np.nan, 1.0, 2.0]], threshold=1.0)
