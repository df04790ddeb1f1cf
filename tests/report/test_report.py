"""The estimator's other tests, and what its report adds to the p-values."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
from sklearn.base import clone
from support import COV, SMALL, assert_same_log_p, draw, random_model

import standda_jax as sd
from standda_jax.report.multiplicity import adjust
from standda_jax.training.train import train

NAMES = ["ph", "salt", "sugar"]
UNITS = np.array([1.0, 100.0, 0.01])


def tables(seed, n_source=60, n_target=40):
    return [pd.DataFrame(rows * UNITS, columns=NAMES) for rows in draw(seed, n_source, n_target)]


def new_detector(**changes):
    return sd.StandDA(**SMALL | {"contamination": 0.1} | changes)


@pytest.fixture
def fit_and_find_rows_aside(monkeypatch):
    """Fits, and gives the target rows that reached neither the scaling nor the networks."""
    seen = []
    monkeypatch.setattr(
        "standda_jax.training.train.train", lambda *x, **y: seen.append(x[1]) or train(*x, **y)
    )

    def fit(detector, source, target):
        scaled = detector.fit(source, target).infer_inputs(source, target)[2]
        np.testing.assert_allclose(seen[-1].mean(axis=0), 0, atol=1e-12)
        return target[~np.isin(scaled[:, 0], seen[-1][:, 0])]

    return fit


def test_chi_takes_its_covariance_from_rows_that_serve_nothing_else(fit_and_find_rows_aside):
    detector = new_detector(test="chi", holdout=0.2)
    aside = fit_and_find_rows_aside(detector, *tables(0, 200, 100))
    assert (len(aside), detector.cov_dof_) == (20, 19)
    np.testing.assert_allclose(detector.cov_, aside.cov())
    frame, inputs = detector.test(*tables(1)).to_frame(), detector.infer_inputs(*tables(1))
    rows = np.flatnonzero(frame["flagged"])
    expected = [oracle.answer(*inputs, 10, row, test="chi", cov_dof=19).log_p for row in rows]
    assert_same_log_p(frame["log_p_value"][rows], expected)
    with pytest.warns(UserWarning, match="20 of the 20 tested"):
        detector.test(tables(1)[0], aside)


def test_chi_says_how_many_rows_it_needs():
    with pytest.raises(ValueError, match="needs at least 8 distinct target rows"):
        new_detector(test="chi").fit(*tables(0, n_target=7))
    assert new_detector(test="chi").fit(*tables(0, n_target=8)).cov_dof_ == 3


def test_conformal_calibrates_on_rows_set_aside_or_given(fit_and_find_rows_aside):
    detector = new_detector(test="conformal")
    source, target = tables(0, 200, 1600)
    aside = fit_and_find_rows_aside(detector, source, target.assign(salt=1.0))
    source, target = tables(1)
    new = source, target.assign(salt=1.0)
    frame = detector.test(*new).to_frame()
    pd.testing.assert_frame_equal(frame, detector.test(*new, calibration=aside).to_frame())
    known, scores = detector.score_rows(aside), frame["score"][frame["flagged"]].to_numpy()
    expected = (1 + (known >= scores[:, None]).sum(axis=1)) / 801
    np.testing.assert_allclose(frame["naive_p_value"].dropna(), expected)
    with pytest.warns(UserWarning, match="No p-value can reach 0.05|also training rows or tested"):
        assert len(detector.test(*new, calibration=new[1]).warnings) == 2


def test_the_parameter_called_test_leaves_the_method_in_place():
    detector = new_detector().fit(*tables(0, 200, 100)).set_params(test="chi")
    for copy in (clone(detector), pickle.loads(pickle.dumps(detector))):
        assert copy.get_params()["test"] == "chi"
        assert "test='chi'" in repr(copy)
    with pytest.raises(ValueError, match="fit it again for test='chi'"):
        detector.test(*tables(1))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"test": "chi", "confidence": 0.9}, "need the 'l1' test"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"correction": "fdr"}, "'holm', 'by', 'bh'"),
        ({"level": 5}, "level must be"),
        ({"error": "l2"}, "'absolute', 'squared'"),
        ({"test": "conformal", "cov": np.eye(3)}, "takes no cov"),
        ({"test": "conformal", "holdout": 0}, "needs calibration rows"),
        ({"scaling": "normal-scores", "cov": np.eye(3)}, "data's units"),
    ],
)
def test_parameters_that_do_not_go_together_are_refused(params, message):
    with pytest.raises(ValueError, match=message):
        new_detector(**params).fit_test(*tables(0))


@pytest.mark.parametrize(
    ("correction", "expected"),
    [
        ("none", [0.01, 0.04, 0.03]),
        ("holm", [0.04, 0.09, 0.09]),
        ("bh", [0.04, 0.16 / 3, 0.16 / 3]),
        ("by", np.array([0.04, 0.16 / 3, 0.16 / 3]) * 25 / 12),
    ],
)
def test_corrections_count_a_flagged_row_without_a_p_value(correction, expected):
    adjusted = adjust(np.array([0.01, 0.04, 0.03, np.nan]), correction, parts=1)
    np.testing.assert_allclose(adjusted, [*expected, np.nan])


@pytest.fixture(scope="module")
def planted():
    source, target = tables(0, 150, 90)
    target.loc[17] += [-12, 500, 0.25]  # The l1 test has little power if one difference is near 0.
    target.index = [f"well {row % 60}" for row in range(90)]
    detector = new_detector(correction="holm", confidence=0.95)
    return target, detector.fit_test(source, target)


def test_each_fold_gets_its_share_of_the_level_and_the_level_can_change(planted):
    frame = planted[1].to_frame().reset_index()
    best, flagged = frame.loc[17], frame["flagged"].sum()
    assert best["significant"]
    multiple = best["adjusted_p_value"] / best["p_value"] / 3
    assert multiple == pytest.approx(round(multiple))
    assert 1 <= round(multiple) < flagged
    assert 0 < best["statistic_low"] < best["statistic"] < best["statistic_high"]
    assert frame["statistic_low"].notna().tolist() == frame["flagged"].tolist()
    lenient = planted[1].to_frame(level=0.6, correction="none")
    assert lenient["significant"].tolist() == (frame["p_value"] <= 0.6).tolist()


def test_a_column_without_a_name_is_printed_as_a_column():
    source, target = draw(0)
    target[3, 1] += 40
    model = random_model(0)
    detector = sd.StandDA(extractor=model.extractor, autoencoder=model.autoencoder, cov=COV)
    assert f"column 1  {target[3, 1]:.4g}" in str(detector.fit_test(source, target))


def test_leading_columns_are_in_the_users_units_and_ranked_by_their_spread(planted):
    target, report = planted
    leading = report.leading_columns(2)
    assert leading.index[::2].tolist() == target.index[report.to_frame()["flagged"]].tolist()
    best = leading.loc["well 17"].head(2)
    assert set(best["column"]) == {"ph", "sugar"}
    assert best["in_sd"].abs().is_monotonic_decreasing
    expected = (target.iloc[17] - target.median())[best["column"]]
    np.testing.assert_allclose(best["difference"], expected, rtol=0.05)


def test_the_verdict_follows_the_data_and_normal_scores_come_from_training_rows():
    source, target = tables(0, 200, 300)
    assert new_detector().fit(source, target).test(*tables(1)).doubts == ()
    skewed = [np.exp(table / UNITS) for table in (source, target, *tables(1))]
    report = new_detector(test="l1").fit(*skewed[:2]).test(*skewed[2:])
    assert "Skewed columns: 'ph', 'salt', 'sugar'." in report.doubts
    assert "student" in report.verdict
    assert "Do not read" in repr(report)

    detector = new_detector(scaling="normal-scores").fit(*skewed[:2])
    assert detector.test(*skewed[2:]).doubts == ()
    np.testing.assert_array_equal(
        detector.infer_inputs(skewed[2], skewed[3][:5])[2],
        detector.infer_inputs(*skewed[2:])[2][:5],
    )
