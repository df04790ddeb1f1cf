"""`subject` and `time`."""

import json
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from people import NAMES, patients
from support import SAVED, SMALL, random_model

import standda_jax as sd

ROLES = {"subject": "patient", "time": "week"}
WRONG, ODD = 43, 9  # a row, and a patient


def detector(**params):
    return sd.StandDA(**SMALL | ROLES | params)


def with_slip(table):
    """The new weight is ordinary in its column."""
    table = table.copy()
    table.loc[WRONG, "weight"] += 20 * np.sign(75 - table["weight"][WRONG])
    return table


def standing_out(report):
    frame = report.to_frame(correction="holm")
    return frame.index[frame["significant"]].tolist()


@pytest.fixture(scope="module")
def table():
    table = with_slip(patients(120))
    table.loc[8 * ODD : 8 * ODD + 7, "pulse"] += 130
    return table


@pytest.fixture(scope="module")
def report(table):
    return detector().fit_test(table)


@pytest.fixture(scope="module")
def fitted():
    return detector().fit(patients(120))


def test_a_slip_that_only_the_history_shows_stands_out_and_an_odd_subject_is_named_once(
    table, report
):
    frame = report.to_frame()
    assert WRONG in standing_out(report)
    assert frame["p_value"].nsmallest(2).index.tolist() == [WRONG, 8 * ODD]
    assert frame.index.equals(table.index)
    assert frame["compared_with"][[WRONG, 8 * ODD]].tolist() == ["visits", "subjects"]
    assert set(frame["status"]) == {"ok", "not_flagged"}
    queries = report.queries()
    assert queries["reason"][queries["patient"] == "P0-009"].tolist() == ["unusual subject"]
    assert table["weight"].between(*table["weight"].quantile([0.01, 0.99]))[WRONG]


def test_a_finding_gives_the_expected_value_and_the_visits_around_it(table, report):
    cell, right = report.cells().set_index("row").loc[[WRONG]].iloc[0], patients(120)["weight"]
    assert (cell["column"], cell["value"]) == ("weight", table["weight"][WRONG])
    assert cell["expected"] == pytest.approx(right[40:48].mean(), rel=0.02)
    assert cell["expected_low"] < cell["expected"] < cell["expected_high"] < cell["expected"] * 1.05
    before, after = table.loc[WRONG - 1], table.loc[WRONG + 1]
    around = before["weight"], before["week"], after["weight"], after["week"]
    assert tuple(cell[["before", "time_before", "after", "time_after"]]) == around
    sentence = "It had been {:g} at week {}, and was then {:g} at week {}.".format(*around)
    text = report.queries().set_index("row")["text"][WRONG]
    assert text.startswith(f"Please check weight of patient P0-005, week {table['week'][WRONG]}: ")
    assert text.endswith(sentence)
    assert sentence in " ".join(report.to_text().split())


def test_the_page_draws_the_series_with_the_doubted_value_marked(table, report):
    picture = re.search(r'values of weight over time">(.*?)<text', report.to_html(), re.DOTALL)[1]
    *points, doubted = re.findall(r'cx="([\d.]+)%" cy="([\d.]+)"', picture)
    x, y = np.array(points, float).T
    own = table[40:48]
    assert np.corrcoef(x, own["week"])[0, 1] > 0.9999
    assert np.corrcoef(y, own["weight"])[0, 1] < -0.9999
    assert doubted == points[WRONG - 40]


def test_a_pickled_report_and_an_answered_list_keep_the_visits(report):
    again = pickle.loads(pickle.dumps(report))
    pd.testing.assert_frame_equal(again.queries(), report.queries())
    assert again.queries(answered=report.queries()).empty


@pytest.mark.parametrize("form", ["dates", "ordered", "index", "array", "no time"])
def test_every_form_of_the_times_finds_the_slip(form):
    table, params = with_slip(patients(120)), {}
    if form == "dates":
        table["week"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * table["week"], "D")
    elif form == "ordered":
        names = list("zyxwvutsrqponmlkjihgfedcbaABCDEFGH")
        table["week"] = pd.Categorical.from_codes(table["week"], names, ordered=True)
    elif form == "index":
        table = table.set_index(["patient", "week"])
    elif form == "array":
        table, params = table.to_numpy(), {"subject": 4, "time": 5}
    else:
        table, params = table.drop(columns="week"), {"time": None}
    if form in ("dates", "ordered"):
        table = table.sample(frac=1, random_state=0)
    report = detector(**params).fit_test(table)
    assert standing_out(report) == [table.index[WRONG] if form == "index" else WRONG]
    assert "had been" in report.queries()["text"][0]


@pytest.mark.filterwarnings("ignore:Cells are missing", "ignore:1 value of 'age'")
def test_uneven_visits_with_gaps_sites_and_screening_go_together():
    rng, table = np.random.default_rng(0), with_slip(patients(160))
    table["site"] = np.arange(len(table)) // 8 % 4
    table.loc[table["site"] == 2, "pulse"] += 15
    table.loc[100:, NAMES] = table.loc[100:, NAMES].mask(rng.random((len(table) - 100, 4)) < 0.1)
    table.loc[[61, 62], "week"] = table["week"][61]
    table.loc[80, "age"] = -5
    table = table[(table.index < 100) | (rng.random(len(table)) < 0.4)]
    table = table.dropna(how="all", subset=NAMES)
    report = detector(by="site", limits={"age": (0, None)}).fit_test(table)
    assert standing_out(report) == [WRONG]
    assert report.queries().set_index("row")["reason"][80] == "limit"
    assert "missing_values" not in set(report.to_frame()["status"])
    assert report.differences()[["group", "column"]].to_numpy().tolist() == [["2", "pulse"]]
    assert 'class="series"' in report.to_html(site=1).split("<details")[0]


def test_a_small_target_borrows_from_a_source():
    source, target = patients(120, seed=1), with_slip(patients(7))
    target[NAMES] *= 1.2
    assert standing_out(detector().fit_test(source, target)) == [WRONG]
    fitted = detector().fit(source, patients(7, seed=2))
    assert WRONG in standing_out(fitted.test(patients(20, seed=3), with_slip(patients(7))))


def test_one_subject_with_a_thousand_visits_is_tested():
    table = patients(1, visits=1000)
    table.loc[WRONG, "weight"] *= 1.15
    with pytest.warns(UserWarning, match="too few subjects"):
        assert standing_out(detector().fit_test(table)) == [WRONG]


def test_subjects_with_one_visit_each_are_compared_with_one_another():
    table = patients(300, visits=1)
    table.loc[WRONG, "weight"] += 150
    with pytest.warns(UserWarning, match="Too few rows have other visits"):
        assert standing_out(detector().fit_test(table)) == [WRONG]


def test_a_constant_column_and_a_subject_in_another_unit_get_one_query_each():
    table = patients(120)
    table["age"] = table.groupby("patient")["age"].transform("first")
    table.loc[WRONG, "age"] += 3
    table.loc[8 * ODD : 8 * ODD + 7, "weight"] *= 1000
    queries = detector().fit_test(table).queries().set_index("row")
    assert queries.loc[WRONG, ["reason", "expected"]].tolist() == ["changed", table["age"][40]]
    assert queries.index[queries["patient"] == "P0-009"].tolist() == [8 * ODD]


def test_rows_without_a_subject_or_a_time_are_named_and_still_tested():
    table = patients(120).astype({"week": float})
    table.loc[3, "patient"], table.loc[WRONG, "week"] = None, np.nan
    table.loc[WRONG, "weight"] += 150
    with pytest.warns(UserWarning, match="lack a subject or a time.*for 2: 3, 43"):
        report = detector().fit_test(table)
    assert report.queries()["row"][0] == WRONG
    assert "patient P0-005, no week" in report.queries()["text"][0]


def test_new_rows_are_judged_by_the_visits_that_come_with_them(fitted):
    rows = with_slip(patients(30, seed=5))
    frame = fitted.test_rows(rows).to_frame()
    assert standing_out(fitted.test_rows(rows)) == [WRONG]
    own = fitted.test_rows(rows[40:48]).to_frame()
    assert own["log_p_value"][WRONG] == pytest.approx(frame["log_p_value"][WRONG], rel=1e-6)
    alone = fitted.test_rows(rows.loc[WRONG]).to_frame().iloc[0]
    assert (alone["compared_with"], alone["significant"]) == ("subjects", False)
    is_of_visits = frame["compared_with"] == "visits"
    np.testing.assert_allclose(fitted.score_rows(rows)[is_of_visits], frame["score"][is_of_visits])


def test_new_normal_visits_get_uniform_p_values(fitted):
    frame = fitted.test_rows(patients(1000, seed=6)).to_frame()
    p_values = frame["p_value"][frame["flagged"] & (frame["compared_with"] == "visits")]
    assert 0.025 < len(p_values) / len(frame) < 0.075
    assert (p_values < 0.05).mean() < 0.07
    assert 0.3 < (p_values < 0.5).mean() < 0.6


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (lambda x: x.assign(week=x["week"] * 7), "Check that the times have the same unit"),
        (
            lambda x: x.assign(weight=x["weight"] * 2.2),
            "first values of 'weight' differ as a whole",
        ),
        (lambda x: pd.concat([x, patients(120)], ignore_index=True), "also training rows"),
    ],
)
def test_new_visits_that_are_unlike_training_get_a_warning(fitted, change, text):
    with pytest.warns(UserWarning, match=text):
        fitted.test_rows(change(patients(60, seed=5)))


def test_a_row_that_nothing_can_judge_is_not_called_tested():
    with warnings.catch_warnings(action="ignore"):
        fitted = detector().fit(patients(2, visits=200))
    with pytest.warns(UserWarning, match="Some rows were not tested.*: 8"):
        frame = fitted.test_rows(patients(2, seed=1)[:9]).to_frame()
    assert frame["status"].tolist().index("missing_values") == 8


def test_a_saved_detector_gives_the_same_and_names_no_subject(fitted, tmp_path):
    fitted.save(path := tmp_path / "visits.safetensors")
    assert b"P0-" not in path.read_bytes()
    rows = with_slip(patients(30, seed=5))
    for again in (sd.StandDA.load(path), pickle.loads(pickle.dumps(fitted))):
        assert again.get_params() | ROLES == again.get_params()
        pd.testing.assert_frame_equal(again.test_rows(rows).cells(), fitted.test_rows(rows).cells())


def test_a_detector_and_a_report_of_version_5_open():
    expected = json.loads((SAVED / "expected-visits-5.json").read_text())
    loaded = sd.StandDA.load(SAVED / "visits-5.safetensors")
    pickled = pickle.loads((SAVED / "visits-5.pickle").read_bytes())["report"]
    for report in (loaded.test_rows(pd.DataFrame(expected["rows"])), pickled):
        np.testing.assert_allclose(
            report.to_frame()["log_p_value"].dropna(), expected["log_p"], 1e-6
        )
        assert report.queries()["text"].tolist() == expected["queries"]


def test_as_function_says_why_it_cannot_serve(fitted):
    with pytest.raises(ValueError, match=r"judges a row by its subject's other visits.*test_rows"):
        fitted.as_function()


@pytest.mark.parametrize(
    ("params", "text"),
    [
        ({"subject": None}, "needs a subject too"),
        ({"subject": "id"}, "subject names 'id', but target has no such column"),
        ({"time": "day"}, "time names 'day', but target has no such column"),
        ({"subject": ["patient"]}, "must be the name of one column"),
        ({"by": "patient"}, "can have no other role"),
        ({"test": "l1"}, "Comparing visits needs the 'student' test"),
        ({"autoencoder": random_model(0).autoencoder}, "pre-trained autoencoder"),
    ],
)
def test_roles_that_cannot_work_are_refused(params, text):
    with pytest.raises(ValueError, match=text):
        detector(**params).fit(patients(10))


def test_a_slip_is_found_in_a_subject_whose_values_all_look_like_another_unit():
    table = patients(40)
    table.loc[40:47, "weight"] *= 1000
    table.loc[WRONG, "weight"] *= 1.2
    queries = detector().fit_test(table).queries().set_index("row")
    assert queries["reason"][WRONG] == "unusual value"
    assert set(queries.index[queries["patient"] == "P0-005"]) == {40, WRONG}


def test_a_gross_jump_gets_a_query_also_where_other_subjects_have_as_large_ones():
    table = patients(120)
    rows = np.arange(WRONG, 900, 16)
    table.loc[rows, "weight"] *= np.geomspace(1.6, 2.6, len(rows)).round(2)
    with warnings.catch_warnings(action="ignore"):
        queries = detector(training_anomalies=0.01).fit_test(table).queries().set_index("row")
    assert set(rows) <= set(queries.index)
    assert queries.loc[WRONG, "reason"] == "jump"
    assert queries.loc[WRONG, "expected"] == pytest.approx(table["weight"][WRONG - 1], rel=0.04)


def test_two_swapped_values_share_one_query():
    table = patients(120)
    table.loc[WRONG, ["weight", "calories"]] = table.loc[WRONG, ["calories", "weight"]].tolist()
    assert detector().fit_test(table).queries().query("row == @WRONG")["reason"].tolist() == [
        "swapped"
    ]


def test_a_batch_of_one_site_is_judged_beside_that_sites_training_rows():
    def at_sites(count, seed):
        table = patients(count, seed=seed).assign(site=lambda x: x.index // 8 % 3)
        return table.assign(pulse=table["pulse"] + 25 * table["site"])

    fitted, rows = detector(by="site").fit(at_sites(120, 0)), at_sites(150, 1).query("site == 2")
    assert not fitted.test_rows(rows).warnings
    with pytest.warns(UserWarning, match="These sites differ as a whole.*'weight': '2'"):
        fitted.test_rows(rows.assign(weight=rows["weight"] * 2.2))
