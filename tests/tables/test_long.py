"""Long tables, and tables that look long or like repeated visits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from people import NAMES, patients, people

from standda_jax.tables.columns import Columns
from standda_jax.tables.formats.grid import Format
from standda_jax.tables.loading import load
from standda_jax.tables.roles import Roles
from standda_jax.tables.table import read_table

LONG = {"subject": "id", "time": "day", "names_from": ["test"], "values_from": "value"}
LINES = """id,day,test,point,value,unit,remark
a,1,weight,,70.5,kg,
a,1,SBP,1.0,120,mmHg,"two
lines"
a,1,sbp,2,118,mmHg,
b,1,weight,NA,80,kg,
a,8,weight,,71,KG,
b,1,SBP,1,,mmHg,not done
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(content, name="t.csv"):
    Path(name).write_text(content if isinstance(content, str) else content.to_csv(index=False))
    return read_table(Path(name), Format())


def read(content, source=None, fitted_on=None, **roles):
    source = source and table(source, "s.csv")
    return load(source, table(content), None, Roles(missing="test", **roles), fitted_on)


def melted(wide, **names):
    return wide.melt(["patient", "week"], **names).sort_values(["patient", "week"], kind="stable")


def test_each_subject_and_time_gets_a_row_and_each_cell_keeps_its_line():
    loaded = read(LINES, **LONG | {"names_from": ["test", "point"]})
    assert loaded.target.columns.tolist() == ["weight", "SBP_1", "sbp_2", "id", "day"]
    expected = [[70.5, 120, 118], [80, np.nan, np.nan], [71, np.nan, np.nan]]
    np.testing.assert_array_equal(loaded.target.iloc[:, :3], expected)
    assert loaded.target.index.tolist() == [(1, "a", "1"), (2, "b", "1"), (3, "a", "8")]
    assert loaded.cell_lines.tolist() == [[2, 3, 4], [5, 0, 0], [6, 0, 0]]
    assert loaded.descriptions == {"weight": "kg", "SBP_1": "mmHg", "sbp_2": "mmHg"}
    assert loaded.warnings == []


@pytest.mark.parametrize("ending", ["csv", "parquet", "xlsx"])
def test_a_melted_table_reads_as_its_wide_twin(ending):
    wide = patients(12)
    writer = {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel"}[ending]
    getattr(melted(wide), writer)(f"t.{ending}", index=False)
    roles = Roles(subject="patient", time="week", names_from=["variable"], values_from="value")
    loaded = load(None, read_table(Path(f"t.{ending}"), Format()), None, roles)
    np.testing.assert_array_equal(loaded.target[NAMES], wide[NAMES])
    assert loaded.cell_lines[1].tolist() == [x + (ending != "parquet") for x in (5, 6, 7, 8)]
    assert loaded.warnings == []


def test_a_line_that_repeats_a_key_is_named_and_gets_its_own_row():
    loaded = read(LINES, **LONG)
    assert loaded.target["SBP"].dropna().tolist() == [120, 118]
    assert "1 line repeats the 'id', 'day', 'test' of an earlier one: line 5" in loaded.cautions[0]


def test_an_identifier_can_make_the_rows():
    loaded = read(LINES, ids=["id", "day"], names_from=["test", "point"], values_from="value")
    assert loaded.target["weight"].tolist() == [70.5, 80, 71]


def test_a_test_with_two_units_is_named():
    (text,) = read(LINES.replace("80,kg", "176,lb"), **LONG | {"ids": ["point"]}).cautions
    assert "'weight' differ in their unit: 'kg' on 2, from line 2; 'lb' on 1, from line 6" in text
    assert "--names-from unit" in text


def test_flags_name_the_tests_and_may_name_the_files_own_columns():
    options = {"ignore": ["remark", "SBP"], "missing_values": ["value=80"]}
    assert read(LINES, **LONG | options).target["weight"].dropna().tolist() == [70.5, 71]


def test_a_test_that_one_file_lacks_is_missing_there():
    weights = "".join(x for x in LINES.splitlines(True) if "weight" in x or "value" in x)
    assert read(weights, LINES, **LONG).target["SBP"].isna().all()
    model = Columns(("SBP", "weight"), True, subject="id", time="day")
    assert read(weights, None, model, **LONG).target["SBP"].isna().all()


@pytest.mark.parametrize(
    ("content", "roles", "text"),
    [
        (LINES.replace(",71,", ",7l,"), {}, "line 7, test 'weight': '7l' is not a number"),
        (LINES, {"values_from": "result"}, "--values-from names 'result'"),
        (LINES, {"subject": None, "time": None}, "needs --subject and --time, or --id"),
        (
            "id,day,test,value\n" + "".join(f"a,1,t{x},1\n" for x in range(4097)),
            {},
            "4,096 columns",
        ),
    ],
    ids=["text", "no column", "no key", "too wide"],
)
def test_what_is_wrong_with_a_long_table_is_named(content, roles, text):
    with pytest.raises(ValueError, match=text):
        read(content, **LONG | roles)


def test_a_value_without_a_test_is_not_dropped_in_silence():
    cautions = read(LINES.replace("a,8,weight", "a,8,"), **LONG).cautions
    assert "left out values without a test's name: line 7" in cautions[0]


@pytest.mark.parametrize("names", [("variable", "value"), ("Messung", "Zahl")])
def test_a_long_table_is_told_with_its_flags(names):
    likely = read(melted(patients(12), var_name=names[0], value_name=names[1])).likely_roles
    assert list(likely.items()) == [
        *zip(
            ("subject", "time", "names-from", "values-from"),
            ("patient", "week", *names),
            strict=True,
        )
    ]


@pytest.mark.parametrize("name", ["patient", "child"])
def test_repeated_visits_are_told_with_their_flags(name):
    visits = patients(40).rename(columns={"patient": name}).drop(columns="age")
    visits[NAMES[1:]] *= 1 + visits[["week"]].to_numpy() / 20
    assert read(visits).likely_roles == {"subject": name, "time": "week"}
    assert read(visits, subject=name).likely_roles == {}


def test_sites_and_kinds_are_neither_subjects_nor_tests():
    rows, rng = people(300), np.random.default_rng(0)
    rows["site"], rows["kind"] = [f"S{x}" for x in rng.integers(20, size=300)], list("abc") * 100
    rows["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(999, size=300), "D")
    rows["weight"] += 40 * (rows["kind"] == "a")
    assert read(rows).likely_roles == {}


def test_a_first_line_whose_result_is_a_word_is_no_header():
    Path("t.csv").write_text(LINES.replace("remark\n", "remark\na,first,urine,,negative,,\n"))
    assert len(read_table(Path("t.csv"), Format(known_name="Value")).cells) == 7


def test_a_count_that_grows_from_visit_to_visit_is_no_serial_number():
    visits = patients(5, visits=30)
    visits["calories"] = visits["calories"].round().groupby(visits["patient"]).cumsum()
    assert any("serial number" in text for text in read(visits).cautions)
    assert read(visits, subject="patient", time="week").cautions == []
