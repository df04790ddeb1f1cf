"""Screening and queries, by every way into the estimator, with the default's settings."""

import pickle
import re
from pathlib import Path

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import SAVED, SHARED, needs_shared

import standda_jax as sd
from standda_jax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COLUMNS = ["column", "value", "expected", "reason", "p_value", "text"]


def patients(count=600, seed=0):
    rng = np.random.default_rng(seed)
    sbp = rng.normal(128, 12, count)
    table = {"weight": rng.normal(75, 11, count).round(1), "sbp": sbp.round()}
    table["dbp"] = (0.45 * sbp + rng.normal(22, 5, count)).round()
    return pd.DataFrame(table, pd.Index([f"01-{x:04d}" for x in range(count)], name="subject"))


def with_faults(table):
    table = table.copy()
    table.iloc[:18, 0] *= 1000
    table.iloc[20, 1] = 260
    table.iloc[21, 1:] = [76, 135]
    return table


def detector(**params):
    return sd.StandDA(random_state=0, progress=False, **params)


@pytest.fixture(scope="module")
def report():
    return detector().fit_test(with_faults(patients()))


def test_queries_hold_the_faults_and_only_the_tests_have_p_values(report):
    queries, frame = report.queries().set_index("row"), report.to_frame()
    assert list(queries) == ["line", *COLUMNS]
    assert set(queries.index) == {*frame.index[:18], *frame.index[frame["significant"]]}
    units = queries[:18]
    assert units["expected"].tolist() == patients()["weight"][:18].tolist()
    assert units["p_value"].isna().all()
    assert queries["p_value"][18:].between(0, 0.05).all()
    assert frame["set_aside"].tolist() == ["weight"] * 18 + [""] * 582
    slip = queries.loc["01-0020"]
    assert slip["text"] == (
        f"Please check sbp of subject 01-0020: it is 260, where about {slip['expected']:.0f} is "
        "expected."
    )
    assert slip["expected"].is_integer()


def test_two_swapped_values_get_one_query(report):
    (query,) = report.queries().query("row == '01-0021'").to_dict("records")
    assert [query[x] for x in COLUMNS[:4]] == ["sbp", 76, 135, "swapped"]
    assert "sbp and dbp of subject 01-0021: they are 76 and 135" in query["text"]


def test_every_view_keeps_screening_apart_from_the_p_values(report):
    for text in (report.to_text(), report.to_html()):
        assert re.search(r"Screening gives 18 queries\..*no\sp-values", text, re.DOTALL)
        assert "divided by 1000" in " ".join(text.split())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(report)).queries(), report.queries())


@pytest.mark.parametrize("count", [4, 18])
def test_thousandfold_weights_leave_the_expected_range_as_it_is(count):
    clean = patients()
    clean.iloc[30, 0] = 170
    faulty = clean.copy()
    faulty.iloc[:count, 0] *= 1000
    before, after = (
        detector().fit_test(x).cells().set_index("row").loc[["01-0030"]].iloc[0]
        for x in (clean, faulty)
    )
    for end in ("expected_low", "expected_high"):
        assert after[end] == pytest.approx(before[end], rel=0.05)


def test_vouching_for_the_rows_leaves_only_the_limits():
    table = with_faults(patients())
    table.iloc[40:50] = table.iloc[50:60].to_numpy()
    queries = detector(training_anomalies=0, limits={"sbp": (None, 250)}).fit_test(table).queries()
    (screened,) = queries[queries["p_value"].isna()].to_dict("records")
    assert screened["text"].endswith("01-0020: it is 260, above the limit of 250.")


@pytest.mark.parametrize("test", ["l1", "chi", "conformal"])
def test_the_other_tests_keep_a_group_and_drop_a_row_past_a_limit(test):
    report = detector(test=test, limits={"sbp": (0, 250)}).fit_test(with_faults(patients()))
    statuses, reasons = report.to_frame()["status"], report.queries().set_index("row")["reason"]
    assert statuses.index[statuses == "missing_values"].tolist() == ["01-0020"]
    assert reasons[:19].tolist() == ["limit"] + ["unit"] * 18


def test_a_saved_detector_keeps_its_limits_and_screens_new_rows(tmp_path):
    with pytest.warns(UserWarning, match="18 values of 'weight' .* divided by 1000"):
        fitted = detector(limits={"dbp": (40, np.int64(200))}).fit(with_faults(patients()))
    assert fitted.cov_.shape == (3, 3)
    fitted.save(tmp_path / "saved")
    rows = patients(4, 1)
    rows.iloc[0, 0] *= 1000
    rows.iloc[1:3, 1:] = [[260, 20], [260, np.nan]]
    rows.iloc[2, 0] = rows.iloc[1, 0]
    for twin in (sd.StandDA.load(tmp_path / "saved"), pickle.loads(pickle.dumps(fitted))):
        assert twin.limits == {"dbp": (40, 200)}
        report = twin.test_rows(rows)
        p_values = report.to_frame()["p_value"].to_numpy()
        assert p_values[0] < 1e-6
        assert p_values[1] == pytest.approx(p_values[2])
        texts = report.queries()["text"]
        assert "it is 20, below the limit of 40" in texts[0]
        assert texts.str.contains("01-0000: .* divided by 1000").sum() == 1
    with jax.enable_x64():
        result = jax.jit(twin.as_function())(rows.to_numpy())
    np.testing.assert_allclose(result.p_value, p_values, rtol=1e-6)


def test_a_report_of_every_earlier_release_gives_queries():
    reports = []
    for path in SAVED.glob("*.pickle"):
        held = pickle.loads(path.read_bytes())
        reports += [
            x
            for x in (held.values() if isinstance(held, dict) else held)
            if isinstance(x, sd.Report)
        ]
    assert len(reports) >= 5
    for old in reports:
        tested = old.queries().query("reason != 'changed'")
        assert len(tested) == old.to_frame()["significant"].sum()


def test_an_answered_query_is_left_out_until_its_value_changes(report):
    earlier = report.queries()
    later = pd.concat([patients(50, 1).rename(lambda x: f"02{x[2:]}"), with_faults(patients())])
    later.loc["01-0003", "weight"] += 100
    later.loc["02-0007", "weight"] *= 1000
    queries = detector().fit_test(later).queries(answered=earlier)
    assert {"01-0003", "02-0007"} <= set(queries["row"])
    assert set(queries["row"]) & set(earlier["row"][:20]) == {"01-0003"}
    assert queries.attrs["answered"] >= 19
    assert report.queries([earlier[:5], earlier[5:]]).empty


@pytest.mark.parametrize("twins", [("007", "7"), ("2024-03-04", "2024-04-03")])
def test_an_answer_does_not_cover_a_row_with_a_like_identifier(twins):
    table = patients().rename(dict(zip(("01-0000", "01-0001"), twins, strict=True)))
    table.loc[list(twins), "weight"] = -999
    found = detector(limits={"weight": (0, None)}).fit_test(table)
    earlier = found.queries()
    assert found.queries(earlier[earlier["row"] != twins[1]])["row"].tolist() == [twins[1]]


def test_a_query_on_a_whole_row_is_asked_again_if_its_values_change():
    table = patients()
    table.iloc[5] = [140, 200, 40]
    fitted = detector(test="l1").fit(patients(300, 2), patients(300, 1))
    earlier = fitted.test(patients(100, 3), table[:100]).queries().query("row == '01-0005'")
    assert earlier[["column", "reason"]].to_numpy().tolist() == [[None, "unusual row"]]
    for shift, is_asked in ((0, False), (1, True)):
        queries = fitted.test(patients(100, 3), table[:100] + shift).queries(earlier)
        assert ("01-0005" in set(queries["row"])) == is_asked


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_the_list_of_a_month_without_queries_can_be_given(report, tmp_path, delimiter):
    report.queries()[:0].to_csv(tmp_path / "none.csv", sep=delimiter, index=False)
    assert report.queries(tmp_path / "none.csv").equals(report.queries())


@pytest.mark.parametrize(
    ("value", "saved", "is_asked"),
    [(60800, "60.800", False), (-93, "(93)", False), (1.5, "01. Mai", False), (1.5, "1.6", True)],
)
def test_a_value_that_a_spreadsheet_has_reformatted_is_known(value, saved, is_asked):
    table = patients()
    table.loc["01-0000", "weight"] = value
    found = detector(limits={"weight": (20, 300)}).fit_test(table)
    earlier = found.queries()[:1].assign(value=saved)
    assert ("01-0000" in set(found.queries(earlier)["row"])) == is_asked


def test_answers_need_identifiers_and_a_list_of_queries(report):
    numbered = detector().fit_test(patients().reset_index(drop=True))
    with pytest.raises(ValueError, match="Make a column of identifiers the table's index"):
        numbered.queries(report.queries())
    with pytest.raises(ValueError, match="no column 'value', so it is no list of queries"):
        report.queries(report.queries().drop(columns="value"))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        assert main([*map(str, arguments), "--quiet"]) == code
        return " ".join(" ".join(capsys.readouterr()).split())

    return call


IDS = ["=1+1", "007", "-x", "_x0041_", "a\x1b[31mb", "#N/A", "Ærø", "2024-01-05"]


def write_study():
    table = with_faults(patients()).reset_index().assign(site=["North", "South", "East"] * 200)
    table.loc[: len(IDS) - 1, "subject"] = IDS
    table.rename(columns={"weight": "=Weight"}).to_csv("study.csv", index=False)
    return "run", "study.csv", "--by", "site", "--id", "subject"


def test_the_command_writes_text_as_text_and_reads_a_spreadsheets_copy(run):
    study = write_study()
    run(*study, "--queries", "first.xlsx")
    sheet = openpyxl.load_workbook("first.xlsx").active
    assert [x.value for x in sheet[1]] == ["row", "line", "subject", "site", *COLUMNS]
    assert [x.value for x in sheet[3]][:5] == [2, 3, "007", "South", "=Weight"]
    assert {x.data_type for line in sheet for x in line} == {"s", "n"}
    assert "list of queries holds the other 0." in run(*study, "--answered", "first.xlsx")

    run(*study, "--queries", "first.csv")
    first = pd.read_csv("first.csv", dtype={"subject": str}, keep_default_na=False, na_values="")
    assert first["subject"][:3].tolist() == ["'=1+1", "007", "'-x"]
    saved = first.replace({"subject": {"007": "7", "2024-01-05": "05.01.2024"}})[1:][::-1]
    saved.insert(0, "Answer", "confirmed; see notes")
    saved.to_csv("saved.csv", sep=";", decimal=",", encoding="cp1252", index=False)
    said = run(
        *study, "--answered", "saved.csv", "--queries", "next.csv", "--site-reports", "pages"
    )
    assert f"Of {len(first)} queries, {len(first) - 1} were asked before." in said
    assert pd.read_csv("next.csv")["row"].tolist() == [1]
    assert "nothing new to look up" in Path("pages/site-South.html").read_text()
    assert f"{len(first)} were asked" in run(
        *study, "--answered", "saved.csv", "--answered", "next.csv"
    )


def test_a_sites_page_opens_with_its_queries_and_folds_the_statistics():
    table = with_faults(patients()).assign(site=["North", "South", "East"] * 200)
    page = detector(by="site").fit_test(table).to_html(site="East")
    opening, folded = (
        page.split("<body>")[1].split("</style>")[1].split('<details class="statistics">')
    )
    assert re.findall(r"01-00[01]\d", opening) == [f"01-{x:04d}" for x in range(2, 18, 3)]
    assert not re.search(r"p-value|p&nbsp;=|significant|flag|naive|score", opening)
    assert "selective p" in folded


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--limit wieght=0:300", "limit for 'wieght', but no such column"),
        ("--limit sbp=300:0", "in the wrong order"),
        ("--limit sbp=0: --limit SBP=:300", "names 'sbp' twice"),
        ("--answered study.csv", "study.csv has no column 'column', 'value'"),
        ("--answered old.csv --queries old.csv", "is an earlier list"),
        ("--queries list.xls", "writes CSV or xlsx"),
    ],
)
def test_a_wrong_flag_is_refused(run, flags, message):
    assert message in run(*write_study(), *flags.split(), code=1)


def test_the_command_refuses_answers_without_identifiers(run):
    patients().to_csv("plain.csv", index=False)
    assert "identifiers with --id" in run("run", "plain.csv", "--answered", "old.csv", code=1)


def test_limits_go_from_fit_to_test_and_a_later_flag_adds_to_them(run):
    patients().to_csv("old.csv")
    pd.DataFrame({"weight": [-5, 70], "sbp": [120, 400], "dbp": 80}).to_csv("new.csv", index=False)
    run("fit", "old.csv", "--model", "saved", "--limit", "Weight=0:")
    said = run("test", "new.csv", "--model", "saved", "--limit", "sbp=:300")
    assert "row 1 (line 2): it is -5, below the limit of 0." in said
    assert "row 2 (line 3): it is 400, above the limit of 300." in said


@needs_shared("reported")
def test_the_reported_files_give_their_right_results(run):
    def queries_of(name, *flags):
        path = SHARED / "reported" / f"{name}.csv"
        said = run("run", path, "--queries", "out.csv", *flags)
        return pd.read_csv(path), said, pd.read_csv("out.csv", index_col="row")

    table, said, queries = queries_of("heights-in-metres")
    assert set(table.index[~table["height"].between(100, 250)] + 1) <= set(queries.index)
    assert "multiplied by 100" in said
    assert {34, 181, 291} <= set(queries_of("negative-days")[2].index)
    said = queries_of("negative-codes")[1]
    assert re.search("'food', 'rent', 'acres'.*--missing-value=-444 --missing-value=-333", said)
    assert re.search(r"1 row stands out[^-]*- Row 21 ", said)
    texts = queries_of("pasted-rows")[2]["text"]
    assert all(f"those of row {row - 150} " in texts[row] for row in range(201, 213))
    said = queries_of("heaping-site", "--by", "site")[1]
    found = re.findall(r"At site (\w), (\w+) is rounded to a multiple of (\d+)", said)
    assert set(found) == {("D", "sbp", "10"), ("D", "dbp", "10"), ("D", "age", "5")}
