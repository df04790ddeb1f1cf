"""The estimator with the user's own networks."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
from sklearn.base import clone
from support import COV, assert_same_log_p, draw, random_model
from torch import nn
from torch_models import output_of, trained

import standda_jax as sd

MODEL = random_model(0)


def new_detector(**changes):
    networks = {"extractor": MODEL.extractor, "autoencoder": MODEL.autoencoder}
    return sd.StandDA(**networks | {"contamination": 0.2, "progress": False} | changes)


def expected_log_p(model, source, target, cov, **test):
    rows = np.flatnonzero(oracle.flagged(model, source, target, 10))
    return [oracle.answer(model, source, target, cov, 10, row, **test).log_p for row in rows]


@pytest.mark.parametrize("test", [{}, {"test": "chi", "cov_dof": 79}], ids=str)
def test_fitting_estimates_the_covariance_from_all_target_rows_and_nothing_else(test):
    source, target = draw(1, 0, 80)
    detector = new_detector(test=test.get("test", "l1")).fit(source, target)
    frame = detector.test(*draw(0)).to_frame()
    expected = expected_log_p(MODEL, *draw(0), np.cov(target.T), **test)
    assert_same_log_p(frame["log_p_value"].dropna(), expected)
    assert (detector.health_, detector.score_gap_) == (None, None)
    with pytest.warns(UserWarning, match="also training rows"):
        detector.test(draw(0)[0], target[:20])


def test_with_a_given_covariance_all_rows_are_tested_together():
    frame = new_detector(cov=COV).fit_test(*draw(0)).to_frame()
    assert_same_log_p(frame["log_p_value"].dropna(), expected_log_p(MODEL, *draw(0), COV))
    again = new_detector(cov=COV).fit(*draw(0)).test(*draw(0))
    pd.testing.assert_frame_equal(again.to_frame(), frame)


def test_an_approximated_autoencoder_is_the_one_that_flags_and_the_report_says_so():
    network = trained(nn.Sequential(nn.Tanh(), nn.Linear(5, 5), nn.GELU()), outputs=4)
    training, new = draw(1, 60, 60, np.eye(4)), draw(0, cov=np.eye(4))
    detector = new_detector(extractor=None, autoencoder=network, approximate=0.01, test="l1")
    detector = pickle.loads(pickle.dumps(clone(detector).fit(*training)))
    rows = np.vstack(training)
    original = np.abs(rows - output_of(network, rows)).sum(axis=1)
    gap = np.abs(oracle.scores(detector.model_, rows) - original).max()
    assert 1e-4 < gap == pytest.approx(detector.score_gap_)

    report = detector.test(*new)
    expected = expected_log_p(detector.model_, *new, detector.cov_)
    assert_same_log_p(report.to_frame()["log_p_value"].dropna(), expected)
    assert "tanh and GELU became piecewise linear, within 0.01" in report.verdict
    assert f"at most {gap:.2g}" in report.verdict


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"autoencoder": None}, "Give the autoencoder too"),
        ({"extractor": None}, "takes 5 columns but is given 3"),
        ({"extractor": nn.Tanh()}, "extractor: .*tanh"),
    ],
)
def test_networks_that_do_not_fit_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        new_detector(**changes).fit(*draw(0, 40, 40))
