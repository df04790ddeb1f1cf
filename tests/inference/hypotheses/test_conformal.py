"""The conformal test: its formula, and its validity on rows that are far from Gaussian."""

from functools import partial

import jax
import numpy as np
import oracle
import pytest
from scipy.stats import binomtest
from support import draw, random_model

import standda_jax as sd

MODEL = random_model(0)
infer = partial(sd.infer, MODEL, test="conformal", contamination=0.2)


def test_p_values_are_ranks_among_calibration_rows_above_the_cut():
    source, target = draw(0)
    # With copies of the tested rows, which tie with the flagged ones and with the cut.
    calibration = np.vstack([draw(1, 0, 400)[1], source, target])
    result = infer(source, target, calibration=calibration)
    known = oracle.scores(MODEL, calibration)
    scores, cut = known[-20:], np.sort(known[-50:])[-11]
    as_high = 1 + (known >= scores[:, None]).sum(axis=1)
    flagged = np.where(scores > cut, 1.0, np.nan)
    assert np.nansum(flagged) > 1
    np.testing.assert_allclose(result.p_value, flagged * as_high / (1 + (known > cut).sum()))
    np.testing.assert_allclose(result.naive_p_value, flagged * as_high / 451)
    with jax.enable_x64(True):
        traced = jax.jit(infer)(source, target, calibration=calibration)
    np.testing.assert_allclose(traced.p_value, result.p_value)


@pytest.mark.filterwarnings("ignore:No p-value can reach")
@pytest.mark.parametrize("decimals", [9, 0])
def test_skewed_and_few_valued_rows_are_rejected_no_more_than_the_level(decimals):
    rng, p_values = np.random.default_rng(0), []
    while len(p_values) < 2000:
        target, calibration = np.split(rng.lognormal(size=(620, 3)).round(decimals), [20])
        result = infer(rng.normal(size=(30, 3)), target, calibration=calibration)
        if result.flagged.any():
            p_values.append(rng.choice(result.p_value[result.flagged]))
    for level in (0.05, 0.5):
        rejected = int(np.sum(np.array(p_values) <= level))
        assert binomtest(rejected, 2000, level, alternative="greater").pvalue > 0.001
        assert rejected > 0.6 * level * 2000


def test_it_warns_exactly_when_no_p_value_can_reach_the_level():
    source, target = draw(0)
    highest = target[oracle.scores(MODEL, target).argmax()]
    infer(source, target, calibration=np.tile(highest, (19, 1)))
    with pytest.warns(UserWarning, match="takes 19 calibration rows.*only 18 of the 18"):
        infer(source, target, calibration=np.tile(highest, (18, 1)))


def test_it_needs_no_unflagged_target_row_and_reports_bad_calibration_rows():
    source, target = draw(0)
    calibration = draw(1, 0, 450)[1]
    result = infer(source, target[:1] + 100, calibration=calibration)
    assert result.status.tolist() == [sd.Status.OK]
    calibration[3] = np.nan
    with jax.enable_x64(True):
        traced = jax.device_get(jax.jit(infer)(source, target, calibration=calibration))
    assert set(traced.status[traced.flagged]) == {sd.Status.NOT_FINITE}
