"""The `standda` command."""

import io
import math
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest
from support import SMALL, draw

import standda_jax as sd
from standda_jax.cli import main, steps
from standda_jax.report.formatting import format_p_value

NEW_DETECTOR = steps.new_detector


LEADING = ["leading_column", "value", "usual", "expected", "line"]


def small_detector(options):
    return NEW_DETECTOR(options).set_params(**SMALL)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in ("run", "fit"):
        monkeypatch.setattr(f"standda_jax.cli.{command}.new_detector", small_detector)
    source, target = (pd.DataFrame(rows, columns=list("abc")) for rows in draw(0, 150, 90))
    target.iloc[16] += [15, -15, 15]
    source.to_csv("source.csv", index=False)
    target.assign(note="text").to_csv("target.csv", index=False, sep=";")
    return source, target


def test_run_prints_the_flagged_rows_and_writes_all(files, capsys):
    assert main(["run", "source.csv", "target.csv", "--ignore", "note", "--output", "out.csv"]) == 0
    written = pd.read_csv("out.csv", index_col="row").drop(columns=LEADING)
    expected = sd.StandDA(**SMALL, sort_columns=True).fit_test(*files).to_frame()
    assert written.index.tolist() == list(range(1, 91))
    pd.testing.assert_frame_equal(written.reset_index(drop=True), expected, rtol=1e-4)
    printed = capsys.readouterr().out
    rows = [int(row) for row in re.findall(r"^ +(\d+) ", printed, re.MULTILINE)]
    assert rows[0] == 17
    assert sorted(rows) == written.index[written["flagged"]].tolist()
    assert "Fold" not in printed


@pytest.mark.parametrize(
    ("flags", "params", "text"),
    [
        (
            "--test chi --correction holm --level 0.01 --holdout 0.3",
            {"test": "chi", "correction": "holm", "level": 0.01, "holdout": 0.3},
            "At the 0.01 level, with Holm's",
        ),
        (
            "--confidence 0.9 --scaling normal-scores",
            {"confidence": 0.9, "scaling": "normal-scores"},
            "distance",
        ),
        (
            "--test conformal --calibration normal.csv --error squared",
            {"test": "conformal", "error": "squared"},
            "assume no distribution",
        ),
    ],
)
def test_flags_reach_the_estimator(files, capsys, flags, params, text):
    normal = pd.DataFrame(draw(1, 0, 2000)[1], columns=list("abc"))
    normal.to_csv("normal.csv", index=False)
    command = f"run source.csv target.csv --ignore note --output out.csv {flags}"
    assert main(command.split()) == 0
    calibration = normal if "--calibration" in flags else None
    with warnings.catch_warnings(action="ignore"):
        expected = sd.StandDA(**SMALL, **params, sort_columns=True)
        expected = expected.fit_test(*files, calibration=calibration)
    written = pd.read_csv("out.csv").drop(columns=["row", *LEADING])
    pd.testing.assert_frame_equal(written, expected.to_frame(), rtol=1e-4)
    printed = capsys.readouterr().out
    assert text in printed
    assert re.search(r"^ +17 .* ([ac] +1|b +-1)\d\.\d+ +0\.\d+$", printed, re.M)


def test_a_row_counter_is_pointed_out(files, capsys):
    for name, table in zip(["source.csv", "target.csv"], files, strict=True):
        table.to_csv(name, index_label="id")
    assert (
        main(["run", "source.csv", "target.csv", "--quiet", "--contamination=0", "--flagging=rank"])
        == 0
    )
    printed = capsys.readouterr()
    assert "only number the rows: 'id'" in printed.err
    assert "0 of 90 target rows flagged" in printed.out


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv target.csv", "absent.csv: No such file"),
        ("source.csv target.csv --columns a,d", "--columns names 'd'"),
        ("source.csv target.csv --ignore note --output ./target.csv", "is an input file"),
        ("source.csv target.csv --ignore note --output absent/out.csv", "cannot be written"),
        ("source.csv target.csv --ignore note --contamination 5", "from 0 to 1"),
        ("source.csv target.csv --ignore note --report source.csv", "is an input file"),
        ("source.csv target.csv --output x --report ./x", "--output too"),
        (". target.csv", "Is a directory"),
        ("source.csv target.csv --ignore note --autoencoder source.csv", "no valid ONNX"),
    ],
)
def test_a_users_error_is_one_line_and_an_exit_code(arguments, message, capsys):
    assert main(["run", *arguments.split()]) == 1
    printed = capsys.readouterr()
    assert printed.out == ""
    assert message in printed.err
    assert len(printed.err.splitlines()) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run a.csv b.csv --split-by c", "one file and --split-by"),
        ("run a.csv b.csv --by c", "--by takes one file"),
        ("run a.csv --site-reports x", "needs --by"),
        ("run a.csv b.csv --decimal dot", "takes point or comma"),
        ("run a.csv b.csv --sheet 1 --sheet 2 --sheet 3", "once for each of the 2 files"),
        ("run a.csv b.csv --out x", "unknown arguments"),
        ("fit a.csv b.csv", "--model"),
    ],
)
def test_wrong_arguments_are_one_line_and_an_exit_code(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def run(command):
    assert main([*command.split(), "--quiet", "--output", "out.csv"]) == 0
    return pd.read_csv("out.csv", keep_default_na=False, na_values=[""])


def test_neither_the_columns_order_nor_the_files_form_changes_a_result(files):
    source, target = files
    expected = run("run source.csv --ignore note target.csv")
    source[["c", "a", "b"]].to_parquet("source.parquet")
    target.rename(columns=str.upper).iloc[:, ::-1].to_csv("target.tsv.gz", sep="\t", index=False)
    pd.testing.assert_frame_equal(run("run source.parquet target.tsv.gz"), expected, rtol=1e-9)
    expected["line"] -= 1  # without a header
    both = pd.concat([target.assign(lab=2), source.assign(lab=1)])
    both.to_csv("both.csv", header=False, index=False)
    unnamed = run("run both.csv --split-by 4 --target-value 2")
    pd.testing.assert_frame_equal(*(x.drop(columns="leading_column") for x in (unnamed, expected)))


def test_dropped_rows_keep_their_place_and_users_text_stays_text(files, capsys):
    names = [f"well {row}" for row in range(90)]
    names[:3] = "=1+1", "@A1;-B2", "007"
    names[16] = "<script>\x1b[2J"
    target = files[1].assign(score=names)
    target.loc[[4, 5], "b"] = None
    target.to_csv("target.csv", index=False)
    written = run("run source.csv target.csv --id score --missing drop --report page.html")
    printed = capsys.readouterr()
    assert written["row"].tolist() == list(range(1, 91))
    assert written["score (id)"].tolist() == ["'=1+1", "'@A1;'-B2", *names[2:]]
    assert written.index[written["status"] == "missing_values"].tolist() == [4, 5]
    assert written["log_p_value"].idxmin() == 16
    assert written["flagged"].dtype == bool
    assert "17    18  <script>\\x1b[2J" in printed.out
    assert "dropped 2 of 90 rows for missing values (2 in 'b'): lines 6, 7." in printed.err
    page = Path("page.html").read_text()
    assert "&lt;script&gt;" in page
    assert "dropped 2 of 90" in page


def test_fit_and_test_give_what_the_estimator_does(files, capsys):
    assert (
        main(
            [
                "fit",
                "source.csv",
                "target.csv",
                "--ignore",
                "note",
                "--level",
                "0.2",
                "--model",
                "m",
            ]
        )
        == 0
    )
    source, target = (pd.DataFrame(rows, columns=list("abc")) for rows in draw(1, 60, 40))
    target.assign(note="text").iloc[:, ::-1].to_excel("target.xlsx", index=False)
    source.assign(note="")[["note", "c", "b", "a"]].to_csv("source.csv", index=False)
    written = run("test source.csv target.xlsx --model m --contamination 0.2")
    detector = sd.StandDA(**SMALL, level=0.2, contamination=0.2, sort_columns=True).fit(*files)
    expected = detector.test(source, target).to_frame()
    pd.testing.assert_frame_equal(written.drop(columns=["row", *LEADING]), expected, rtol=1e-9)
    assert "hold no numbers: 'note'" in capsys.readouterr().err
    alone = run("test target.xlsx --model m --contamination 0.2")
    expected = detector.test_rows(target).to_frame()
    pd.testing.assert_frame_equal(alone.drop(columns=["row", *LEADING]), expected, rtol=1e-9)
    assert main(["test", "source.csv", "target.xlsx", "--model", "m", "--output", "m"]) == 1


def test_fit_takes_onnx_files(files):
    import torch
    from torch_models import export, output_of

    network = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Tanh(), torch.nn.Linear(2, 3))
    export(network, "net.onnx", files[0].to_numpy())
    command = "fit source.csv target.csv --ignore note --autoencoder net.onnx --model m"
    assert main(command.split()) == 1
    assert main([*command.split(), "--approximate", "1e-4"]) == 0
    rows = files[1].to_numpy()
    expected = abs(rows - output_of(network, rows)).sum(axis=1)
    assert sd.StandDA.load("m").score_rows(rows) == pytest.approx(expected, abs=1e-3)


def test_rows_are_numbered_as_a_spreadsheet_does(files):
    text = files[1].assign(note="x").to_csv(index=False).replace(",x\n", ',"two\nlines"\n', 3)
    Path("target.csv").write_text("Export of June\n\n" + text)
    assert run("run source.csv target.csv --report page.html")["line"].tolist() == [*range(4, 94)]
    page = Path("page.html").read_text()
    assert re.search('"row">17</td>.*"line">20</td>', page.replace("\n", ""))
    assert "<title>Anomalies in target.csv, beside source.csv</title>" in page


def test_context_and_gaps_go_from_the_files_to_a_saved_detector(files, capsys):
    for name, rows in zip(["source.csv", "target.csv"], files, strict=True):
        kind = rows.index % 2
        rows = rows.add(20.0 * kind, axis=0).assign(Kind=[["oak", " Pine"][x] for x in kind])
        rows.loc[16, "a"] += 15 * (name == "target.csv")
        rows.mask((rows.index % 8 == 0)[:, None] & (rows.columns == "b")).to_csv(name, index=False)
    plain = run("run source.csv target.csv")
    notes = capsys.readouterr().err
    assert "goes with 'Kind'" in notes
    assert "records the fault itself" in notes
    assert notes.count("Cells are missing") == 1
    assert (plain["status"] != "missing_values").all()
    written = run("run source.csv target.csv --context kind --training-anomalies 0.02")
    assert (written["log_p_value"].idxmin(), written["missing_columns"][16]) == (16, "b")
    assert main(["fit", "source.csv", "target.csv", "--context", "kind", "--model", "m"]) == 0
    assert sd.StandDA.load("m").context == ["Kind"]
    assert run("test target.csv --model m")["log_p_value"].idxmin() == 16
    capsys.readouterr()
    assert main(["run", "source.csv", "target.csv", "--test", "l1"]) == 1
    assert capsys.readouterr().err.endswith("add: --missing drop\n")


def test_parsing_arguments_needs_no_heavy_import():
    program = "import sys, standda_jax.cli; assert not {'jax', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("log_p", "text"),
    [
        (math.log(0.25), "0.250"),
        (math.log(3.14e-7), "3.1e-07"),
        (math.log(9.99e-5), "1.0e-04"),
        (-1000 * math.log(10) + math.log(2), "2.0e-1000"),
        (math.nan, "-"),
    ],
)
def test_p_values_are_printed_at_any_size(log_p, text):
    assert format_p_value(log_p) == text


def test_standard_input_and_output_carry_the_tables(files, capfd, monkeypatch):
    expected = run("run source.csv target.csv")
    capfd.readouterr()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("target.csv").read_bytes())))
    assert main(["run", "source.csv", "--quiet", "-", "--output", "-"]) == 0
    printed = capfd.readouterr()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed.out)), expected)
    assert "target rows flagged" in printed.err
    best = expected.loc[16]
    assert best["value"] == pytest.approx(files[1].loc[16, best["leading_column"]])
    assert abs(best["usual"]) < 1


@pytest.mark.usefixtures("files")
@pytest.mark.skipif(not Path("/dev/fd").exists(), reason="has no /dev/fd")
def test_a_log_that_is_open_for_appending_keeps_its_lines():
    Path("log").write_text("earlier\n")
    with Path("log").open("a") as log:
        Path("link").symlink_to(f"/dev/fd/{log.fileno()}")
        assert main(["run", "source.csv", "target.csv", "--quiet", "--output", "link"]) == 0
    assert Path("log").read_text().startswith("earlier\nrow,")


@pytest.mark.usefixtures("files")
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="has no /dev/full")
@pytest.mark.parametrize(("full", "other"), [("--output", "--report"), ("--report", "--output")])
def test_one_output_is_written_although_the_other_fails(full, other, capsys):
    assert main(["run", "source.csv", "target.csv", "--quiet", full, "/dev/full", other, "x"]) == 1
    printed = capsys.readouterr()
    assert "/dev/full: No space left" in printed.err
    assert "target rows flagged" in printed.out
    assert Path("x").stat().st_size > 1000


@pytest.mark.usefixtures("files")
def test_the_page_records_how_it_was_made():
    run("run source.csv target.csv --seed 0 --report page.html")
    record = dict(re.findall("<dt>(.*)</dt><dd>(.*)</dd>", Path("page.html").read_text()))
    assert record.items() >= {"Source": "source.csv", "Target": "target.csv", "Seed": "0"}.items()
    assert (record["Columns used"], record["Columns left out"]) == ("a, b, c", "note")
    assert re.fullmatch(r"\d{4}-\d\d-\d\d", record["Date"])
    assert sd.__version__ in record["Made by"]
    assert "contamination 0.05" in record["Settings"]


def test_problems_in_both_files_come_in_one_error(tmp_path, capsys):
    (bad := tmp_path / "bad\x1b.csv").write_text("a,b\x1b[2J\n1,2\n3,x\n4,5\n")
    assert main(["run", str(tmp_path / "absent.csv"), str(bad)]) == 1
    error = capsys.readouterr().err
    assert re.search(
        "(?s)2 problems.*No such file.*'x' is not a number.*--missing-value x\n$", error
    )
    assert error.replace("\n", "").isprintable()


def test_one_file_with_sites_gives_rows_cells_and_a_page_for_each(files, capsys):
    names = ["=1+1", "../up", "Oslo", "CON"]
    table = files[1].assign(Clinic=[names[row % 4] for row in range(90)])
    table.loc[4, "b"] = 60
    table.to_csv("sites.csv", index=False)
    flags = "--by clinic --output rows.csv --cells cells.csv --site-reports pages"
    assert main(["run", "sites.csv", *flags.split()]) == 0
    assert pd.read_csv("rows.csv")["site"][:4].tolist() == ["'=1+1", *names[1:]]
    cell = pd.read_csv("cells.csv").iloc[0]
    assert cell[["row", "site", "column", "value", "line"]].tolist() == [5, "'=1+1", "b", 60, 6]
    pages = {path.name: path.read_text() for path in Path("pages").iterdir()}
    assert sorted(pages) == ["site-1_1.html", "site-CON.html", "site-Oslo.html", "site-up.html"]
    assert [name for name in pages if "Oslo" in pages[name]] == ["site-Oslo.html"]
    assert main(["run", "sites.csv", "sites.csv"]) == 1
    assert "standda run table.csv" in capsys.readouterr().err
