"""Screening drops only rows that cannot matter, and so changes no answer."""

import math

import jax
import numpy as np
import oracle
import pytest
from scipy.optimize import brentq
from support import (
    COV,
    assert_same_log_p,
    deep_model,
    draw,
    mixed_model,
    random_model,
    squared,
    zigzag_model,
)

import standda_jax as sd
from standda_jax.inference import schedule
from standda_jax.inference.search.shortlist import make_shortlist
from standda_jax.network.blocks import fold_runs
from standda_jax.network.forward import score_bounds

ROWS, FLAGGED = 400, 10


@pytest.mark.parametrize("radius", [1e-3, 0.05, 2.0])
@pytest.mark.parametrize(
    "model",
    [random_model(0), zigzag_model(0), deep_model(0), squared(zigzag_model(0)), mixed_model(0)],
)
def test_score_bounds_hold_on_the_whole_ellipsoid(model, radius):
    rng, rows = np.random.default_rng(0), draw(0, 0, 200)[1]
    axes = radius * np.linalg.cholesky(COV).T
    with jax.enable_x64(True):
        bounds = jax.jit(jax.vmap(score_bounds, (None, 0, None)))(fold_runs(model), rows, axes)
    lowest, highest = np.array(bounds)
    points = rng.normal(size=(600, 1, 3))
    points /= np.linalg.norm(points, axis=-1, keepdims=True)
    points[::3] *= rng.uniform(size=(200, 1, 1))
    scores = oracle.scores(model, rows + points @ axes)
    assert (lowest <= scores.min(axis=0) + 1e-12).all()
    assert (scores.max(axis=0) <= highest + 1e-12).all()
    if radius == 1e-3:
        assert np.median((highest - lowest) / np.ptp(scores, axis=0)) < 1.1


def with_rows_just_under_the_cut(model, seed):
    """Eight rows from 1e-7 to 3% under the lowest flagged score, which is a target row's."""
    source, target = draw(seed, ROWS, ROWS)
    cut = np.sort(oracle.scores(model, target))[-FLAGGED]
    source = source[np.argsort(oracle.scores(model, source))[: ROWS * 3 // 4]]
    order = np.argsort(oracle.scores(model, target))
    planted = order[1:9]
    low, highs = target[order[0]], target[order[-8:]]
    for row, high, gap in zip(planted, highs, np.geomspace(1e-7, 0.03, 8), strict=True):

        def excess(share, high=high, gap=gap):
            return oracle.scores(model, low + share * (high - low)) - cut * (1 - gap)

        target[row] = low + brentq(excess, 0, 1, xtol=1e-14) * (high - low)
    return source, target


@pytest.fixture
def infer(monkeypatch):
    """Gives the result, and each shortlist that was used."""

    def run(model, source, target, screened, test="l1"):
        shortlists = []

        def spy(*arguments):
            shortlists.append(make_shortlist(*arguments))
            return shortlists[-1]

        monkeypatch.setattr(schedule, "make_shortlist", spy)
        monkeypatch.setattr(
            "standda_jax.inference.search.shortlist.MIN_PAIRS", 0 if screened else math.inf
        )
        share = FLAGGED / (len(source) + len(target))
        return sd.infer(model, source, target, COV, contamination=share, test=test), shortlists

    return run


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make_model", [random_model, zigzag_model])
@pytest.mark.parametrize("test", ["l1", "chi"])
def test_rows_just_under_the_cut_survive_screening(infer, test, make_model, seed):
    model = make_model(seed) if test == "l1" else squared(make_model(seed))
    tables = with_rows_just_under_the_cut(model, seed)
    screened, (shortlist, *_) = infer(model, *tables, screened=True, test=test)
    unscreened, nothing = infer(model, *tables, screened=False, test=test)
    assert nothing == [None]
    assert 4 <= (shortlist.rows >= 0).sum() - screened.flagged.sum() < ROWS / 2
    np.testing.assert_array_equal(screened.status, unscreened.status)
    assert_same_log_p(screened.log_p_value, unscreened.log_p_value, 1e-9)


def test_a_search_that_outruns_the_screening_is_done_again(infer):
    model, (source, target) = random_model(0), draw(0, ROWS, ROWS)
    target[:8] += 15 * np.random.default_rng(0).choice([-1, 1], size=(8, 3))
    target[8] += 200
    screened, shortlists = infer(model, source, target, screened=True)
    assert [float(item.reach) for item in shortlists] == [6.0, 48.0]
    assert (screened.status[screened.flagged] == sd.Status.OK).all()
    unscreened, _ = infer(model, source, target, screened=False)
    assert_same_log_p(screened.log_p_value, unscreened.log_p_value, 1e-9)
