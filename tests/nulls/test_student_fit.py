"""The suspects, the scatter and the tail, without a network."""

import numpy as np
import pytest
from scipy.stats import f, kstest, multivariate_t

from standda_jax.distributions.scatter import Scatter
from standda_jax.distributions.tail_fit import DOFS, FarRows, TailSettings, fit_tail
from standda_jax.nulls.borrowing import StudentSettings, fit_student, with_suspects
from standda_jax.tables.columns import Rows

SCATTER = 0.8 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))


def draw(count, seed, dof=8, scatter=SCATTER):
    return multivariate_t(np.zeros(6), scatter, dof, seed=seed).rvs(count)


@pytest.mark.parametrize("dof", [3, 8])
@pytest.mark.parametrize("anomalies", [0, 0.05])
def test_the_tail_of_a_known_t_is_found_also_among_anomalies(dof, anomalies):
    cut = np.sqrt(6 * f(6, dof).isf(0.3))
    radii = np.sqrt(6 * f(6, dof).isf(np.random.default_rng(0).uniform(0, 0.3, 3000)))
    radii[: int(anomalies * len(radii))] = 25 * cut
    far = FarRows(radii, np.full(3000, 6), np.tile([cut, np.inf], (3000, 1, 1)), np.ones(len(DOFS)))
    assert DOFS[fit_tail([far], TailSettings(anomalies=anomalies))] == pytest.approx(dof, rel=0.25)


@pytest.mark.parametrize(("share", "allowed"), [(0.03, 0.05), (0.12, 0.15)])
@pytest.mark.parametrize("columns", [1, 6])
def test_the_planted_rows_are_the_suspects(share, allowed, columns):
    rows, count = np.random.default_rng(0).normal(size=(500, 6)), int(500 * share)
    rows[np.arange(count), np.arange(count) % columns] += 12
    kept = with_suspects(
        Rows.of(rows), None, Rows.of(rows[:0]), StudentSettings(anomalies=allowed)
    )[0].kept
    assert np.flatnonzero(~kept).tolist() == list(range(count))


def test_new_rows_of_a_known_t_have_uniform_radii():
    rows, rng = Rows.of(draw(3000, 0)), np.random.default_rng(0)
    fit = fit_student(rows[:0], rows, StudentSettings(anomalies=0), rng, "domain")
    offsets = fit.scalers["target"](draw(20_000, 1), None) - fit.null.center
    tails = f(6, fit.null.dof).sf(
        (offsets * np.linalg.solve(fit.null.scatter, offsets.T).T).sum(1) / 6
    )
    assert np.mean(tails < 0.05) == pytest.approx(0.05, abs=0.01)
    assert kstest(tails[tails < 0.05] / 0.05, "uniform").statistic < 0.1


def test_a_target_takes_more_from_a_source_that_is_like_it():
    def fits(scatter):
        source = Rows.of(draw(1000, 0, scatter=scatter))
        found = [
            fit_student(source, Rows.of(draw(25, x)), StudentSettings(), np.random.default_rng(0))
            for x in range(1, 6)
        ]
        return np.mean([(x.lent_scatter, x.misfit) for x in found], axis=0)

    (alike, good_fit), (unlike, bad_fit) = fits(SCATTER), fits(np.eye(6))
    assert alike > 0.6 > 0.2 > unlike
    assert good_fit < StudentSettings().max_misfit < bad_fit


@pytest.mark.parametrize("rank", [3, 20])
def test_a_scatter_in_factors_measures_as_its_matrix_does(rank):
    rng = np.random.default_rng(0)
    scatter = Scatter(np.ones(8), rng.uniform(0.1, 1, 8), rng.normal(size=(rank, 8)))
    rows = rng.normal(size=(5, 8))
    matrix = np.diag(scatter.diagonal) + scatter.factor.T @ scatter.factor
    pulls, (squares, log_determinant) = np.linalg.solve(matrix, rows.T - 1).T, scatter.measure(rows)
    np.testing.assert_allclose(squares, ((rows - 1) * pulls).sum(axis=1))
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(
        scatter.cell_errors(rows)[0], pulls / np.sqrt(np.diag(np.linalg.inv(matrix)))
    )


def test_rare_values_of_unscaled_columns_do_not_make_the_tail_heavy():
    rng = np.random.default_rng(0)
    border = rng.random((600, 6)) * (rng.random((600, 6)) < 0.02)
    rows = Rows.of(np.hstack([rng.normal(size=(600, 30)), border]))
    assert fit_student(rows[:0], rows, StudentSettings(), rng, "none").null.dof > 8
