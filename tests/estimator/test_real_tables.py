"""The default test, on tables as they really are."""

import multiprocessing
import pickle
import re
import warnings
from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import pyarrow
import pytest
import scipy.sparse
from support import COV, SMALL, assert_same_log_p, draw, queried

import standda_jax as sd

NAMES = ["ph", "salt", "sugar"]


def tables(seed, n_source=300, n_target=300):
    return [pd.DataFrame(rows, columns=NAMES) for rows in draw(seed, n_source, n_target)]


def skewed(*sizes):
    return [np.exp(table) for table in tables(*sizes)]


def new_detector(**changes):
    return sd.StandDA(**SMALL | changes)


@pytest.fixture(scope="module")
def detector():
    return new_detector().fit(*skewed(0, 1000, 300))


def test_gaussian_rows_get_the_student_test_too():
    auto, asked = (new_detector(test=test).fit(*tables(0)) for test in ("auto", "student"))
    reports = [each.test(*tables(1)).to_frame() for each in (auto, asked)]
    pd.testing.assert_frame_equal(*reports, check_exact=True)


def test_other_rows_get_the_student_test_and_the_report_says_why(detector):
    report = detector.test(*skewed(1))
    assert (detector.test_, report.doubts, report.warnings) == ("student", (), ())
    assert "'student' test was chosen" in report.verdict
    assert "measured, not proved" in report.verdict
    expected = sd.infer(
        *detector.infer_inputs(*skewed(1))[:3], test="student", null=detector.null_, method="inward"
    )
    assert_same_log_p(report.to_frame()["log_p_value"], expected.log_p_value, 1e-12)


@pytest.mark.parametrize(
    "option", [{"cov": COV}, {"confidence": 0.9}, {"method": "oc"}, {"alternative": "two-sided"}]
)
def test_an_option_of_the_papers_test_selects_it(option):
    detector = new_detector(**option).fit(*skewed(0))
    assert detector.test_ == "l1"
    assert f"lacks the option {next(iter(option))}" in detector.verdict_
    assert "Do not read" in detector.verdict_


def test_such_an_option_still_works_after_fitting(detector):
    new = skewed(1, 60, 40)
    expected = sd.infer(*detector.infer_inputs(*new)).log_p_value
    for report in (
        detector.test(*new, row_cov=np.eye(40)),
        pickle.loads(pickle.dumps(detector)).set_params(confidence=0.9).test(*new),
    ):
        assert_same_log_p(report.to_frame()["log_p_value"], expected)
        assert report.doubts


def test_the_check_of_fit_test_sees_every_fold():
    source, target = tables(0, 90, 90)
    for row in range(3):
        spoilt = target.copy()
        spoilt.loc[7 * row, "salt"] = 1e4
        for seed in range(2):
            report = new_detector(test="l1", random_state=seed).fit_test(source, spoilt)
            assert "Columns with wild values: 'salt'." in report.doubts


# docs/choosing.md says that the default confirms normal rows which lie as far out as faults, and
# gives 0.2 for the worst table.
@pytest.mark.parametrize(("params", "bound"), [({}, 0.2), ({"training_anomalies": 0}, 0.08)])
def test_the_level_holds_on_skewed_rows_with_heavy_tails(params, bound):
    rng, p_values = np.random.default_rng(0), []
    for seed in range(6):
        source, target = (
            x / np.sqrt(rng.chisquare(4, (len(x), 1))) for x in skewed(seed, 1000, 3200)
        )
        report = new_detector(**params).fit(source, target[:200]).test_rows(target[200:])
        p_values += report.to_frame()["p_value"].dropna().tolist()
    assert 0.03 < len(p_values) / 18_000 < 0.08
    assert np.mean(np.array(p_values) <= 0.05) < bound
    assert 0.3 < np.median(p_values) < 0.65


def test_wild_cells_are_found_and_hide_nothing():
    source, target = tables(0, 600, 600)
    wild = np.arange(6) * 97
    source.loc[wild, "salt"] = target.loc[wild, "salt"] = 9999
    target.loc[50, "salt"] = 12
    with pytest.warns(UserWarning, match="code for missing values: 9999"):
        report = new_detector().fit_test(source, target)
    assert report.to_frame()["significant"][50]
    assert queried(report) >= set(wild)
    assert 10 < report.leading_columns(1)["in_sd"][50] < 14


@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (lambda table: table.assign(salt=-0.087), "constant.*: 'salt'"),
        (lambda table: table.assign(sugar=table["ph"] + table["salt"]), "one another.*'sugar'"),
    ],
)
def test_a_singular_table_runs_with_a_note(spoil, note):
    source, target = tables(0)
    target.loc[9, "ph"] = 25
    with pytest.warns(UserWarning, match=note):
        frame = new_detector().fit_test(spoil(source), spoil(target)).to_frame()
    assert frame["significant"][9]
    assert frame["significant"].sum() <= 4


@pytest.mark.parametrize("source_varies", [False, True])
def test_a_lone_one_is_significant(source_varies):
    source, target = tables(0)
    target["salt"] = np.arange(300) == 123
    with pytest.warns(UserWarning, match="all but one: 'salt'"):
        report = new_detector().fit_test(source if source_varies else source.assign(salt=0), target)
    assert report.to_frame()["log_p_value"].idxmin() == 123
    assert report.to_frame()["significant"][123]


def test_more_columns_than_rows_run_with_a_note():
    source, target = draw(0, 200, 30, np.eye(40))
    target[4] += 8
    report = new_detector(extractor_widths=(80, 40)).fit_test(source, target)
    assert "40 columns and only 30 target rows" in " ".join(str(report).split())
    assert report.to_frame()["significant"][4]


def test_a_repeated_record_leaves_the_conformal_test_valid():
    source, target = tables(0, 500, 9000)
    target[:90] = [3.5, -3.0, 3.0]
    with warnings.catch_warnings(action="ignore"):
        frame = new_detector(test="conformal").fit_test(source, target).to_frame()
    assert frame["flagged"][:90].all()
    assert frame["significant"].sum() / frame["flagged"].sum() < 0.08


@pytest.mark.parametrize("test", ["auto", "l1", "conformal"])
def test_a_stuck_loggers_rows_are_flagged_or_named(test):
    source, target = tables(0)
    target[100:160] = [30.0, -30.0, 30.0]
    with warnings.catch_warnings(action="ignore"):
        report = new_detector(test=test).fit_test(source, target)
    assert re.search(r"stuck sensor.*: 1\d\d, 1\d\d", " ".join(report.warnings))


@pytest.mark.parametrize("change", [lambda x: 1000 * x, lambda x: x / 10, lambda x: x + 3])
def test_a_column_in_another_unit_or_shifted_is_named(detector, change):
    source, target = skewed(1, 150, 50)
    for table, call in [
        ("target", lambda: detector.test(source, target.assign(salt=change(target["salt"])))),
        ("source", lambda: detector.test(source.assign(salt=change(source["salt"])), target)),
        ("target", lambda: detector.test_rows(target.assign(salt=change(target["salt"])))),
    ]:
        with pytest.warns(UserWarning, match=f"of the {table} differ as a whole.*rows: 'salt'\\."):
            call()


def test_ordinary_batches_raise_no_warning_even_if_their_rows_repeat():
    def rounded(*sizes):
        return [table.round() for table in tables(*sizes)]

    detector = new_detector(contamination=0.02).fit(*rounded(0, 1000, 200))
    for seed in range(1, 40):
        assert not detector.test_rows(rounded(seed, 0, 5 * seed)[1]).warnings


def test_a_row_has_one_p_value_in_any_batch_and_no_size_compiles(detector, caplog):
    rows = skewed(1, 0, 700)[1]
    whole = detector.test_rows(rows).to_frame()
    assert whole["flagged"].equals(whole["score"] > detector.threshold_)
    first = whole["flagged"].idxmax()
    with jax.log_compiles():
        for part in (rows[first : first + 1], rows[:33], rows[100:399], rows.iloc[first]):
            frame = detector.test_rows(part).to_frame()
            pd.testing.assert_frame_equal(
                frame, whole.loc[frame.index], check_exact=True, check_index_type=False
            )
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("test", ["l1", "chi", "conformal"])
def test_every_detector_tests_single_rows_with_the_student_test(test):
    detector = new_detector(test=test).fit(*tables(0))
    report = detector.test_rows([30.0, -30.0, 0.0])
    assert report.to_frame()["significant"].tolist() == [True]
    assert report.verdict.startswith("Single rows always get the 'student' test.")
    usual = detector.threshold_
    assert detector.set_params(contamination=0.3).threshold_ < usual


def test_decimals_are_numbers(detector):
    rows = skewed(1, 0, 50)[1].round(3)
    decimals = rows.map(lambda x: Decimal(str(x)))
    arrow = decimals.astype(pd.ArrowDtype(pyarrow.decimal128(9, 3)))
    for table in (decimals, arrow, decimals.to_numpy()):
        np.testing.assert_array_equal(detector.score_rows(table), detector.score_rows(rows))
    assert isinstance(decimals.iloc[0, 0], Decimal)


def test_sparse_and_lazy_tables_and_predict_are_pointed_the_way(detector):
    class LazyFrame:
        def collect(self): ...

    with pytest.raises(ValueError, match=r"sparse matrix.*toarray"):
        new_detector().fit(*map(scipy.sparse.csr_array, draw(0)))
    with pytest.raises(ValueError, match=r"lazy LazyFrame.*collect"):
        detector.test_rows(LazyFrame())
    with pytest.raises(AttributeError, match="test_rows"):
        detector.predict(draw(0)[1])


def test_rows_with_gaps_can_be_dropped_and_keep_their_place():
    source, target = skewed(0)
    target.loc[[4, 9], "salt"] = source.loc[[1], "ph"] = np.nan
    with pytest.raises(ValueError, match="missing='drop'"):
        new_detector(missing="error").fit_test(source, target)
    with pytest.warns(UserWarning, match="Dropped . of 300 rows"):
        report = new_detector(missing="drop").fit_test(source, target)
    frame, expected = report.to_frame(), new_detector().fit_test(source.dropna(), target.dropna())
    assert frame["status"][[4, 9]].tolist() == ["missing_values"] * 2
    pd.testing.assert_frame_equal(frame.drop([4, 9]), expected.to_frame())
    assert "of 298 target rows" in repr(report)
    assert report.to_html()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_gets_an_error_that_names_spawn(detector):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        answer = pool.apply_async(detector.test_rows, skewed(1)[1:])
        with pytest.raises(RuntimeError, match="spawn"):
            answer.get(timeout=60)
