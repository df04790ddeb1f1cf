"""Reading users' files: the right numbers, or an error that names the cause."""

import gzip
import io
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import SHARED, needs_shared

from standda_jax.tables import limits
from standda_jax.tables.columns import Columns
from standda_jax.tables.grid import Format
from standda_jax.tables.loading import Roles, load
from standda_jax.tables.table import read_table

CLEAN = "ph,salt µg\n3.5,-20\n0.25,1e3\n"
FRAME = pd.DataFrame({"ph": [3.5, 0.25], "salt µg": [-20.0, 1000.0]}, pd.Index([1, 2], name="row"))
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(content, name="t.csv", **form):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(Path(name), Format(**form))


def read(content, source=None, fitted_on=None, **options):
    form = {name: options.pop(name) for name in Format._fields if name in options}
    first = table(content, **form) if source is None else table(source, "s.csv")
    return load(first, table(content, **form), None, Roles(**options), fitted_on)


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


SHEET = [["Lab results"], [], [None, "ph", "salt µg"], [None, 3.5, -20], [], [None, 0.25, 1000]]
TWINS = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "ph salt_µg\n  3.5   -20\n0.25 1e3\n",
    "decimal commas": GERMAN,
    "quoted decimal commas": 'ph,salt µg\n"3,5",-20\n"0,25",1000',
    "thousands": "ph;salt µg\n3,5;\u221220\n0,25;+1.000,0\n",
    "spaced thousands": "ph;salt µg\n3,5;-20\n0,25;1\u00a0000\n",
    "padding": CLEAN.replace(",", " , "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,\n\n"),
    "quotes": '"ph","salt µg"\n"3.5","-20"\n"0.25","1e3"',
    "title": "Lab results\n\n" + CLEAN,
    "padded titles": "Results, 2024;\nBatch;12\n" + GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "no header": CLEAN.partition("\n")[2],
    "other names": "SALT  µG, Ph\n-20,3.5\n1000,0.25",
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "parquet": FRAME.set_axis([7, 3]).astype("float32").to_parquet(),
    "xlsx": workbook(data=SHEET),
}


@pytest.mark.parametrize("name", TWINS)
def test_other_spellings_give_the_same_table(name):
    target = read(TWINS[name], source=CLEAN).target
    pd.testing.assert_frame_equal(target, FRAME, check_exact=True, check_column_type=False)


def test_every_digit_survives():
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(size=(12_000, 2)) * 1e3, columns=["a", "b"]
    )
    for content in (frame.to_csv(index=False), frame.to_parquet()):
        np.testing.assert_array_equal(read(content).target, frame)


@pytest.mark.parametrize(
    ("content", "message", "cure", "expected"),
    [
        ("a;b\n1,234;5\n", "'1,234' may have.*--decimal", {"decimal": ","}, [[1.234, 5]]),
        ("a;b\n1.234;5\n", "'1.234' may have.*--decimal", {"decimal": ","}, [[1234, 5]]),
        ("a;b\n1,5;1.234\n", "'1.234' may have", {"decimal": ","}, [[1.5, 1234]]),
        ("400,410\n0.5,0.7\n", "line 1 may be a header.*--header", {"header": 1}, [[0.5, 0.7]]),
        ("1,2\n0.5,0.7\n", "--header none", {"header": "none"}, [[1, 2], [0.5, 0.7]]),
        ("lab,june\na,b\n5,1\n", "line 1 or 2.*--header", {"header": 2}, [[5, 1]]),
        ("x\n1,5\n2,5\n", "--delimiter", {"delimiter": ";"}, [[1.5], [2.5]]),
        (",a\nx,5\ny,3\n", "column 1 has no name.*--id 1", {"ids": ["1"]}, [[5], [3]]),
        ("day,b\n2024-01-02,1\n", "line 2.*--ignore 'day'", {"ignore": ["Day"]}, [[1]]),
        ("ť,b\n4,2\n".encode("cp1250"), "--encoding", {"encoding": "cp1250"}, [[4, 2]]),
        (workbook(a=SHEET, b=[["x"], [4]]), "'a', 'b'.*--sheet", {"sheet": "b"}, [[4]]),
        *(
            (
                f"a,b\n5,2\n\n3,{gap}\n",
                "line 4, column 'b'.*--missing",
                {"missing": "drop"},
                [[5, 2]],
            )
            for gap in ("", "?", "NA")
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubtful_file_is_refused_with_the_flag_that_settles_it(content, message, cure, expected):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **cure).target.to_numpy().tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
        ("a,a\n1,2\n", "more than one column called 'a'"),
        ("a,b\n0,1,2\n1,3,4\n", "line 2 has 3 cells"),
        ("a,b\n5,1\n2\n", "line 3 has 1 cell"),
        ("a,b\nmg,ml\n5,1\n2,1\n", "line 1 or 2"),
        ("1.x,2,3\n5,1,2\n3,1,2\n", "line 1 may be"),
        ('a,b\n1,"x\n2,y\n', "line 2: a quote is never closed"),
        ("a,b\n1,inf\n", "'inf' is not a number"),
        ("a,b\n1,1e999\n", "too large"),
        ("a,b\n1,True\n", "'True' is not a number"),
        ("a;b\n1,5;1\n2.5;1\n3,5;1\n", "line 3.*'2.5' has another decimal mark"),
        (workbook(a=[["a", "day"], [1, date(2024, 1, 2)]]), "column 'day'.*not a number"),
        (pd.DataFrame({"wait": [timedelta(1)]}).to_parquet(), "row 1, column 'wait'"),
        (FRAME.to_parquet()[:-9], "damaged"),
        (workbook(data=SHEET)[:-99], "damaged"),
        (gzip.compress(CLEAN.encode())[:-9], "incomplete gzip"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (b"1,2\n\x00\x01" + b"x" * 20, "not a table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_file_is_refused_with_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("a\n20240102\n20231130\n", "'a' looks like dates"),
        ("a\n007\n120\n", "'a' looks like codes"),
        ("a\n4\n5\n6\n", "'a' only counts the rows"),
        (workbook(s=[["x1", "x2"], [1, "12"], [5, 3]]), "stores 'x2' as text"),
        (pd.DataFrame({"a": [1], "b": ["12"]}).to_parquet(), "stores 'b' as text"),
        ("a,b\n4,1\n1,2\n2,0\n7,3\n", "line 5 looks like a summary"),
        (TWINS["cp1252"], "Windows-1252"),
        (TWINS["title"], "line 3 is the header"),
        (TWINS["no header"], "no header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_guess_is_never_silent(content, warning):
    (said,) = read(content).warnings
    assert warning in said


def test_a_header_may_look_like_a_missing_value_and_a_first_row_may_hold_them():
    assert read("Na,K\n?,?\n1,2\n", missing="drop").target.to_dict() == {"Na": {2: 1}, "K": {2: 2}}


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ("a,b\n1,2\n", "a,c\n1,2\n", "t.csv has no column 'b', which s.csv has"),
        ("a\n1\n", "a,c\n1,2\n", "s.csv has no column 'c'.*--ignore 'c'"),
        ("t,T\n1,2\n", "T,x\n1,2\n", "no column 't'"),
        ("a,b\n1,2\n", "5,2,1\n", "no header, and 3 columns"),
        ("0.5,0.6\n1,2\n", "0.5,0.6\n3,4\n", "same line of numbers"),
    ],
)
def test_files_with_different_columns_are_refused(source, target, message):
    with pytest.raises(ValueError, match=message):
        read(target, source)


def test_a_flag_that_names_no_column_is_an_error():
    with pytest.raises(ValueError, match="--ignore names 'sugar', but there is no such column"):
        read(CLEAN, ignore=["sugar"])


def test_a_models_columns_are_found_by_name_or_else_by_position():
    named, unnamed = Columns(("salt µg", "pH"), True), Columns((0, 1), False)
    assert read(CLEAN, fitted_on=named).target["pH"].tolist() == [3.5, 0.25]
    assert read(TWINS["no header"], fitted_on=unnamed).target[1].tolist() == [-20, 1000]
    with pytest.raises(ValueError, match="no column 'pH', which the model was fitted on"):
        read(CLEAN.replace("ph", "acid"), fitted_on=named)


def test_one_file_is_split_by_a_column():
    content = "id,site,x\np,Oslo,4\nq,Rome,2\nr,,7\ns,oslo,?\nt,Bern,1\n"
    roles = Roles(ids=["id"], split_by="site", target_values=["oslo"], missing="drop")
    loaded = load(table(content), None, None, roles)
    assert loaded.source["x"].to_dict() == {2: 2, 5: 1}
    assert loaded.target["x"].to_dict() == {(1, "p"): 4}
    assert loaded.target_labels.tolist() == [(1, "p"), (4, "s")]
    with pytest.raises(ValueError, match="line 4, column 'site': the value is missing"):
        load(table(content), None, None, roles._replace(missing="error"))
    with pytest.raises(ValueError, match=r"--target-value\. It has: 'Oslo', 'Rome'"):
        load(table(content), None, None, roles._replace(target_values=["Paris"]))


LONG = pd.DataFrame({"a": np.arange(3000) * 1.5, "b": 0.5})
LARGE = {
    "csv": LONG.to_csv(index=False),
    "gzip": gzip.compress(LONG.to_csv(index=False).encode()),
    "parquet": LONG.to_parquet(compression="zstd"),
    "xlsx": workbook(s=LONG.to_numpy().tolist()),
}


@pytest.mark.parametrize("kind", LARGE)
@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("BYTES", 20_000, "MB"),
        ("ROWS", 99, "rows"),
        ("COLUMNS", 1, "columns"),
        ("CELLS", 99, "cells"),
    ],
)
def test_a_file_past_a_limit_is_refused(monkeypatch, kind, limit, value, message):
    monkeypatch.setattr(limits, f"MAX_{limit}", value)
    with pytest.raises(ValueError, match=rf"limit of [\d.]+ {message}"):
        table(LARGE[kind])


@needs_shared("datasets")
def test_the_public_data_sets_are_read_as_they_are():
    paths = [path for path in (SHARED / "datasets").glob("*/*") if path.suffix != ".npz"]
    assert len(paths) == 8
    for path in paths:
        options = {"header": None} if path.suffix == ".data" else {}
        sep = ";" if "wine" in path.name else ","
        expected = pd.read_csv(path, sep=sep, na_values="?", **options)
        found = read_table(path, Format())
        actual = found.numbers(found.names, np.ones(len(found.cells), dtype=bool))
        np.testing.assert_allclose(actual, expected, rtol=1e-15)
