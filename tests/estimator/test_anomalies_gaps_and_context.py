"""Tables that hold anomalies, missing cells and categories."""

import pickle
import threading
import warnings

import numpy as np
import pandas as pd
import pyarrow
import pytest
from scipy.stats import multivariate_t
from support import COV, SMALL, draw, queried

import standda_jax as sd
from standda_jax.basics.threads import side_by_side, stop_if_cancelled
from standda_jax.datasets.demo import UNCHANGED, breast_cancer_demo
from standda_jax.distributions.expected import departures
from standda_jax.distributions.inverses import FullInverse
from standda_jax.distributions.scatter import fit_scatter
from standda_jax.estimator.expected_cells import plausible

pytestmark = pytest.mark.filterwarnings("ignore:Cells are missing")
NAMES = ["ph", "salt", "sugar"]
MEANS = {"oak": [0.0, 0, 0], "pine": [8.0, -8, 0], "silver birch": [0.0, 8, 8]}


def tables(seed, n_source=450, n_target=450):
    return [pd.DataFrame(rows, columns=NAMES) for rows in draw(seed, n_source, n_target)]


def with_gaps(table, share=0.15):
    return table.mask(np.random.default_rng(len(table)).random(table.shape) < share)


def grouped(seed):
    kinds = np.random.default_rng(seed).choice(list(MEANS), 450)
    return [
        (x + np.array([MEANS[kind] for kind in kinds])).assign(kind=kinds) for x in tables(seed)
    ]


def new_detector(**changes):
    return sd.StandDA(**SMALL | changes)


def test_anomalies_in_one_column_do_not_hide_one_another():
    source, target = tables(0)
    target.loc[:4, "salt"], target.loc[5:7, "salt"] = 9999, 14
    with pytest.warns(UserWarning, match="5 values of 'salt' .* code for missing values: 9999"):
        report = new_detector().fit_test(source, target)
    assert report.to_frame()["significant"][5:8].all()
    assert queried(report) >= set(range(8))


def test_anomalies_in_training_leave_the_tail_light_unless_they_are_vouched_for():
    source, target = tables(0, 900, 600)
    for rows in (source, target):
        rows.loc[rows.index % 33 == 0, "ph"] += 12
    wary, trusting = (
        new_detector(test="student", training_anomalies=share).fit(source, target)
        for share in (0.05, 0)
    )
    assert wary.null_.dof > 5
    found = [x.test_rows([12.3, 0.3, 0.3]).to_frame()["significant"][0] for x in (wary, trusting)]
    assert found == [True, False]
    with pytest.raises(ValueError, match="training_anomalies must be a share from 0 to"):
        new_detector(training_anomalies=0.5).fit(source, target)


def test_one_far_value_among_gaussian_rows_gets_the_test_that_finds_it():
    source, target = tables(0)
    target.loc[3] = [0.3, 8.0, 0.3]
    report = new_detector().fit_test(source, target)
    assert report.to_frame()["significant"][3]


def test_ordinary_other_values_of_a_column_of_zeros_take_few_flags():
    source, target = (x.assign(toll=5.76 * (x.index % 25 == 0)) for x in tables(0, 900, 900))
    frame = new_detector().fit_test(source, target).to_frame()
    assert frame["flagged"][target["toll"] > 0].mean() < 0.4
    assert frame["significant"][target["toll"] > 0].sum() <= 2


def test_the_demo_shows_its_point_for_most_seeds():
    shown = []
    for seed in range(1, 6):
        source, target, truth = breast_cancer_demo(seed)
        frame = sd.StandDA(random_state=seed, progress=False).fit_test(source, target).to_frame()
        slips, others = frame[truth != UNCHANGED], frame[truth == UNCHANGED]
        naive = (others["naive_p_value"] <= 0.05).any()
        shown.append(slips["significant"].all() and not others["significant"].any() and naive)
        if sum(shown) == 3:
            break  # The other seeds cannot change the outcome, and each trains three detectors.
    assert sum(shown) >= 3


def test_folds_give_the_same_on_any_number_of_threads(monkeypatch):
    frames = []
    for count in (1, 2, 3):
        monkeypatch.setenv("STANDDA_THREADS", str(count))
        frames.append(new_detector().fit_test(*map(np.exp, tables(0))).to_frame())
    for frame in frames[1:]:
        pd.testing.assert_frame_equal(frame, frames[0], check_exact=True)


def test_an_interrupt_stops_the_other_folds():
    running, turns = threading.Event(), []

    def work(job):
        if job == 0:
            running.wait(60)
            raise KeyboardInterrupt
        for turn in range(6000):
            turns.append(turn)
            running.set()
            stop_if_cancelled()
            threading.Event().wait(0.01)

    with pytest.raises(KeyboardInterrupt):
        side_by_side(work, range(2), 2)
    assert len(turns) < 6000


def test_the_scatter_of_rows_with_gaps_is_that_of_the_whole_rows():
    rows = multivariate_t(np.ones(3), COV, 4, seed=0).rvs(20_000)
    fit = fit_scatter(with_gaps(pd.DataFrame(rows), 0.3).to_numpy())
    np.testing.assert_allclose(fit.center, 1, atol=0.04)
    np.testing.assert_allclose(fit.matrix, COV, atol=0.05)


def test_incomplete_rows_are_tested_and_say_what_they_lack():
    source, target = map(with_gaps, tables(0))
    target.loc[0], target.loc[1] = [25, np.nan, 0.3], np.nan
    with warnings.catch_warnings(action="ignore"):
        report = new_detector().fit_test(source, target)
    frame, empty = report.to_frame(), target.isna().all(axis=1)
    assert "only it takes missing cells" in report.verdict
    assert frame.loc[0, ["significant", "missing_columns"]].tolist() == [True, "salt"]
    assert (frame["status"] == "missing_values").equals(empty)
    (note,) = [text for text in report.warnings if "Cells are missing" in text]
    assert f"{target[~empty].isna().sum().sum()} of the target's" in note
    assert report.leading_columns(3)["value"].notna().all()


def test_the_level_holds_with_gaps():
    p_values = []
    for seed in range(4):
        source, target = (with_gaps(np.exp(x)).dropna(how="all") for x in tables(seed, 900, 6000))
        report = new_detector().fit(source, target[:400]).test_rows(target[400:])
        p_values += report.to_frame()["p_value"].dropna().tolist()
    assert len(p_values) > 600
    assert np.mean(np.array(p_values) <= 0.05) < 0.08
    assert 0.3 < np.median(p_values) < 0.65


def test_a_gap_in_a_later_batch_gets_the_student_test_and_other_tests_refuse_it():
    detector, (source, target) = new_detector(test="l1").fit(*tables(0)), tables(1)
    target.loc[3, "ph"] = np.nan
    assert detector.set_params(test="auto").test_ == "l1"
    assert "'student' test was chosen" in detector.test(source, target).verdict
    assert np.isfinite(detector.score_rows(target)).all()
    with pytest.warns(UserWarning, match="no value at all"):
        assert detector.test_rows([np.nan] * 3).to_frame()["status"][0] == "missing_values"
    for options in ({"test": "l1"}, {"test": "conformal"}, {"cov": COV}, {"missing": "error"}):
        with pytest.raises(ValueError, match=r"row 3, column 'ph'.*missing='drop'.*'student'"):
            new_detector(**options).fit_test(source, target)


def test_a_column_with_too_few_values_is_left_out():
    source, target = tables(0)
    target.loc[3:, "salt"], target.loc[0, "salt"] = np.nan, 1e6
    with pytest.warns(UserWarning, match="too few values in the target to learn from: 'salt'"):
        report = new_detector().fit_test(source, target)
    assert "salt" not in set(report.leading_columns(3)["column"])
    assert not report.to_frame()["significant"][0]


def test_a_row_with_another_groups_label_is_found_with_the_context_only():
    source, target = grouped(0)
    row = target.index[target["kind"] == "oak"][0]
    target.loc[row, "kind"] = "pine"
    report = new_detector(context="kind").fit_test(source, target)
    assert report.to_frame()["log_p_value"].idxmin() == row
    cells = report.leading_columns(2).loc[row].set_index("column")["expected"]
    assert cells.to_dict() == pytest.approx({"ph": 8.3, "salt": -7.7}, abs=2.5)
    assert not new_detector().fit_test(source[NAMES], target[NAMES]).to_frame()["significant"][row]
    with pytest.raises(ValueError, match=r"not numbers: 'kind'.*context"):
        new_detector().fit_test(source, target)


def test_a_categorys_type_and_spelling_do_not_matter():
    def frame(change):
        changed = (x.assign(kind=change(x["kind"])) for x in grouped(0))
        return new_detector(context=["kind"]).fit_test(*changed).to_frame()

    expected = frame(lambda x: x)
    for change in (
        lambda x: x.where(x.index % 2 == 0, " " + x.str.upper().str.replace(" ", "  ")),
        lambda x: x.astype("category"),
        lambda x: x.map({"oak": 1, "pine": 2.0}),
        lambda x: x.map({"oak": True, "pine": False, "silver birch": " "}),
    ):
        pd.testing.assert_frame_equal(frame(change), expected)
    arrays = (x.to_numpy() for x in grouped(0))
    pd.testing.assert_frame_equal(new_detector(context=[3]).fit_test(*arrays).to_frame(), expected)


def test_an_unseen_or_rare_category_is_not_significant_for_that():
    source, target = grouped(0)
    rare = target.index[target["kind"] == "pine"][:2]
    target.loc[rare, "kind"] = "yew"
    detector, new = new_detector(context=["kind"]).fit(source, target), grouped(1)[1]
    with pytest.warns(UserWarning, match="none of these categories of 'kind': 'Larch'"):
        assert not detector.test_rows(new.assign(kind="Larch")).to_frame()["significant"].any()
    with warnings.catch_warnings(action="ignore"):
        frame = detector.test_rows(new[new["kind"] == "pine"].assign(kind="yew")).to_frame()
        gross = detector.test_rows({"ph": 900, "salt": 0, "sugar": 0, "kind": "Larch"}).to_frame()
    assert frame["significant"].mean() < 0.05
    assert gross["significant"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"context": ["kind", "name"]}, "'name' has 450 categories"),
        ({"context": ["sort"]}, "context names 'sort'"),
        ({"context": ["kind", "name"], "test": "l1"}, "needs the 'student' test"),
    ],
)
def test_an_unusable_context_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        new_detector(**options).fit(*(x.assign(name=x.index) for x in grouped(0)))


def test_all_of_it_survives_saving_and_pickling(tmp_path):
    training = (with_gaps(x).dropna(how="all", subset=NAMES) for x in grouped(0))
    detector = new_detector(context=["kind"]).fit(*training)
    detector.save(tmp_path / "saved")
    new = [with_gaps(x).dropna(how="all", subset=NAMES) for x in grouped(1)]
    report = detector.test(*new)
    for copy in (sd.StandDA.load(tmp_path / "saved"), pickle.loads(pickle.dumps(detector))):
        again = pickle.loads(pickle.dumps(copy.test(*new)))
        pd.testing.assert_frame_equal(again.to_frame(), report.to_frame(), check_exact=True)
        pd.testing.assert_frame_equal(again.leading_columns(), report.leading_columns())
        assert copy.get_params() == detector.get_params()


def test_a_cell_is_expected_at_its_mean_given_the_rows_ordinary_cells():
    scatter = 0.8 ** np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    row = np.array([0.5, np.nan, -6.0, 0.7, 0.4])
    found = departures(row[None], np.zeros(5), FullInverse.of(scatter))
    assert found.order[0, [0, -1]].tolist() == [2, 1]
    for cell, given in ((2, [0, 3, 4]), (3, [0, 4])):
        weights = np.linalg.solve(scatter[np.ix_(given, given)], scatter[given, cell])
        mean, sd_ = weights @ row[given], np.sqrt(1 - weights @ scatter[given, cell])
        assert found.expected[0, cell] == pytest.approx(mean)
        assert found.deviation[0, cell] == pytest.approx((row[cell] - mean) / sd_)


def test_a_value_that_is_wrong_only_for_its_row_leads_with_what_was_expected():
    rng = np.random.default_rng(0)
    size = rng.lognormal(size=(1200, 1))
    rows = pd.DataFrame(size * [1, 10, 100] * rng.lognormal(0, 0.05, (1200, 3)), columns=NAMES)
    rows.loc[700] = [2.0, 5.0, 200.0]
    report = new_detector().fit_test(rows[:600], rows[600:])
    leading = report.leading_columns(1).loc[700]
    assert (leading["column"], leading["expected"]) == ("salt", pytest.approx(20, rel=0.15))
    report.level = 1.0  # so that every flagged row gets a card
    assert " ".join(report.to_text().split()).count(f"salt 5 {leading['expected']:.4g}") == 1
    assert "salt is 5, where about" in report.to_html()


def test_a_long_tail_that_all_columns_share_does_not_hide_a_broken_relation():
    found = []
    for seed in range(8, 13):
        rng = np.random.default_rng(seed)
        rows = rng.lognormal(size=(1200, 1)) * [1, 10, 100] * rng.lognormal(0, 0.05, (1200, 3))
        rows[700] = [2.0, 5.0, 200.0]
        detector = sd.StandDA(random_state=0, progress=False).fit(rows[:600], rows[800:])
        found.append(detector.test_rows(rows[700]).to_frame()["significant"][0])
    assert sum(found) >= 4


def trips(seed, count):
    """Three columns that grow together, and have a long tail."""
    rng = np.random.default_rng(seed)
    return rng.lognormal(size=(count, 1)) * [1, 10, 100] * rng.lognormal(0, 0.1, (count, 3))


def test_rows_in_another_unit_do_not_hide_one_another():
    source, target = trips(0, 600), trips(1, 600)
    target[:6] *= 10_000
    with pytest.warns(UserWarning, match="divided by 10000|having no value"):
        assert queried(new_detector().fit_test(source, target)) >= set(range(6))


def test_no_value_below_zero_is_expected_in_a_column_that_has_none():
    quantiles = np.linspace([0.1, -3.5], [9.5, 9.5], 256)
    assert plausible(np.array([[-0.05, -0.05]]), quantiles).tolist() == [[0.0, -0.05]]


def test_a_context_of_days_works_in_arrow_and_is_among_the_feature_names():
    days = {name: pd.Timestamp(2024, 1, day) for day, name in enumerate(MEANS, 1)}
    source, target = (x.assign(kind=x["kind"].map(days)) for x in grouped(0))
    detector = new_detector(context="kind").fit(source, target[:300])
    new = target[300:].reset_index(drop=True)
    expected = detector.test_rows(new).to_frame()
    for rows in (pyarrow.table(new), new[detector.feature_names_in_], new.astype({"kind": str})):
        pd.testing.assert_frame_equal(detector.test_rows(rows).to_frame(), expected)


def test_no_cell_of_a_wild_row_is_expected_to_be_wild():
    scatter = 0.2 * np.eye(8) + 0.8
    found = departures(np.full((1, 8), 2000.0), np.zeros(8), FullInverse.of(scatter))
    np.testing.assert_allclose(found.expected, 0, atol=1e-6)
