"""The `standda` command."""

import math
import re
import subprocess
import sys
import warnings
from functools import partial

import pandas as pd
import pytest
from support import SMALL, draw

import standda_jax as sd
from standda_jax import commands
from standda_jax.cli import main
from standda_jax.terminal import format_p_value


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "StandDA", partial(sd.StandDA, **SMALL))
    source, target = (pd.DataFrame(rows, columns=list("abc")) for rows in draw(0, 150, 90))
    target.iloc[16] += [15, -15, 15]
    source.to_csv("source.csv", index=False)
    target.assign(note="text").to_csv("target.csv", index=False, sep=";")
    return source, target


def test_run_prints_the_flagged_rows_and_writes_all(files, capsys):
    assert main(["run", "source.csv", "target.csv", "--ignore", "note", "--output", "out.csv"]) == 0
    written = pd.read_csv("out.csv", index_col="row")
    expected = sd.StandDA(**SMALL).fit_test(*files).to_frame()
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
        expected = sd.StandDA(**SMALL, **params).fit_test(*files, calibration=calibration)
    written = pd.read_csv("out.csv").drop(columns="row")
    pd.testing.assert_frame_equal(written, expected.to_frame(), rtol=1e-4)
    printed = capsys.readouterr().out
    assert text in printed
    assert re.search(r"^ +17 .* [ac] \+1\d", printed, re.M) or re.search(
        r"^ +17 .* b -1\d", printed, re.M
    )


def test_a_row_counter_is_pointed_out(files, capsys):
    for name, table in zip(["source.csv", "target.csv"], files, strict=True):
        table.to_csv(name, index_label="id")
    assert main(["run", "source.csv", "target.csv", "--quiet", "--contamination", "0"]) == 0
    printed = capsys.readouterr()
    assert "--ignore 'id'" in printed.err
    assert "0 of 90 target rows flagged" in printed.out


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv target.csv", "absent.csv: No such file"),
        ("source.csv target.csv", "--ignore 'note'"),
        ("source.csv target.csv --ignore note --output ./target.csv", "is an input file"),
        ("source.csv target.csv --ignore note --output absent/out.csv", "cannot be written"),
        ("source.csv target.csv --ignore note --contamination 5", "from 0 to 1"),
    ],
)
def test_a_users_error_is_one_line_and_an_exit_code(arguments, message, capsys):
    assert main(["run", *arguments.split()]) == 1
    printed = capsys.readouterr()
    assert printed.out == ""
    assert message in printed.err
    assert len(printed.err.splitlines()) == 1


def test_the_demo_shows_selective_beside_naive_p_values():
    command = [sys.executable, "-m", "standda_jax", "demo", "--quiet"]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    assert re.search(r"naive p +selective p", finished.stdout)
    assert re.search(r"\d +significant +malignant", finished.stdout)
    assert "Do not read these p-values as error rates" in finished.stdout
    assert "warning" not in finished.stderr.lower()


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
