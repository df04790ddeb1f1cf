"""The files of SAS, Stata, SPSS and REDCap, and binary files of other kinds."""

import datetime
import gzip
import pickle
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from people import NAMES, people

from standda_jax.tables.formats import limits
from standda_jax.tables.formats.grid import Format
from standda_jax.tables.formats.statistical_dates import as_dates
from standda_jax.tables.loading import load
from standda_jax.tables.roles import Roles
from standda_jax.tables.table import read_table

PATH = Path("table.bin")
WRITERS = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport}
# `people(30)`, which ReadStat's command has converted, since pyreadstat cannot write such a file.
SAS7BDAT = Path(__file__).with_name("people.sas7bdat.gz")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path=PATH, **roles):
    return load(None, read_table(path, Format()), None, Roles(missing="test", **roles))


@pytest.mark.parametrize("kind", WRITERS)
def test_numbers_dates_and_labels_are_read_whatever_the_files_name(kind):
    rows = people(30)
    rows.loc[3, "weight"], rows.loc[4:5, "pulse"] = np.nan, [0.0, 16.0**-65 * (kind != "xpt")]
    days = [datetime.date(2024, 1, 1) + datetime.timedelta(x) for x in range(30)]
    WRITERS[kind](
        rows.assign(seen=days), PATH, column_labels={"weight": "Body  weight", "age": "Age"}
    )
    loaded = read()
    rows.loc[5, "pulse"] = 0.0
    np.testing.assert_allclose(loaded.target, rows, rtol=1e-15)
    assert loaded.target.index[1] == (2, "2024-01-02")
    assert loaded.descriptions == {"weight": "Body weight"}
    assert loaded.cautions == []


def test_a_sas_data_set_is_read():
    np.testing.assert_array_equal(read(SAS7BDAT).target, people(30))


def test_declared_and_special_missing_values_are_missing():
    rows = pd.DataFrame({"a": [1.5, 98, 99, 2.5], "b": [8.0, 1, 2, 3]})
    pyreadstat.write_sav(rows, PATH, missing_ranges={"a": [{"lo": 90, "hi": 99}], "b": [8.0]})
    assert read().target.isna().to_numpy().tolist() == [[0, 1], [1, 0], [1, 0], [0, 0]]
    pyreadstat.write_dta(
        rows.assign(a=[1.5, "r", "r", 2.5]), PATH, missing_user_values={"a": ["r"]}
    )
    assert read().target["a"].isna().tolist() == [0, 1, 1, 0]
    pyreadstat.write_xport(rows.assign(a=[1.5, np.nan, np.nan, 2.5]), PATH)
    PATH.write_bytes(PATH.read_bytes().replace(b"." + bytes(7), b"R" + bytes(7), 1))
    assert read().target["a"].isna().tolist() == [0, 1, 1, 0]


def test_a_column_whose_values_all_have_labels_is_a_category():
    rows = people(30).assign(arm=[1.0, 2] * 15, visit=[0.0, 4, 12] * 10, id=np.arange(30.0) // 3)
    labels = {"arm": {1: "10", 2: "20"}, "visit": {0: "first", 4: "then", 12: "last"}}
    pyreadstat.write_sav(rows, PATH, variable_value_labels=labels | {"age": {90: "90 or more"}})
    table = read_table(PATH, Format())

    def loaded(**roles):
        return load(None, pickle.loads(pickle.dumps(table)), None, Roles(**roles))

    plain = loaded(ids=["id"])
    assert plain.target.columns.tolist() == NAMES
    assert "values all have labels, as categories do: 'arm', 'visit'" in plain.notes[0]
    visits = loaded(subject="id", time="visit", context=["arm"]).target
    assert visits[["arm", "visit"]][:3].to_numpy().tolist() == [["10", 0], ["20", 4], ["10", 12]]
    assert visits.index[1] == (2, "0", "then")
    assert loaded(columns=["age,arm"]).target["arm"].tolist() == rows["arm"].tolist()
    for value in ("12", "last"):
        split = load(
            pickle.loads(pickle.dumps(table)),
            None,
            None,
            Roles(split_by="visit", target_values=[value]),
        )
        assert len(split.target) == 10


@pytest.mark.parametrize(
    ("program", "form", "number", "expected"),
    [
        ("SAS", "MONYY7", 21915, "2020-01-01"),
        ("SAS", "E8601DT19.", 86_400 + 61, "1960-01-02T00:01:01"),
        ("SAS", "TIME5.", 3660, "01:01:00"),
        ("SAS", "DATE9", 1e30, "(no date)"),
        ("SAS", "BEST12", 1, None),
        ("SPSS", "MOYR8", 86_400, "1582-10-15"),
        ("SPSS", "F8.2", 1, None),
        ("Stata", "%tdDD/NN/CCYY", -1, "1959-12-31"),
        ("Stata", "%tq", 241, "2020-04-01"),
        ("Stata", "%tcHH:MM", 60_000, "00:01:00"),
        ("Stata", "%10.0g", 1, None),
    ],
)
def test_a_format_says_whether_a_number_is_a_date(program, form, number, expected):
    found = as_dates(np.array([number, np.nan]), program, form)
    assert (found is None and expected is None) or found.tolist() == [expected, ""]


@pytest.mark.parametrize("kind", [*WRITERS, "sas7bdat"])
def test_a_file_that_is_cut_short_gets_a_clear_error(kind):
    WRITERS.get(kind, pyreadstat.write_sav)(people(30), PATH)
    data = PATH.read_bytes() if kind in WRITERS else gzip.decompress(SAS7BDAT.read_bytes())
    PATH.write_bytes(data[:-400])
    with pytest.raises(ValueError, match=r"table.bin is damaged, or is no S"):
        read()


def test_a_crash_of_the_reader_does_too(monkeypatch):
    pyreadstat.write_sav(people(30), PATH)
    run = subprocess.run
    crash = ["-c", "import os; os.abort()"]
    monkeypatch.setattr(subprocess, "run", lambda x, **options: run([x[0], *crash], **options))
    with pytest.raises(ValueError, match="is damaged, or is no SPSS file: the reader has crashed"):
        read()


@pytest.mark.parametrize("kind", ["sav", "xpt"])
def test_the_limits_hold(kind, monkeypatch):
    WRITERS[kind](people(30), PATH)
    monkeypatch.setattr(limits, "MAX_ROWS", 29)
    with pytest.raises(ValueError, match="more than the limit of 29 rows"):
        read()


def test_a_transport_file_with_two_tables_is_refused_and_an_old_encoding_is_guessed():
    pyreadstat.write_xport(people(30).assign(town="Malmo"), PATH)
    data = PATH.read_bytes()
    PATH.write_bytes(data.replace(b"Malmo", b"Malm\xf6"))
    loaded = read(ids=["town"])
    assert (loaded.target.index[0][1], "Windows-1252" in loaded.cautions[0]) == ("Malmö", True)
    PATH.write_bytes(data + data[240:])
    with pytest.raises(ValueError, match="holds several tables"):
        read()


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (gzip.compress(b"RDX3\nX\n\0\0\0\3" + bytes(99)), r"an R data file.*load\(\).*write.csv"),
        (gzip.compress(b"X\n\0\0\0\3" + bytes(99)), r"an R object.*readRDS\(\)"),
        (b"MATLAB 5.0 MAT-file" + bytes(200), "a MATLAB file.*writetable"),
        (pickle.dumps(people(3)), "a Python pickle"),
        (np.random.default_rng(0).bytes(3000), "a binary file of an unknown kind.*export"),
        (np.arange(500).tobytes(), "a binary file of an unknown kind.*export"),
    ],
    ids=["rda", "rds", "mat", "pickle", "random", "integers"],
)
def test_other_binary_files_are_named_with_a_way_out(data, text):
    PATH.write_bytes(data)
    with pytest.raises(ValueError, match=text):
        read()


@pytest.mark.parametrize(
    "names",
    [
        ["study_no", "redcap_event_name", "redcap_repeat_instance", "a_complete", "b_complete"],
        ["Record ID", "Event Name", "Repeat Instance", "Complete?", "Complete?"],
    ],
)
def test_redcaps_bookkeeping_is_left_out_with_a_note(names):
    rows = np.arange(30)
    own = pd.DataFrame([rows // 3, ["baseline_arm_1"] * 30, rows % 3, rows % 3, rows % 2], names).T
    pd.concat([own, people(30)], axis=1).to_csv(PATH, index=False)
    loaded = read()
    assert loaded.target.columns.tolist() == NAMES
    assert loaded.target.index.names == ["row", *names[:3]]
    assert f"REDCap's bookkeeping columns: {names[0]!r}, {names[1]!r}" in loaded.notes[0]


def test_a_measurement_that_is_called_complete_stays():
    people(30).assign(tasks_complete=np.arange(30) % 3).to_csv(PATH, index=False)
    assert "tasks_complete" in read().target


def test_an_ordered_category_of_a_parquet_file_keeps_its_order():
    visits = pd.Categorical(["then", "first", None] * 10, ["first", "then"], ordered=True)
    people(30).assign(id="a", visit=visits).to_parquet(PATH)
    assert read(subject="id", time="visit").target["visit"].cat.codes.tolist()[:3] == [1, 0, -1]
