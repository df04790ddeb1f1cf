"""Ordinary inputs that are easy to get wrong. Each stands for a kind."""

import io
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from odf import opendocument, table, text
from support import COV, SHARED, SMALL, draw, needs_shared, random_model

import standda_jax as sd
from standda_jax.basics.advice import for_command
from standda_jax.cli import main, steps
from standda_jax.diagnostics.note import note
from standda_jax.report.formatting import format_apart
from standda_jax.report.notes import worded

FAULTS = SHARED / "inputs" / "faults"
REPORTED = SHARED / "reported"
NEW_DETECTOR = steps.new_detector
SPLIT = "--split-by", "site", "--target-value", "new"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives the results or None, and what went to standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "standda_jax.cli.run.new_detector", lambda x: NEW_DETECTOR(x).set_params(**SMALL)
    )

    def call(*arguments):
        code = main(["run", *map(str, arguments), "--output", "out.csv"])
        return None if code else pd.read_csv("out.csv", index_col="row"), capsys.readouterr().err

    return call


def frames(seed=0, rows=150):
    return [pd.DataFrame(x, columns=list("abc")) for x in draw(seed, rows, rows)]


@needs_shared("inputs")
def test_the_shared_files_that_are_split(run):
    assert run(FAULTS / "mostly-idle.csv", *SPLIT)[0]["flagged"].iloc[7]
    assert not run(FAULTS / "float32-copy.csv", *SPLIT)[0]["significant"].iloc[20]
    results, notes = run(FAULTS / "blank-group.csv", *SPLIT)
    assert len(results) == (pd.read_csv(FAULTS / "blank-group.csv")["site"] == "new").sum()
    assert "without a 'site' are in neither table" in notes
    assert "only number the rows: 'SEQ'" in run(FAULTS / "running-number.csv", *SPLIT)[1]


@needs_shared("inputs")
@pytest.mark.parametrize(
    ("name", "runs", "message"),
    [
        ("largest-double.csv", False, "column 'a'.* in row 31 is infinite, or too large"),
        ("equal-rows.csv", False, "target rows are equal"),
        ("time-of-day.parquet", True, "hold no numbers"),
        ("strict.xlsx", True, "^$"),
        ("formulas-give-zero.xlsx", True, "result of every formula is 0"),
    ],
)
def test_the_shared_targets(run, name, runs, message):
    results, notes = run(FAULTS / "source.csv", FAULTS / name)
    assert (results is not None) == runs
    assert re.search(message, notes)


def test_an_index_in_a_parquet_files_metadata_labels_the_results(run):
    source, target = frames()
    source.to_csv("s.csv", index=False)
    target.set_axis(pd.RangeIndex(500, 200, -2, name="sample")).to_parquet("t.parquet")
    assert run("s.csv", "t.parquet", "--id", "sample")[0]["sample"].tolist() == [
        *range(500, 200, -2)
    ]


def test_an_idle_machines_rows_hide_no_fault():
    source, target = frames(rows=300)
    for rows in (source, target):
        rows[rows.index % 10 > 0] = 0.0
    target.loc[70, "b"] = 40
    with warnings.catch_warnings(action="ignore"):
        frame = sd.StandDA(**SMALL).fit_test(source, target).to_frame()
    assert frame["flagged"][70]
    assert frame["log_p_value"].idxmin() == 70


@pytest.mark.parametrize("constant", [14.62, -0.1, 1e-20 / 3])
def test_a_constants_copy_in_float32_is_that_constant(constant):
    source, target = (rows.assign(c=constant) for rows in frames())
    with pytest.warns(UserWarning, match="constant"):
        expected = sd.StandDA(**SMALL).fit_test(source, target).to_frame()
    target.loc[[20, 90], "c"] = float(np.float32(constant))
    with pytest.warns(UserWarning, match="constant"):
        found = sd.StandDA(**SMALL).fit_test(source, target).to_frame()
    pd.testing.assert_series_equal(found["significant"], expected["significant"])


def test_values_that_differ_are_printed_apart():
    assert format_apart(14.62001, 14.62) == ["14.62001", "14.62"]
    assert format_apart(12345.6, 12345.7, 3.0) == ["12345.6", "12345.7", "3"]
    assert format_apart(1 / 3, 1 / 3, 2.0) == ["0.3333", "0.3333", "2"]


@pytest.mark.parametrize("code", [3.4028235e38, -9.99e99, 1e299])
@pytest.mark.parametrize("error", ["absolute", "squared"])
def test_a_huge_code_is_significant(code, error):
    source, target = (rows * 1e-12 for rows in frames())
    target.loc[30, "a"] = code
    frame = sd.StandDA(**SMALL, error=error).fit_test(source, target).to_frame()
    assert frame["significant"][30]


@pytest.mark.parametrize("value", [np.inf, -np.finfo(float).max])
def test_an_infinite_value_is_named_without_the_advice_to_drop_it(value):
    source, target = frames()
    target.loc[30, "a"] = value
    with pytest.raises(ValueError, match=r"row 30, column 'a'. .* replace them with NaN\.$"):
        sd.StandDA(**SMALL, missing="drop").fit(source, target)


@pytest.mark.parametrize(("step", "note"), [(4, "only number the rows"), (900, "serial number")])
def test_a_running_number_is_left_out_or_named(run, step, note):
    serial = 7000 + np.random.default_rng(0).integers(1, step, 300).cumsum()
    pd.concat(frames()).assign(site=["old", "new"] * 150, K7=serial).to_csv("t.csv", index=False)
    assert note in run("t.csv", *SPLIT)[1]


def test_advice_never_leaves_out_every_column(run):
    for name, rows in zip("st", frames(), strict=True):
        rows.to_csv(name, index=False)
    error = run("s", "t", "--decimal", "comma")[1]
    assert "Leave that flag out" in error
    assert "--ignore" not in error


def xls_with(change):
    book, data = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("s", cell_overwrite_ok=True)
    for row, cells in enumerate([["a", "b"], *[[1.5, 2.5]] * 4]):
        for column, value in enumerate(cells):
            sheet.write(row, column, value)
    change(sheet)
    book.save(data)
    return data.getvalue()


def ods_with(attributes, shown):
    book, sheet, data = opendocument.OpenDocumentSpreadsheet(), table.Table(name="s"), io.BytesIO()
    for number in range(5):
        sheet.addElement(row := table.TableRow())
        for name in "ab":
            kind = {"valuetype": "float", "value": 1.5} if number else {"valuetype": "string"}
            is_odd = (number, name) == (2, "b")
            row.addElement(cell := table.TableCell(**({"formula": "of:=1/0"} if is_odd else kind)))
            if is_odd:
                cell.attributes.update(attributes)
            if words := shown if is_odd else name:
                cell.addElement(text.P(text=words))
    book.spreadsheet.addElement(sheet)
    book.save(data)
    return data.getvalue()


def never_computed():
    with xlsxwriter.Workbook(data := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate([["a", "b"], [1, 2], *[[3, "=A2*2"]] * 3]):
            sheet.write_row(row, 0, cells)
    return data.getvalue()


def libreoffice_error():
    from standda_jax.tables.formats.workbook_quirks import _rewritten

    marks = b' office:value-type="string" office:string-value="" calcext:value-type="error"'
    formula = b'table:formula="of:=1/0"'
    return _rewritten(ods_with({}, "#DIV/0!"), lambda xml: xml.replace(formula, formula + marks))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xls_with(lambda s: s.row(2).set_cell_error(1, "#DIV/0!")), "'#DIV/0!' is not"),
        (lambda: xls_with(lambda s: s.write(2, 1, xlwt.Formula("A2*2"))), "a formula has no"),
        (libreoffice_error, "'#DIV/0!' is not"),
        (lambda: ods_with({}, ""), "a formula has no"),
        (never_computed, "a formula has no"),
    ],
)
def test_an_error_cell_or_a_formula_without_a_result_is_no_missing_value(run, make, message):
    Path("t").write_bytes(make())
    assert f"line 3, column 'b': {message}" in run("t", "t", "--missing", "drop")[1]


def test_infer_refuses_frames_whose_columns_are_in_another_order():
    source, target = frames()
    with pytest.raises(ValueError, match="source and target have the same columns in different"):
        sd.infer(random_model(0), source[list("cab")], target, COV)
    with pytest.raises(ValueError, match="and cov have the same columns in different"):
        sd.infer(random_model(0), source, target, target[list("cab")].cov())


def test_a_generator_is_a_random_state(tmp_path):
    first, second = (
        sd.StandDA(**SMALL | {"random_state": np.random.default_rng(3)}).fit(*frames())
        for _ in range(2)
    )
    np.testing.assert_array_equal(first.score_rows(frames(1)[1]), second.score_rows(frames(1)[1]))
    first.save(tmp_path / "saved")
    with pytest.raises(ValueError, match="random_state must be"):
        sd.StandDA(random_state="seven").fit(*frames())


def test_a_log_gets_a_warning_and_a_sorted_table_none():
    source, target = frames(rows=300)
    with pytest.warns(UserWarning, match="assume independent rows"):
        sd.StandDA(**SMALL).fit_test(source, target.ewm(alpha=0.1).mean())
    tied = target.assign(b=target["a"] + 0.02 * target["b"], c=target["a"] + 0.1 * target["c"])
    grouped = target + 10 * (target.index.to_numpy() // 60 * 2 % 5)[:, None]
    for rows in (target.sort_values("a"), tied.sort_values("a"), grouped):
        with warnings.catch_warnings(action="ignore"):
            assert "independent" not in str(sd.StandDA(**SMALL).fit_test(source, rows).warnings)


@needs_shared("datasets")
def test_the_sensor_log_gets_that_warning(run):
    logs = sorted((SHARED / "datasets" / "mixed").glob("occupancy-*.txt"))
    assert "assume independent rows" in run(*logs)[1]


def test_a_surveys_codes_are_named_and_the_advice_reads_them_as_missing(run):
    rng = np.random.default_rng(0)
    for name, rows in zip("st", frames(), strict=True):
        rows = rows.assign(smokes=rng.integers(1, 3, 150), children=rng.integers(0, 10, 150))
        rows.loc[5, "smokes"] = 9
        rows.to_csv(name, index=False)
    results, notes = run("s", "t")
    assert results.loc[6, ["significant", "leading_column"]].tolist() == [True, "smokes"]
    assert results.loc[6, "expected"] in (1, 2)
    results, notes = run("s", "t", *re.search("add: (.*)", notes)[1].split())
    assert not results["significant"][6]
    assert "missing: 1 of the target's 750" in notes


@needs_shared("reported")
def test_the_reported_rows_keep_their_lines_and_sensible_expected_values(run):
    def last_row(name):
        return run(REPORTED / "source.csv", REPORTED / name, "--id", "sample")[0].iloc[-1]

    assert last_row("zero-last-row.csv")[["sample", "significant"]].tolist() == ["S299", True]
    assert 40 < last_row("wild-row.csv")["expected"] < 60
    results = run(REPORTED / "source.csv", REPORTED / "line-breaks.csv", "--id", "sample")[0]
    assert results["line"].tolist() == list(range(2, 122))


@needs_shared("datasets")
def test_a_fault_that_fills_a_third_of_a_log_is_named():
    log = pd.read_csv(SHARED / "datasets" / "mixed" / "pump-log.csv", sep=";").iloc[:, 1:]
    faulty, readings = log.index[log["anomaly"] == 1], log.iloc[:, :-2]
    with pytest.warns(UserWarning, match="log") as caught:
        sd.StandDA(**SMALL).fit(readings.sample(frac=1, random_state=0), readings)
    text = " ".join(str(warning.message) for warning in caught)
    ends = re.search(
        r"independent rows.*stretch.*row (\d+) to (\d+).*Accelerometer1", text
    ).groups()
    np.testing.assert_allclose(list(map(int, ends)), faulty[[0, -1]], atol=30)


def test_no_finding_expects_the_value_that_the_cell_has():
    source, target = (
        x.assign(status=1 + (x["a"] > -1.5), b=np.exp(x["b"])) for x in frames(0, 900)
    )
    report = sd.StandDA(**SMALL, contamination=0.3, level=1).fit_test(source, target)
    leading = report.leading_columns(1)
    assert len(leading) > 100
    assert (leading["value"] != leading["expected"]).all()


def test_advice_names_flags_only():
    collapsed = note("extractor collapsed", kept=0.1)
    with for_command(["scaling"]):
        assert worded(collapsed).endswith("Try --scaling domain, or fewer columns.")
    assert "Try scaling='domain', or fewer columns. In Python, you can" in worded(collapsed)
