"""`StandDA` as its users call it."""

import pickle
from copy import deepcopy

import joblib
import numpy as np
import oracle
import pandas as pd
import pyarrow
import pytest
from scipy.stats import kstest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags
from support import COV, SMALL, assert_same_log_p, draw

import standda_jax as sd
from standda_jax.estimator import cross_fitting
from standda_jax.nulls import student

NAMES = ["ph", "salt", "sugar"]
UNITS = np.array([1e-7, 1.0, 1e7])


def tables(seed, n_source=60, n_target=40):
    source, target = draw(seed, n_source, n_target)
    index = pd.Index([f"sample {row}" for row in range(n_target)], name="id")
    return pd.DataFrame(source, columns=NAMES), pd.DataFrame(2 * target + 5, index, NAMES)


def new_detector(**changes):
    return sd.StandDA(**SMALL | {"contamination": 0.1, "test": "l1"} | changes)


@pytest.fixture(scope="module")
def detector():
    return new_detector().fit(*tables(0, 200, 100))


def test_a_report_matches_the_grid_on_rows_scaled_by_the_training_rows(detector):
    training, new = tables(0, 200, 100), tables(1)
    source, target = (
        ((rows - old.mean()) / old.std(ddof=0)).to_numpy()
        for rows, old in zip(new, training, strict=True)
    )
    cov = (training[1] / training[1].std(ddof=0)).cov().to_numpy()
    frame = detector.test(*new).to_frame()
    assert frame.index.equals(new[1].index)
    assert frame.columns.tolist() == [*sd.Result._fields[:-1], "adjusted_p_value", "significant"]
    assert frame["status"].tolist() == np.where(frame["flagged"], "ok", "not_flagged").tolist()
    rows = np.flatnonzero(oracle.flagged(detector.model_, source, target, 10))
    expected = [oracle.answer(detector.model_, source, target, cov, 10, row).log_p for row in rows]
    assert_same_log_p(frame["log_p_value"].iloc[rows], expected)
    np.testing.assert_allclose(detector.cov_, training[1].cov())
    for domain, table, scaled in zip(["source", "target"], new, [source, target], strict=True):
        scores = detector.score_rows(table, domain=domain)
        np.testing.assert_allclose(scores, oracle.scores(detector.model_, scaled))


def test_p_values_are_uniform_with_a_given_covariance():
    detector = new_detector(cov=4 * COV).fit(*tables(0, 200, 100))
    frames = (detector.test(*tables(seed)).to_frame() for seed in range(1, 401))
    p_values = [p for frame in frames for p in frame["p_value"].dropna().head(1)]
    assert len(p_values) > 350
    assert kstest(p_values, "uniform").pvalue > 0.001


def test_a_given_covariance_is_matched_by_name():
    cov = pd.DataFrame(COV * np.outer([1, 2, 3], [1, 2, 3]), NAMES, NAMES)
    shuffled = cov.loc[["sugar", "ph", "salt"], ["salt", "sugar", "ph"]]
    np.testing.assert_allclose(new_detector(cov=shuffled).fit(*tables(0)).cov_, cov)


def test_each_columns_unit_leaves_the_p_values_unchanged(detector):
    rescaled = new_detector().fit(*(table * UNITS for table in tables(0, 200, 100)))
    assert_same_log_p(
        rescaled.test(*(table * UNITS for table in tables(1))).to_frame()["log_p_value"],
        detector.test(*tables(1)).to_frame()["log_p_value"],
    )


def test_row_cov_and_options_reach_the_inference(detector):
    changed = pickle.loads(pickle.dumps(detector))
    changed.set_params(contamination=0.2, alternative="two-sided")
    row_cov = 0.5 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    frame = changed.test(*tables(1), row_cov=row_cov).to_frame()
    row = np.flatnonzero(frame["flagged"])[0]
    upper = np.exp(oracle.answer(*changed.infer_inputs(*tables(1)), 20, row, row_cov).log_p)
    assert frame["p_value"].iloc[row] == pytest.approx(2 * min(upper, 1 - upper), rel=1e-6)


def test_the_method_reaches_the_inference(detector):
    changed = pickle.loads(pickle.dumps(detector)).set_params(method="oc")
    frame = changed.test(*tables(1)).to_frame()
    row = np.flatnonzero(frame["flagged"])[0]
    expected = oracle.answer(*changed.infer_inputs(*tables(1)), 10, row, oc=True)
    assert_same_log_p(frame["log_p_value"].iloc[row], expected.log_p)


def test_testing_training_rows_is_warned_of(detector):
    source, target = tables(1)
    target.iloc[:7] = tables(0, 200, 100)[1].iloc[:7].to_numpy()
    with pytest.warns(UserWarning, match="7 of the 40 tested target rows") as caught:
        report = detector.test(source, target)
    assert report.warnings == (str(caught[0].message),)
    assert caught[0].filename == __file__
    assert "voids the p-values" in repr(report)


@pytest.mark.parametrize(
    ("test", "folds", "trainings", "parts"),
    [("l1", 3, 3, 3), ("student", "auto", 3, 9), ("student", 5, 5, 10)],
)
def test_fit_test_tests_each_row_once_and_never_with_networks_that_saw_it(
    test, folds, trainings, parts, monkeypatch
):
    source, target = (table.to_numpy() for table in tables(0, 90, 60))
    target, seen, tested = np.vstack([target, target[:20], source[:5]]), [], []
    finish, evaluate = cross_fitting.finish, cross_fitting.evaluate

    def watched_finish(plan, learnt, rng, advance):
        seen.append({tuple(row) for x in learnt for row in [*x.source.values, *x.target.values]})
        tested.append([])
        return finish(plan, learnt, rng, advance)

    def watched_evaluate(fitted, params, options, batch, advance):
        tested[-1].append(list(map(tuple, batch.target.rows.values)))
        return evaluate(fitted, params, options, batch, advance)

    monkeypatch.setenv("STANDDA_THREADS", "1")
    monkeypatch.setattr(cross_fitting, "finish", watched_finish)
    monkeypatch.setattr(cross_fitting, "evaluate", watched_evaluate)
    new_detector(test=test, folds=folds).fit_test(source, target)
    assert (len(seen), sum(map(len, tested))) == (trainings, parts)
    by_fold = [[row for part in fold for row in part] for fold in tested]
    assert sorted(row for rows in by_fold for row in rows) == sorted(map(tuple, target))
    for training, rows in zip(seen, by_fold, strict=True):
        assert set(map(tuple, target)) - training == set(rows)


def test_a_second_test_is_fitted_when_it_is_asked_for_and_from_the_rows_as_they_were(monkeypatch):
    (source, target), new = (x.to_numpy(copy=True) for x in tables(0)), tables(1)
    expected = new_detector(test="l1").fit(source, target).test_rows(new[1].to_numpy()).to_frame()
    calls, prepare = [], student.prepare
    monkeypatch.setattr(student, "prepare", lambda *given: calls.append(1) or prepare(*given))
    detector = new_detector(test="l1").fit(source, target)
    detector.test(*(x.to_numpy() for x in new))
    assert detector.cov_.shape == (3, 3)
    assert not calls
    source[:], target[:] = 0, 0
    for same in (detector, pickle.loads(pickle.dumps(detector))):
        pd.testing.assert_frame_equal(same.test_rows(new[1].to_numpy()).to_frame(), expected)
    assert len(calls) == 1


def test_the_papers_test_after_a_default_fit_says_what_it_keeps():
    detector = new_detector(test="auto").fit(*tables(0, 200, 100)).set_params(test="l1")
    with pytest.warns(UserWarning, match="its scaling, 'normal-scores'. Fit it again"):
        report = detector.test(*tables(1))
    assert detector.test_ == "l1"
    assert detector.verdict_ == report.verdict
    assert detector.set_params(test="auto").test_ == "student"


def test_fit_test_finds_a_planted_anomaly_and_repeats_itself():
    source, target = tables(0, 150, 90)
    target.loc["sample 17"] += [30, -30, 30]
    frame = new_detector().fit_test(source, target).to_frame()
    assert frame["log_p_value"].idxmin() == "sample 17"
    pd.testing.assert_frame_equal(clone(new_detector()).fit_test(source, target).to_frame(), frame)


def test_columns_are_matched_by_name_and_inputs_stay_unchanged(detector):
    source, target = tables(1)
    report = detector.test(source[NAMES[::-1]], target[["salt", "ph", "sugar"]].astype("Float64"))
    pd.testing.assert_frame_equal(report.to_frame(), detector.test(source, target).to_frame())
    pd.testing.assert_frame_equal(target, tables(1)[1])
    assert detector.feature_names_in_.tolist() == NAMES


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.drop(columns="salt"), "target has no column 'salt'"),
        (lambda table: table.assign(age=1), "extra column 'age'"),
        (lambda table: table.assign(salt="3"), "not numbers: 'salt'"),
        (lambda table: table.assign(ph=pd.Timestamp(0)), "not numbers: 'ph'"),
        (lambda table: table.mask(table == table.iloc[3, 1]), "row sample 3, column 'salt'"),
        (lambda table: table.to_numpy()[:, :2], "2 columns, but 3"),
        (lambda table: table.astype(str).to_numpy(dtype=object), "text or dates"),
        (lambda table: np.ma.masked_greater(table, 6), "masked"),
        (lambda table: table.astype("Float64").shift(), "missing.*row sample 0"),
        (lambda table: table.assign(ph=np.inf), "infinite.*column 'ph'"),
        (lambda table: table["ph"], "must be a table"),
        (lambda table: table.head(0), "target is empty"),
    ],
)
def test_a_table_that_does_not_fit_is_refused_by_name(detector, spoil, message):
    source, target = tables(1)
    with pytest.raises(ValueError, match=message):
        deepcopy(detector).set_params(missing="error").test(source, spoil(target))


@pytest.mark.parametrize("method", ["fit", "fit_test"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.assign(salt=-0.087), "constant.*: 'salt'"),
        (lambda table: table.assign(sugar=3 * table["ph"] + 1), "one another.*: 'ph', 'sugar'"),
        (lambda table: table.head(3), "at least 4 target rows"),
        (lambda table: table.head(0), "at least 2 target rows"),
    ],
)
def test_a_singular_covariance_is_refused_with_its_cause(method, spoil, message):
    source, target = tables(0)
    with pytest.raises(ValueError, match=message):
        getattr(new_detector(test="l1"), method)(source, spoil(target))


def test_a_column_that_is_constant_in_the_source_alone_is_fine():
    source, target = tables(0)
    detector = new_detector(test="l1").fit(source.assign(salt=-0.087), target)
    assert np.abs(detector.infer_inputs(*tables(1))[1]).max() < 10


def test_a_covariance_from_few_rows_is_warned_of():
    with pytest.warns(UserWarning, match="fewer than 30 target rows"):
        assert "from only 12 rows" in new_detector().fit(*tables(0, n_target=12)).verdict_


def test_a_report_without_flags_says_why(detector):
    assert "too few rows" in repr(detector.test(*tables(1, 3, 4)))
    source, target = tables(1)
    target[:] = [50.0, -50.0, 50.0]
    with pytest.warns(UserWarning, match="stuck sensor|as a whole"):
        assert "are tied" in repr(detector.test(source, target))
    with pytest.warns(UserWarning, match="source differ as a whole"):
        assert "all the source's" in repr(detector.test(100 * source, tables(1)[1]))


def test_a_detector_survives_pickle_joblib_and_clone(detector, tmp_path):
    joblib.dump(detector, tmp_path / "detector")
    refitted = clone(detector).fit(*tables(0, 200, 100))
    expected = detector.test(*tables(1)).to_frame()
    for copy in (
        pickle.loads(pickle.dumps(detector)),
        joblib.load(tmp_path / "detector"),
        refitted,
    ):
        pd.testing.assert_frame_equal(copy.test(*tables(1)).to_frame(), expected, check_exact=True)


@pytest.mark.parametrize(
    "types",
    [("float32", "int16", "bool"), ("Float32", "Int64", "boolean"), ("double[pyarrow]",) * 3],
)
@pytest.mark.filterwarnings("ignore:These columns of the .* differ as a whole")
def test_every_kind_of_number_column_gives_the_result_of_floats(detector, types):
    floats = [
        table.assign(ph=table["ph"].astype("float32"), salt=table["salt"].round())
        .assign(sugar=table["sugar"] > table["sugar"].median())
        .astype(float)
        for table in tables(1)
    ]
    typed = [table.astype(dict(zip(NAMES, types, strict=True))) for table in floats]
    pd.testing.assert_frame_equal(
        detector.test(*typed).to_frame(), detector.test(*floats).to_frame()
    )


def test_an_arrow_table_is_matched_by_name(detector):
    target = tables(1)[1].reset_index(drop=True)
    scores = detector.score_rows(pyarrow.table(target[NAMES[::-1]]))
    np.testing.assert_array_equal(scores, detector.score_rows(target))


def test_fitting_changes_no_input():
    source, target, cov = *draw(0, 60, 40), COV.copy()
    for array in (source, target, cov):
        array.setflags(write=False)
    assert len(new_detector(cov=cov).fit_test(source, target).to_frame()) == 40


def test_a_rows_score_does_not_depend_on_its_batch(detector):
    rows = tables(1, n_target=600)[1]
    scores = detector.score_rows(rows)
    for part in (slice(1), slice(299, 300), slice(5, 262), slice(0)):
        np.testing.assert_array_equal(detector.score_rows(rows.iloc[part]), scores[part])
    tested = detector.test(tables(1)[0], rows[:40]).to_frame()["score"]
    np.testing.assert_allclose(tested, scores[:40], rtol=1e-12)


@pytest.mark.parametrize("rows", [5, SMALL["batch_size"] + 1])
def test_fewer_rows_than_a_minibatch_or_a_remainder_of_one_train(rows):
    detector = new_detector(cov=4 * COV).fit(*tables(0, rows, rows))
    source, target = tables(1)
    target.iloc[3] += [60, -60, 60]
    assert detector.test(source, target).to_frame()["p_value"].iloc[3] < 0.05
    assert min(detector.health_) > 0.01


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        (np.triu(COV), "cov is not symmetric"),
        (np.ones((3, 3)), "cov is not positive definite"),
        (np.eye(2), r"shape must be \(3, 3\)"),
        (COV * np.nan, "cov has NaN"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused_by_name(cov, message):
    with pytest.raises(ValueError, match=message):
        new_detector(cov=cov).fit(*tables(0))


def test_an_unfitted_detector_says_so():
    with pytest.raises(NotFittedError):
        sd.StandDA().test(*tables(0))


def test_progress_goes_to_standard_error(capsys):
    new_detector(progress=True).fit(*tables(0))
    printed = capsys.readouterr()
    assert (printed.out, "Training" in printed.err) == ("", True)


@pytest.mark.parametrize(
    "change",
    [{"cov": 100 * np.eye(3)}, {"scaling": "shared"}, {"training_anomalies": 0}, {"trim": 0.2}],
)
def test_a_setting_of_the_fit_that_changes_later_asks_for_a_new_fit(detector, change, tmp_path):
    changed = deepcopy(deepcopy(detector).set_params(**change))
    for call, arguments in (
        ("test", tables(1)),
        ("test_rows", tables(1)[1:]),
        ("save", [tmp_path / "x"]),
    ):
        with pytest.raises(
            ValueError, match=f"'{next(iter(change))}' changed after fit.*Fit it again"
        ):
            getattr(changed, call)(*arguments)
    changed.set_params(**detector.get_params())
    assert repr(changed.test(*tables(1))) == repr(detector.test(*tables(1)))


def test_a_covariance_that_is_changed_in_place_asks_for_a_new_fit():
    detector = new_detector(cov=COV.copy()).fit(*tables(0))
    detector.cov *= 100
    with pytest.raises(ValueError, match="'cov' changed after fit"):
        detector.test(*tables(1))


def test_the_tags_say_whether_cells_may_be_missing():
    settings = {}, {"test": "l1", "missing": "drop"}, {"test": "l1"}, {"missing": "error"}
    tags = [get_tags(sd.StandDA(**x)).input_tags.allow_nan for x in settings]
    assert tags == [True, True, False, False]
