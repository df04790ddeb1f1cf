"""The suspects, the measuring and the tail, without a network."""

import numpy as np
import pytest
from scipy.stats import f, kstest, multivariate_t

from standda_jax.distributions.scatter import Scatter, fit_scatter
from standda_jax.distributions.tail_fit import DOFS, FarRows, TailSettings, fit_tail
from standda_jax.nulls.base import Request
from standda_jax.nulls.measuring import FitMethod, fit_domains, measure
from standda_jax.nulls.student import STUDENT
from standda_jax.nulls.suspects import SuspectSettings, mark_suspects
from standda_jax.nulls.tails import FarSettings, allowed_tail
from standda_jax.scaling.fitting import ScalingSettings, normal_scores
from standda_jax.tables.columns import Columns, Rows
from standda_jax.tables.records import TrainingRows, split_tables

SCATTER = 0.8 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))


def draw(count, seed, dof=8, scatter=SCATTER):
    return multivariate_t(np.zeros(6), scatter, dof, seed=seed).rvs(count)


def request_for(rows, scaling="normal-scores", anomalies=0.05):
    return Request(Columns(tuple(range(rows.shape[1])), False), scaling, None, 0.5, anomalies, True)


def learnt_from(target, source=None, **request):
    tables = Rows.of(target[:0] if source is None else source), Rows.of(target)
    return STUDENT.learn(*tables, request_for(target, **request), np.random.default_rng(0))


def training(rows):
    return TrainingRows.of(Rows.of(rows))


def suspects_of(rows, allowed=0.05):
    return ~mark_suspects(training(rows), allowed, ScalingSettings(), SuspectSettings())[0].kept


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
def test_the_planted_rows_are_suspects_and_no_ordinary_row_is(share, allowed, columns):
    rows, count = np.random.default_rng(0).normal(size=(500, 6)), int(500 * share)
    rows[np.arange(count), np.arange(count) % columns] += 12
    suspects = suspects_of(rows, allowed)
    assert suspects[:count].all()
    assert (np.abs(rows[suspects]).max(axis=1) > 3.5).all()


@pytest.mark.parametrize("gaps", [0, 0.05])
def test_faults_among_a_shared_long_tail_lie_farthest_and_few_other_rows_are_suspects(gaps):
    others = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        rows = rng.lognormal(size=(600, 1)) * [1, 10, 100] * rng.lognormal(0, 0.1, (600, 3))
        rows[:3, 1] += 400  # one column alone
        rows[3:6] = [[900, 9000, 90_000], [950, 9500, 95_000], [9999, 99_999, 999_999]]
        rows[6:][np.random.default_rng(594).random((594, 3)) < gaps] = np.nan
        suspects = suspects_of(rows)
        assert suspects[3:6].all()
        # One column alone is no further out than its own tail may be, but it breaks the scatter.
        learnt = learnt_from(rows)
        center, scatter, _ = learnt.record.null
        offsets = learnt.scalers["target"](Rows.of(rows)) - center
        squares = (offsets @ np.linalg.inv(scatter) * offsets).sum(axis=1)
        assert squares[:3].min() > np.nanquantile(squares[6:], 0.99)
        others += suspects[6:].tolist()
    assert np.mean(others) < 0.01


def test_a_part_is_measured_as_far_out_as_new_rows_and_further_than_the_fits_own():
    rng, method = np.random.default_rng(0), FitMethod(normal_scores(ScalingSettings()), fit_scatter)
    rows = rng.normal(size=(2060, 4)) @ rng.normal(size=(4, 30)) + rng.normal(size=(2060, 30))
    own, new = training(rows[:60]), training(rows[60:])
    none, parts = own.only(slice(0)), np.arange(60) % 9
    (whole,) = fit_domains(none, own, method, rng)
    fits = [
        (own.only(parts == x), *fit_domains(none, own.only(parts != x), method, rng))
        for x in range(9)
    ]
    held_out, seen, unseen = (
        np.median(measure(x, 0.0, rng).cells.squares)
        for x in (fits, [(own, whole)], [(new, whole)])
    )
    assert held_out == pytest.approx(unseen, rel=0.15)
    assert seen < 0.75 * unseen


@pytest.mark.parametrize("source_rows", [0, 200])
def test_a_parts_scaling_and_center_do_not_depend_on_its_own_rows(source_rows):
    source, target = Rows.of(np.exp(draw(200, 0))[:source_rows]), np.exp(draw(90, 1))
    split = split_tables(source, Rows.of(target), 3, 3, np.random.default_rng(0))
    moved, probe = np.where(split.target[:, None] == 4, 1.5 * target, target), Rows.of(target[:5])
    before, after = (
        STUDENT.learn_parts(
            source, Rows.of(x), split, request_for(x, anomalies=0), np.random.default_rng(0)
        )
        for x in (target, moved)
    )
    changed = [
        (x.scalers["target"](probe) != y.scalers["target"](probe)).any()
        for x, y in zip(before.values(), after.values(), strict=True)
    ]
    assert changed == [part != 4 for part in range(9)]
    np.testing.assert_array_equal(before[4].record.null.center, after[4].record.null.center)


def test_only_gaussian_columns_in_both_domains_allow_a_light_tail():
    rng = np.random.default_rng(0)
    source, target = rng.normal(size=(1000, 10)), rng.normal(size=(200, 10))
    pairs = (source, target), (np.exp(source), target), (source, np.exp(target))
    pairs += ((source[:0], target[:30]),)
    both, *others = (allowed_tail(*map(training, pair), FarSettings()).max_dof for pair in pairs)
    assert both > 50 > 15 > max(others)


def test_new_rows_of_a_known_t_have_uniform_radii():
    learnt = learnt_from(draw(3000, 0), scaling="domain", anomalies=0)
    null = learnt.record.null
    offsets = learnt.scalers["target"](Rows.of(draw(20_000, 1))) - null.center
    tails = f(6, null.dof).sf((offsets * np.linalg.solve(null.scatter, offsets.T).T).sum(1) / 6)
    assert np.mean(tails < 0.05) == pytest.approx(0.05, abs=0.01)
    assert kstest(tails[tails < 0.05] / 0.05, "uniform").statistic < 0.1


def test_a_target_takes_more_from_a_source_that_is_like_it():
    def fits(scatter):
        found = [learnt_from(draw(25, x), draw(1000, 0, scatter=scatter)) for x in range(1, 6)]
        warned = ["unlike source" in [note.code for note in x.notes] for x in found]
        return np.mean([x.record.lent_scatter for x in found]), sum(warned)

    (alike, false_warnings), (unlike, warnings) = fits(SCATTER), fits(np.eye(6))
    assert alike > 0.6 > 0.2 > unlike
    assert false_warnings == 0 < 3 <= warnings


@pytest.mark.parametrize("rank", [3, 20])
def test_a_scatter_in_factors_measures_as_its_matrix_does(rank):
    rng = np.random.default_rng(0)
    scatter = Scatter(np.ones(8), rng.uniform(0.1, 1, 8), rng.normal(size=(rank, 8)))
    rows = rng.normal(size=(5, 8))
    matrix = np.diag(scatter.diagonal) + scatter.factor.T @ scatter.factor
    pulls, (squares, log_determinant) = np.linalg.solve(matrix, rows.T - 1).T, scatter.measure(rows)
    np.testing.assert_allclose(squares, ((rows - 1) * pulls).sum(axis=1))
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1])


def test_rare_values_of_unscaled_columns_do_not_make_the_tail_heavy():
    rng = np.random.default_rng(0)
    border = rng.random((600, 6)) * (rng.random((600, 6)) < 0.02)
    rows = np.hstack([rng.normal(size=(600, 30)), border])
    assert learnt_from(rows, scaling="none").record.null.dof > 8


def test_rows_that_are_a_little_off_in_every_column_do_not_hide_one_another():
    rows = np.random.default_rng(0).normal(size=(400, 10))
    rows[:20] += 3
    suspects = suspects_of(rows)
    assert suspects[20:].mean() < 0.02
    learnt = learnt_from(rows)
    center, scatter, dof = learnt.record.null
    offsets = learnt.scalers["target"](Rows.of(rows[:20])) - center
    squares = (offsets @ np.linalg.inv(scatter) * offsets).sum(axis=1)
    assert np.median(f(10, dof).sf(squares / 10)) < 1 / 400
