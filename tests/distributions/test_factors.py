"""A scatter that is kept as factors, beside the whole matrix and the textbook's formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import standda_jax as sd
from standda_jax.distributions.factors import fit_embedding, fit_factors, leading_directions
from standda_jax.distributions.inverses import FactorInverse, fill_missing
from standda_jax.distributions.scatter import Scatter
from standda_jax.network.forward import plain_scores
from standda_jax.training.linear import linear_model

WIDTH = 12


@pytest.fixture(params=range(3))
def case(request):
    """A scatter in unlike units, and rows that lack from none to nearly all of their cells."""
    rng = np.random.default_rng(request.param)
    unit = 10 ** rng.uniform(-3, 3, WIDTH)
    scatter = Scatter(rng.normal(size=WIDTH) * unit, unit**2, rng.normal(size=(3, WIDTH)) * unit)
    rows = scatter.center + 2 * rng.normal(size=(WIDTH, WIDTH)) * unit
    rows[rng.permuted(np.tri(WIDTH, k=-1, dtype=bool), axis=1)] = np.nan
    return scatter, rows


def squared_radius(offset, matrix):
    known = ~np.isnan(offset)
    return offset[known] @ np.linalg.solve(matrix[np.ix_(known, known)], offset[known])


def test_gaps_are_filled_with_their_conditional_means_in_numpy_and_under_jit(case):
    scatter, rows = case
    inverse = scatter.inverse
    assert isinstance(inverse, FactorInverse)
    null = sd.StudentNull(scatter.center, scatter.matrix, 5.0)
    expected = [oracle.filled(row, null) for row in rows]
    np.testing.assert_allclose(scatter.filled(rows), expected, rtol=1e-8)
    with jax.enable_x64(True):
        traced = jax.jit(lambda x: fill_missing(x, scatter.center, inverse, jnp))(rows)
    np.testing.assert_allclose(traced, expected, rtol=1e-7)


def test_the_radius_and_the_linear_autoencoders_score_are_mahalanobis(case):
    scatter, rows = case
    expected = [squared_radius(row - scatter.center, scatter.matrix) for row in rows]
    filled, model = scatter.filled(rows), linear_model(scatter.center, scatter.inverse)
    np.testing.assert_allclose(scatter.inverse.lengths(filled - scatter.center) ** 2, expected)
    np.testing.assert_allclose(scatter.cells(rows).squares, expected)
    np.testing.assert_allclose(plain_scores(model, filled), expected)


def test_a_cell_is_judged_by_the_others_that_its_row_has(case):
    scatter, rows = case
    cells, matrix = scatter.cells(rows), scatter.matrix
    for row, column in np.ndindex(rows.shape):
        others = ~np.isnan(rows[row]) & (np.arange(WIDTH) != column)
        weights = np.linalg.solve(matrix[np.ix_(others, others)], matrix[others, column])
        mean = weights @ (rows[row] - scatter.center)[others]
        variance = matrix[column, column] - weights @ matrix[others, column]
        assert cells.expected[row, column] == pytest.approx(mean, abs=1e-7 * variance**0.5)
        assert cells.spreads[row, column] ** 2 == pytest.approx(variance)


@pytest.mark.parametrize("count", [30, 500])
def test_the_leading_directions_are_those_of_the_svd(count):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(count, 200)) / np.arange(1, 201)
    sizes, directions = leading_directions(rows)
    _, expected, turn = np.linalg.svd(rows, full_matrices=False)
    np.testing.assert_allclose(sizes[:10], expected[:10] ** 2, rtol=1e-4)
    np.testing.assert_allclose(np.abs((directions[:10] * turn[:10]).sum(axis=1)), 1, rtol=1e-4)


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_new_rows_lie_about_as_far_out_under_the_fitted_factors_as_under_the_true_ones(missing):
    rng, width = np.random.default_rng(0), 300
    rows = rng.normal(size=(400, 3)) @ rng.normal(size=(3, width)) + rng.normal(size=(400, width))
    rows *= 10 ** rng.uniform(-3, 3, width)
    fit = fit_factors(np.where(rng.random((100, width)) < missing, np.nan, rows[:100]))
    assert 3 <= len(fit.factor) < 10
    assert fit.measure(rows[100:])[0].mean() / width == pytest.approx(1, abs=0.2)


def test_a_column_of_an_embedding_that_hardly_varies_is_not_enlarged():
    rows = np.random.default_rng(0).normal(size=(41, 200))
    rows[:40, 0] *= 1e-9
    rows[40, 0] = 1.0
    fit, twin = fit_embedding(rows[:40]), rows[40:] * (np.arange(200) > 0)
    assert fit.measure(rows[40:])[0] == pytest.approx(fit.measure(twin)[0], rel=0.02)
