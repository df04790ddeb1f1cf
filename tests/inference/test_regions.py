"""The search against a grid of plain forward passes."""

import algorithm2
import numpy as np
import oracle
import pytest
from scipy.stats import norm
from support import COV, assert_same_log_p, deep_model, draw, random_model, squared, zigzag_model

import standda_jax as sd
from standda_jax.network.blocks import fold_runs


def compare_with_grid(model, source, target, k, row_cov=None, **test):
    share = k / (len(source) + len(target))
    result = sd.infer(model, source, target, COV, row_cov=row_cov, contamination=share, **test)
    np.testing.assert_allclose(result.score, oracle.scores(model, target), rtol=1e-11)
    np.testing.assert_array_equal(result.flagged, oracle.flagged(model, source, target, k))
    assert np.isnan(result.p_value[~result.flagged]).all()
    answers = []
    for row in np.flatnonzero(result.flagged):
        expected = oracle.answer(model, source, target, COV, k, row, row_cov, **test)
        assert result.status[row] == sd.Status.OK
        assert result.statistic[row] == pytest.approx(expected.statistic, rel=1e-12)
        naive = 2 * norm.sf(expected.statistic / expected.sd)
        if test:
            z = expected.statistic
            naive = float(oracle.chi_tail(z, len(COV), test.get("cov_dof"), z))
        assert result.naive_p_value[row] == pytest.approx(naive, rel=1e-9, abs=1e-300)
        assert_same_log_p(result.log_p_value[row], expected.log_p)
        answers.append(expected)
    return answers


@pytest.mark.parametrize("seed", range(6))
def test_regions_match_the_grid(seed):
    assert compare_with_grid(random_model(seed), *draw(seed), k=10)


@pytest.mark.parametrize("seed", range(3))
def test_regions_match_the_grid_with_a_run_of_equal_layers(seed):
    model = deep_model(seed)
    assert len(fold_runs(model).autoencoder) < len(model.autoencoder)
    assert compare_with_grid(model, *draw(seed), k=10)


def test_regions_with_gaps_match_the_grid():
    answers = []
    for seed in range(6):
        # Few target rows, since each may end the region by rising above a flagged one.
        answers += compare_with_grid(zigzag_model(seed), *draw(seed, 44, 6), k=25)
    assert sum(len(answer.intervals) >= 3 for answer in answers) >= 3


@pytest.mark.parametrize("make_model", [random_model, zigzag_model])
@pytest.mark.parametrize("correlation", [0.7, -0.6])
def test_regions_with_dependent_rows_match_the_grid(make_model, correlation):
    row_cov = correlation ** np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    assert compare_with_grid(make_model(1), *draw(1), k=10, row_cov=row_cov)


@pytest.mark.parametrize(
    ("n_source", "n_target", "k"), [(0, 12, 1), (0, 12, 4), (1, 9, 5), (2, 12, 11), (3, 5, 4)]
)
def test_regions_match_the_grid_where_rows_are_few(n_source, n_target, k):
    assert compare_with_grid(zigzag_model(2), *draw(2, n_source, n_target), k=k)


@pytest.mark.parametrize("shift", [[8, 0, 0], [12, -12, 12], [60, 60, 60], [0, 0, 300]])
def test_far_outliers_match_the_grid(shift):
    source, target = draw(3)
    target[0] += shift
    assert compare_with_grid(random_model(3), source, target, k=5)


@pytest.mark.parametrize("test", [{"test": "chi"}, {"test": "chi", "cov_dof": 40}], ids=str)
def test_chi_regions_match_the_grid(test):
    source, target = draw(3)
    target[:2] += [[8, 0, 0], [0, 0, 60]]
    answers = compare_with_grid(random_model(3), source, target, k=8, **test)
    for seed in range(6):
        answers += compare_with_grid(zigzag_model(seed), *draw(seed, 44, 6), k=25, **test)
    assert sum(len(answer.intervals) >= 2 for answer in answers) >= 3


def test_chi_regions_with_dependent_rows_match_the_grid():
    row_cov = 0.7 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    assert compare_with_grid(zigzag_model(1), *draw(1), 10, row_cov, test="chi", cov_dof=20)


def test_regions_of_the_squared_error_match_the_grid():
    answers = []
    for seed in range(6):
        answers += compare_with_grid(squared(random_model(seed)), *draw(seed), k=10)
        answers += compare_with_grid(squared(zigzag_model(seed)), *draw(seed, 44, 6), k=25)
    assert sum(len(answer.intervals) >= 3 for answer in answers) >= 3


@pytest.mark.parametrize("size", [1.0, 1e100, 1e-100])
def test_quadratic_constraints_are_solved_at_any_scale(size):
    model = sd.Model([sd.Dense([[size]])], [sd.Dense([[0.0]])], error="squared")
    inputs = model, np.array([[1.0]]), np.array([[2.0], *[[-0.9]] * 30]), np.eye(1)
    inputs[2][1:] += np.linspace(0, 0.01, 30)[:, None]
    result = sd.infer(*inputs, contamination=1 / 32)
    assert_same_log_p(result.log_p_value[0], oracle.answer(*inputs, 1, 0).log_p)


def test_rtol_bounds_the_error_of_stopping_early():
    inputs = random_model(0), *draw(0), COV
    exact, rough = (sd.infer(*inputs, contamination=0.2, rtol=rtol) for rtol in (0.0, 1e-2))
    error = np.abs(rough.p_value / exact.p_value - 1)[exact.flagged]
    assert 1e-6 < error.max() <= 1e-2


def test_two_sided_p_values_double_the_smaller_tail():
    model, (source, target) = random_model(0), draw(0)
    result = sd.infer(model, source, target, COV, contamination=0.3, alternative="two-sided")
    rows = np.flatnonzero(result.flagged)
    upper = np.exp([oracle.answer(model, source, target, COV, 15, row).log_p for row in rows])
    assert upper.min() < 0.5 < upper.max()
    np.testing.assert_allclose(result.p_value[rows], 2 * np.minimum(upper, 1 - upper), rtol=1e-6)


def test_the_benchmarks_baseline_solves_the_same_problem():
    model, (source, target) = zigzag_model(0), draw(0)
    row = np.flatnonzero(oracle.flagged(model, source, target, 10))[0]
    expected = np.exp(oracle.answer(model, source, target, COV, 10, row).log_p)
    line = algorithm2.line_of(model, source, target, COV, 10, row)
    outcome = algorithm2.search(algorithm2.numpy_engine(model), line)
    assert outcome.p_value == pytest.approx(expected, abs=0.005)  # it steps 0.001 past each piece
