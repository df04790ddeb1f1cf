"""The cell test."""

import json

import jax
import numpy as np
import oracle
import pytest
import reference
from scipy.stats import kstest, multivariate_t, t
from support import COV, assert_same_log_p, draw, needs_shared, random_model, squared

import standda_jax as sd

NULL = sd.StudentNull(np.full(3, 0.3), COV, 4.0)
CELL = {"test": "cell", "null": NULL}


def by_grid(model, row, cut):
    """Return the worst column and its log p-value, from plain passes on the observed cells."""
    known = ~np.isnan(row)
    precision, offsets = np.linalg.inv(COV[np.ix_(known, known)]), (row - NULL.center)[known]
    roots, dof = np.sqrt(np.diag(precision)), NULL.dof + known.sum() - 1
    errors = precision @ offsets / roots
    k = np.abs(errors).argmax()

    def stays(shares):
        moved = offsets - np.outer(1 - shares, np.eye(len(roots))[k]) * errors[k] / roots[k]
        is_worst = np.abs(moved @ precision / roots).argmax(axis=1) == k
        return is_worst & (oracle.scores(model, NULL.center + moved @ precision @ COV[known]) > cut)

    grid = np.array([1.0, 0.0])
    for _ in range(3):
        grid = np.linspace(*grid, 2001)
        grid = grid[np.append(stays(grid)[:-1], False).argmin() - 1 :][:2]
    z = abs(errors[k]) / np.sqrt((NULL.dof + offsets @ precision @ offsets - errors[k] ** 2) / dof)
    return np.flatnonzero(known)[k], t(dof).logsf(z) - t(dof).logsf(z * grid[1])


@pytest.mark.parametrize(
    "model", [random_model(0), squared(random_model(0))], ids=["absolute", "squared"]
)
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_it_matches_a_grid_eagerly_and_under_jit(model, gaps):
    rows = 2 * draw(0)[1]
    cut = np.median(oracle.scores(model, rows))
    rows[:, 1:][np.random.default_rng(0).random((20, 2)) < gaps] = np.nan

    def test(rows):
        return sd.infer(
            model, None, rows, **CELL, threshold=cut, missing="test" if gaps else "error"
        )

    with jax.enable_x64(True):
        results = test(rows), jax.tree.map(lambda x: x[0], jax.jit(jax.vmap(test))(rows[None]))
    for result in map(jax.device_get, results):
        columns, log_p = np.transpose([by_grid(model, row, cut) for row in rows[result.flagged]])
        assert result.column[result.flagged].tolist() == columns.tolist()
        assert (result.column[~result.flagged] == -1).all()
        assert_same_log_p(result.log_p_value[result.flagged], log_p)


@needs_shared("reference")
def test_it_gives_the_reference_answers():
    for name, answers in json.loads((reference.FOLDER / "cells.json").read_text()).items():
        case = reference.load_case(name)
        cov, _ = case.pop("cov"), case.pop("row_cov")
        result = sd.infer(
            **case, test="cell", null=sd.StudentNull(np.full(len(cov), 2.0), cov, 4.0)
        )
        assert result.column[result.flagged].tolist() == [x["column"] for x in answers]
        assert_same_log_p(result.log_p_value[result.flagged], [x["log_p"] for x in answers])


def test_it_is_uniform_on_rows_from_the_null_with_ranks_and_on_a_mesh():
    rows, mesh = multivariate_t(*NULL, seed=0).rvs(6000), jax.make_mesh((1,), ("devices",))
    result = sd.infer(
        random_model(0), rows[:1000], rows[1000:], **CELL, contamination=0.2, mesh=mesh
    )
    assert kstest(result.p_value[result.flagged], "uniform").pvalue > 0.001


def test_two_equal_suspects_get_a_large_p_value_and_a_wild_cell_keeps_its_digits():
    norm = sd.Model([], [sd.Dense(np.zeros((3, 3)))])
    null = sd.StudentNull(np.zeros(3), np.eye(3), 4.0)
    rows = np.array([[9.0, 8.999, 0], [0.0, 1e40, 1.0]])
    result = sd.infer(norm, None, rows, test="cell", null=null, threshold=4.0)
    assert result.p_value[0] > 0.99
    z_obs, z_c = np.array([1e40, 3.0]) / np.sqrt(5 / 6)
    assert_same_log_p(result.log_p_value[1], t(6).logsf(z_obs) - t(6).logsf(z_c))


def test_its_region_moves_the_one_cell_and_is_drawn():
    model, (source, target) = random_model(0), draw(0)
    target[0, 1] += 9
    region = sd.truncation_region(model, source, target, row=0, **CELL)
    assert (region.column, np.argwhere(region.slope).tolist()) == (1, [[0, 1]])
    assert_same_log_p(
        t(6).logsf(region.statistic) - t(6).logsf(region.intervals[0, 0]), region.log_p_value
    )
    assert sd.plots.scores_along_line(model, source, target, region).lines
    assert sd.plots.truncated_density(region).collections
