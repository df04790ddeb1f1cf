"""The command on repeated visits, long tables and a study's files."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest
from people import patients
from support import SHARED, SMALL, needs_shared

from standda_jax.cli import main, steps

NEW_DETECTOR = steps.new_detector
LONG = "--names-from test --values-from result"


@pytest.fixture
def small(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in ("run", "fit"):
        monkeypatch.setattr(
            f"standda_jax.cli.{command}.new_detector", lambda x: NEW_DETECTOR(x).set_params(**SMALL)
        )


def write_long(name, seed):
    """Return the line of a weight that is 20 too high."""
    wide = patients(120, seed=seed).assign(site=lambda x: x.index // 8 % 3)
    wide.loc[43, "weight"] += 20
    lines = wide.melt(["patient", "week", "site"], var_name="test", value_name="result")
    lines.assign(unit=lines["test"].map({"weight": "kg"})).to_csv(name, index=False)
    return 960 + 43 + 2


def test_the_advised_flags_run_and_every_output_names_the_cells_own_line(small, capsys):
    line = write_long("long.csv", 0)
    assert main(["run", "long.csv", "--ignore", "site", "--quiet"]) == 0
    flags = re.search("looks like a long table.*add: (.*)", capsys.readouterr().err)[1]
    assert flags == f"--subject patient --time week {LONG}"
    outputs = "--queries q.csv --cells c.csv --output o.csv --site-reports pages --by site"
    assert main(["run", "long.csv", *shlex.split(f"{flags} {outputs}")]) == 0
    assert f"Row 44 (line {line}, patient: P0-005" in capsys.readouterr().out
    for name, column in (("q.csv", "column"), ("c.csv", "column"), ("o.csv", "leading_column")):
        found = pd.read_csv(name).query("row == 44").iloc[0]
        assert (found[column], found["line"]) == ("weight", line)
    assert pd.read_csv("q.csv")["text"][0].startswith("Please check weight (kg) of patient P0-005")
    assert f"Line {line} (patient P0-005" in Path("pages/site-2.html").read_text()
    again = f"{flags} --by site --answered q.csv --queries new.csv"
    assert main(["run", "long.csv", *again.split()]) == 0
    assert pd.read_csv("new.csv").empty


def test_a_saved_detector_knows_its_subject_and_time(small):
    write_long("old.csv", 1)
    line = write_long("new.csv", 2)
    assert main(f"fit old.csv --model m --subject Patient --time week {LONG}".split()) == 0
    assert main(f"test new.csv --model m --queries q.csv {LONG}".split()) == 0
    assert pd.read_csv("q.csv")["line"][0] == line


def test_a_variables_label_stands_beside_its_name_as_text(small, capsys):
    table = patients(120)
    table.loc[43, "weight"] += 20
    pyreadstat.write_sav(table, "visits.sav", column_labels={"weight": "<b>Body</b> weight"})
    assert main(shlex.split("run visits.sav --subject patient --time week --report r.html")) == 0
    assert "weight (<b>Body</b> weight) is" in " ".join(capsys.readouterr().out.split())
    assert "weight (&lt;b&gt;Body&lt;/b&gt; weight)" in Path("r.html").read_text()


@pytest.mark.parametrize("flags", ["--time week", "--names-from test", "--values-from result"])
def test_a_flag_without_its_partner_is_refused(flags, capsys):
    with pytest.raises(SystemExit):
        main(["run", "visits.csv", *flags.split()])
    assert "need" in capsys.readouterr().err


@needs_shared("reported")
@pytest.mark.parametrize(
    ("arguments", "rows"),
    [
        ("redcap-blocks.csv", [177, 276, 397]),
        ("shrinking-children.csv --subject child --time age", [44, 165, 286, 407]),
        ("survey.sav", [78]),
    ],
)
def test_the_reported_files_give_their_rows_with_the_defaults(arguments, rows, capsys):
    name, *flags = arguments.split()
    assert main(["run", str(SHARED / "reported" / name), *flags]) == 0
    clear = capsys.readouterr().out.split("\n\n")[0]
    assert re.match(r"\d rows? stands? out", clear)
    assert sorted(map(int, re.findall(r"- Row (\d+)", clear))) == rows
