"""Reading users' files: the right numbers, or an error that names the cause."""

import bz2
import gzip
import io
import itertools
import lzma
import shlex
import zipfile
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import odf.number
import odf.style
import odf.table
import openpyxl
import pandas as pd
import pyarrow
import pytest
import xlwt
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from odf.opendocument import OpenDocumentSpreadsheet
from support import SHARED, needs_shared

from standda_jax.screening.screen import screen_training
from standda_jax.tables.categories import as_categories, category_keys
from standda_jax.tables.columns import Columns, Rows
from standda_jax.tables.formats import limits
from standda_jax.tables.formats.grid import Format
from standda_jax.tables.loading import load
from standda_jax.tables.roles import Roles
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


def archive(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as zipped:
        for name, content in files.items():
            zipped.writestr(name, content)
    return data.getvalue()


def ods(frame):
    frame.to_excel(data := io.BytesIO(), engine="odf", index=False)
    return data.getvalue()


def xls(rows):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for number, row in enumerate(rows):
        for position, cell in enumerate(row):
            sheet.write(number, position, cell)
    book.save(data := io.BytesIO())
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
    "xls": xls(SHEET),
    "ods": ods(FRAME),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstandard": pyarrow.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": archive({"x/t.csv": CLEAN, "__MACOSX/x/._t.csv": "?", "x/.DS_Store": "?"}),
    "units": CLEAN.replace("g\n", "g\n-,mg/L\n"),
    "units in brackets": CLEAN.replace("g\n", "g\n[1],[g]\n"),
    "no units": CLEAN.replace("g\n", "g\n-,-\n"),
    "wide digits": CLEAN.replace("0.25", "\uff10\uff0e\uff12\uff15"),
    "a sheet of notes": workbook(notes=[["Read me"]], data=SHEET),
    "notes": CLEAN + "\nSource: the lab, in June\n* estimated\n",
    "repeated header": CLEAN.replace("0.25", "ph,salt µg\n0.25"),
    "currency": 'ph,salt µg\n3.5%,($20)\n0.25 %,"$1,000.00"\n',
    "units on numbers": "ph;salt µg\n3,5 €;-20 mg/L\n0,25 €;1000 mg/L\n",
    "comment as header": "# made by hand\n# " + CLEAN,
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
        (",a\n0.5,5\n0.7,3\n", "column 1 has no name.*--ignore '1'", {"ids": ["1"]}, [[5], [3]]),
        ("day,b\nx,1\n7,2\n", "line 2.*--ignore 'day'", {"ignore": ["Day"]}, [[1], [2]]),
        (
            "a,b\n1,n.d.\n7,2\n5,3\n",
            "--missing-value n.d. --missing drop",
            {"missing_values": ["N.D."], "missing": "drop"},
            [[7, 2], [5, 3]],
        ),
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
        ("1.x,2,3\n5,1,2\n3,1,2\n", "line 1 may be"),
        ('a,b\n1,"x\n2,y\n', "line 2: a quote is never closed"),
        ("a,b\n1,inf\n2,3\n", "'inf' is not a number"),
        ("a,b\n1,1e999\n", "too large"),
        ("a,b\n1,5 g\n2,6 g\n3,7 kg\n", "differ in their unit: 'g', 'kg'"),
        ('{"a": [1, 2]}', "is JSON"),
        ('{"a": 1}\n{"a": 2}\n'.encode("utf-16"), "is JSON"),
        ("<html><table><tr><td>1", "is an HTML page"),
        (workbook(s=[["a", "b"], [1, "=A2*2"], [5, "=A3*2"]]), "'b': a formula has no stored"),
        (archive({"a.csv": CLEAN, "b.csv": CLEAN}), "several files: 'a.csv', 'b.csv'"),
        ("a;b\n1,5;1\n2.5;1\n3,5;1\n", "line 3.*'2.5' has another decimal mark"),
        (pd.DataFrame({"day": [date(2024, 1, 5)]}).to_parquet(), "no columns of numbers"),
        (FRAME.to_parquet()[:-9], "damaged"),
        (workbook(data=SHEET)[:-99], "damaged"),
        (gzip.compress(CLEAN.encode())[:-9], "no whole gzip"),
        (b"\xd0\xcf\x11\xe0", "no xls or ods"),
        (b"1,2\n\x00\x01" + b"x" * 20, "binary file of an unknown kind"),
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
        (
            workbook(a=[["a", "day"], [1, date(2024, 1, 2)], [5, date(2024, 1, 2)]]),
            "numbers: 'day'",
        ),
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
    with pytest.raises(ValueError, match="line 5, column 'x': the value is missing"):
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
    with pytest.raises(ValueError, match=rf"limit of [\d.,]+ {message}"):
        table(LARGE[kind])


@needs_shared("datasets")
def test_the_public_data_sets_are_read_as_they_are():
    paths = [path for path in (SHARED / "datasets").glob("*/*") if path.suffix != ".npz"]
    paths = [path for path in paths if path.parent.name != "mixed"]
    assert len(paths) == 8
    for path in paths:
        options = {"header": None} if path.suffix == ".data" else {}
        sep = ";" if "wine" in path.name else ","
        expected = pd.read_csv(path, sep=sep, na_values="?", **options)
        found = read_table(path, Format())
        found.read_numbers()
        actual = np.stack([reading.values for reading in found.readings.values()], axis=1)
        np.testing.assert_allclose(actual, expected, rtol=1e-15)


def test_a_table_of_exactly_the_limit_is_read(monkeypatch):
    for limit, value in (("ROWS", 3000), ("CELLS", 6000)):
        monkeypatch.setattr(limits, f"MAX_{limit}", value)
    for content in LARGE.values():
        assert len(table(content).cells) == 3000
    with pytest.raises(ValueError, match="limit of 3,000 rows"):
        table(LARGE["csv"] + "1,1\n")


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_one_row_past_the_limit_is_refused_unread_and_other_lines_do_not_count(monkeypatch, ending):
    monkeypatch.setattr(limits, "MAX_CELLS", 6000)
    header, *rows = LARGE["csv"].splitlines()
    for lines in (
        ["Readings of 2024", header, *rows],
        [header, *rows[:900], "", *rows[900:]],
        [header, *rows, "Source: the lab"],
    ):
        assert len(table(ending.join(lines) + ending).cells) == 3000
    monkeypatch.delattr("standda_jax.tables.formats.delimited.grid_of")
    for end in ("", ending):
        with pytest.raises(ValueError, match="limit of 6,000 cells"):
            table(ending.join([header, *rows, "1,1"]) + end)


MEASURED = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (40, 4)).round(2), columns=[*"abcd"])
NAMED = MEASURED.set_axis(
    pd.Index(
        [f"Total {x} mean" for x in range(20)] + [f"W{x}" for x in range(19)] + ["Max"], name="who"
    )
)
SUBTOTALS = pd.concat(
    [
        MEASURED[:9],
        MEASURED[:9].agg(["sum"]),
        MEASURED[9:],
        MEASURED[9:].agg(["sum"]),
        MEASURED.agg(["sum"]),
    ]
)
EXTRAS = {
    "ordinary names": (NAMED.to_csv(), "who"),
    "all that describe gives": (
        pd.concat([NAMED, NAMED.describe()]).to_csv(index_label="who"),
        "who",
    ),
    "rounded summaries": (
        pd.concat([NAMED, NAMED.agg(["mean", "std"]).round(1)]).to_csv(index_label="who"),
        "who",
    ),
    "a mean without a label": (
        pd.concat([MEASURED, MEASURED.agg(["mean"]).round(2)]).to_csv(index=False),
        None,
    ),
    "a label among the numbers": (
        MEASURED.to_csv(index=False)
        + "Summe,"
        + MEASURED.agg(["sum"]).to_csv(columns=[*"bcd"], header=False, index=False),
        None,
    ),
    "subtotals without labels": (SUBTOTALS.to_csv(index=False), None),
    "labelled subtotals": (
        SUBTOTALS.set_axis(
            [*NAMED.index[:9], "Subtotal", *NAMED.index[9:], "Subtotal", "Total"]
        ).to_csv(index_label="who"),
        "who",
    ),
    "words": (
        MEASURED.assign(site="north", ok="yes", day="2024-01-02", empty="").to_csv(index=False),
        None,
    ),
    "seconds": (MEASURED.assign(t=1_700_000_000 + 60 * np.arange(40)).to_csv(index=False), "t"),
    "days": (MEASURED.assign(Date=45_000.5).to_csv(index=False), None),
    "a shuffled index": (MEASURED.set_axis(np.arange(40)[::-1]).to_csv(), "column 1"),
    "a named index": (
        MEASURED.set_axis(pd.Index(np.arange(40) * 7, name="well")).to_parquet(),
        "well",
    ),
    "numbers as names": (
        MEASURED.assign(sample_id=np.arange(40) * 7).to_csv(index=False),
        "sample_id",
    ),
    "R's row names": (NAMED.to_csv(sep=" ", index_label=False, quoting=2), "column 1"),
    "binary data": (MEASURED.assign(blob=b"\xff", parts=[[1]] * 40).to_parquet(), None),
}


@pytest.mark.parametrize(("content", "identifier"), EXTRAS.values(), ids=EXTRAS)
def test_what_is_no_data_is_left_out_with_a_note(content, identifier):
    loaded = read(content, source=MEASURED.to_csv(index=False))
    np.testing.assert_array_equal(loaded.target, MEASURED)
    assert loaded.target.index.names[1:] == [identifier] * bool(identifier)
    assert any("left out" in warning.lower() for warning in loaded.warnings)


@pytest.mark.parametrize("levels", [2, 5, 30])
def test_rows_of_few_values_are_not_taken_for_summaries(levels):
    rng = np.random.default_rng(0)
    for columns in [1, 2, 3, 6, 12] * 6:
        frame = pd.DataFrame(rng.integers(levels, size=(rng.integers(8, 60), columns)))
        frame = frame.add_prefix("q").assign(grade=rng.choice(["Good", "Average", "N"], len(frame)))
        assert len(read(frame.to_csv(index=False)).target) == len(frame)


def test_truths_are_numbers_and_typed_cells_have_no_decimal_mark():
    assert read("a,b\nTRUE,2\nfalse,5\n").target["a"].tolist() == [1, 0]
    mixed = workbook(s=[["a"], [7.269], ["1,5"], [3.411]])
    assert read(mixed, decimal=",").target["a"].tolist() == [7.269, 1.5, 3.411]


def test_a_hidden_sheet_is_read_only_by_name():
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=SHEET, lookup=[["x"], [4]])))
    book["lookup"].sheet_state = "hidden"
    book.save(data := io.BytesIO())
    assert read(data.getvalue()).target.shape == (2, 2)
    assert read(data.getvalue(), sheet="lookup").target.shape == (1, 1)


def test_columns_picks_and_orders_what_is_tested():
    loaded = read("a,b,c,time\n1,x,3,1700000000\n4,5,6,1700000009\n", columns=["time,C", "a"])
    assert (loaded.target.columns.tolist(), loaded.left_out) == (["time", "c", "a"], ["b"])


def test_one_error_names_every_problem_and_its_flags_get_past_them():
    source = "a,b,c,d,cabin\n1,2,3,,C8\n4,low,6,,12\n7,8,,,B1\n2,3,1,5,D4\n6,1,1,,E\n"
    target = "a,b,c,d,cabin,e\n1,2,n.d.,4,A,1\n5,6,7,8,B,2\n3,2,9,8,C,7\n"
    with pytest.raises(ValueError, match="problems in the files") as caught:
        read(target, source)
    *problems, cure = str(caught.value).splitlines()
    for cause in ("'low'", "'n.d.'", "'cabin'", "no column 'e'", "value is missing"):
        assert any(cause in problem for problem in problems)
    words = shlex.split(cure.partition("add: ")[2])
    given = {flag: [x for f, x in itertools.pairwise(words) if f == flag] for flag in words[::2]}
    loaded = read(
        target,
        source,
        ignore=given["--ignore"],
        missing_values=given["--missing-value"],
        missing=given["--missing"][0],
    )
    assert loaded.target.to_numpy().tolist() == [[5, 6, 7], [3, 2, 9]]


@settings(max_examples=100, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(st.data())
def test_a_random_table_in_a_random_dialect_reads_back(data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    rng = np.random.default_rng(data.draw(st.integers(0, 999)))
    rows, width = rng.integers(6, 30), rng.integers(2, 6)
    values = rng.normal(size=(rows, width)) * 10.0 ** rng.integers(0, 5, width)
    names = rng.permutation(["ph", "Größe", "a, b", 'say "x"', "T (°C)", "x_1"])[:width]
    frame = pd.DataFrame(values.round(pick(0, 1, 2, 4)), columns=names)
    written = frame.map(repr).map(lambda x: x.removesuffix(".0"))
    delimiter = pick(*",;\t|")
    mark = pick(*".,")
    written = written.map(lambda x: x.replace(".", mark))
    written[names[0]] = written[names[0]].map(pick("{}", "{}%", "{} kg", "€{}", " {} ").format)
    if pick(False, True):
        written.insert(pick(0, 1), "name", [f"no. {row} x" for row in range(rows)])
    end = pick("\n", "\r\n")
    text = written.to_csv(sep=delimiter, index=False, quoting=pick(0, 1), lineterminator=end)
    text = pick("", f"Results of June{end}{end}") + text + pick("", end, f"{end}* see the log{end}")
    content = text.encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    found = read(pick(bytes, gzip.compress, bz2.compress)(content)).target
    assert found.columns.tolist() == names.tolist()
    np.testing.assert_array_equal(found, frame)


@needs_shared("inputs")
def test_each_shared_form_gives_the_clean_table_or_names_its_cause():
    causes = {"unsaved-formulas": "formula", "below-the-limit": "n\\.d\\.", "records": "JSON"}
    causes |= {"web-export": "HTML"}
    folder = SHARED / "inputs"
    source, clean = (folder / "source.csv").read_bytes(), pd.read_csv(folder / "clean.csv")
    for path in set(folder.iterdir()) - {folder / x for x in ("README.md", "source.csv", "faults")}:
        if path.stem in causes:
            with pytest.raises(ValueError, match=f"(?s){causes[path.stem]}"):
                read(path.read_bytes(), source)
            continue
        loaded = read(path.read_bytes(), source, decimal="," if "typed" in path.stem else None)
        if path.stem == "missing-as-a-number":
            found = screen_training(Rows.of(loaded.target.to_numpy()))
            assert set(found["value"][found["reason"] == "code"]) == {-999}
        else:
            np.testing.assert_allclose(loaded.target, clean, rtol=1e-15, err_msg=path.name)


@pytest.mark.parametrize("names", [True, False])
@pytest.mark.parametrize("place", [-1, -3, 20])
@pytest.mark.parametrize("value", [0.0, 1.0, 5.0, 9999.0])
def test_a_row_of_one_value_is_no_summary(value, place, names):
    rows = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (300, 5)).round(1)).add_prefix("c")
    rows.iloc[place] = value
    named = rows.assign(sample=[f"S{i}" for i in rows.index]) if names else rows
    assert len(read(named.to_csv(index=False)).target) == 300


def test_a_named_row_that_was_filled_with_the_means_stays():
    rows = pd.concat([MEASURED, MEASURED.agg(["mean"])], ignore_index=True)
    assert len(read(rows.rename("S{}".format).to_csv(index_label="who")).target) == len(rows)


@pytest.mark.parametrize("mark", ["\n", "\r", "\r\n"])
def test_line_breaks_in_a_cell_do_not_move_the_lines(mark):
    content = f'id,a,b\n"x{mark}",1,2\n"{mark}y",3,5\n\n"z{mark}w",4,4\nv,8,1\n'
    assert read(content, ids=["id"]).lines.tolist() == [2, 3, 5, 6]


def test_a_quoted_line_break_does_not_slow_the_refusal(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 1000)
    assert len(table("id,a\n" + '"x\ny\nz",1\n' * 1000).cells) == 1000
    monkeypatch.delattr("standda_jax.tables.formats.delimited.grid_of")
    with pytest.raises(ValueError, match="limit of 1,000 rows"):
        table('id,a\n"x\ny",1\n' + "z,2\n" * 1200)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("<0.05;0.3;>2000", [0.05, 0.3, 2000]),
        ("< 0,05;0,3;\u22657", [0.05, 0.3, 7]),
        ("<=1 mg;3 mg;2 mg", [1, 3, 2]),
    ],
)
def test_a_censored_reading_is_its_limit(cells, expected):
    loaded = read("a;b\n" + "".join(f"{x};{i * i}\n" for i, x in enumerate(cells.split(";"))))
    assert loaded.target["a"].tolist() == expected
    assert any("read as their limits" in note for note in loaded.notes)


def test_classes_with_limits_stay_text():
    assert read("age,b\n<18,1\n18-65,5\n>65,2\n").target.columns.tolist() == ["b"]


def test_durations_are_seconds_in_every_format():
    laps = [timedelta(minutes=2, seconds=1.5), None, timedelta(days=1, hours=2)]
    frame, expected = pd.DataFrame({"lap": laps, "b": [1, 5, 2]}), [121.5, np.nan, 93600]
    sheet = workbook(s=[["lap", "b"], *zip(laps, [1, 5, 2], strict=True)])
    for content in (frame.to_parquet(), sheet):
        np.testing.assert_allclose(read(content, missing="test").target["lap"], expected)
    for held in (
        frame,
        pyarrow.table(frame),
        pyarrow.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    ):
        np.testing.assert_allclose(Columns.of(held, held).rows(held, "t", True)[:, 0], expected)


def test_durations_in_ods_are_seconds_unless_their_style_is_a_clock():
    book, sheet = OpenDocumentSpreadsheet(), odf.table.Table(name="laps")
    for name, restarts in (("clock", "true"), ("elapsed", "false")):
        time = odf.number.TimeStyle(name=f"{name}-format", truncateonoverflow=restarts)
        time.addElement(odf.number.Hours())
        book.styles.addElement(time)
        style = odf.style.Style(name=name, family="table-cell", datastylename=f"{name}-format")
        book.automaticstyles.addElement(style)
    sheet.addElement(odf.table.TableColumn(numbercolumnsrepeated=2))
    sheet.addElement(odf.table.TableColumn(numbercolumnsrepeated=2, defaultcellstylename="clock"))
    sheet.addElement(header := odf.table.TableRow())
    for name in ("bare", "again", "start", "lap"):
        header.addElement(odf.table.TableCell(valuetype="string", stringvalue=name))
    for lap in ("PT00H02M01.5S", "PT26H00M00S", "-PT90M", "P1DT1S"):
        sheet.addElement(row := odf.table.TableRow())
        cell = partial(odf.table.TableCell, valuetype="time")
        row.addElement(cell(timevalue=lap, numbercolumnsrepeated=2))
        row.addElement(cell(timevalue="PT08H30M00S"))
        row.addElement(cell(timevalue=lap, stylename="elapsed"))
    book.spreadsheet.addElement(sheet)
    book.write(file := io.BytesIO())
    seconds = [121.5, 93600, -5400, 86401]
    assert read(file.getvalue()).target.to_dict("list") == dict.fromkeys(
        ["bare", "again", "lap"], seconds
    )


def test_na_and_none_are_categories_beside_a_blank():
    content = "a,b,kind\n1,2,NA\n3,5,\n4,4,None\n2,7,unknown\n"
    loaded = read(content, context=["kind"], missing_values=["kind=unknown"])
    assert loaded.target["kind"].tolist() == ["NA", "", "None", ""]


@pytest.mark.parametrize(
    "spellings",
    [
        [date(2024, 1, 5), pd.Timestamp("2024-01-05"), "2024-01-05", "2024-01-05T00:00:00.000"],
        [pd.Timestamp("2024-01-05 08:30", tz="UTC"), "2024-01-05T08:30:00Z"],
        [np.float32(0.1), float(np.float32(0.1)), 0.1, "0.1"],
    ],
)
def test_a_category_is_the_same_in_every_type(spellings):
    cells = as_categories(pd.Series([*spellings, "2024-01-06", 0.2], dtype=object))
    assert category_keys(cells)[0].tolist() == [0] * len(spellings) + [1, 2]


def test_a_mask_and_arrow_codes_are_not_read_as_numbers():
    masked = np.ma.masked_greater(np.arange(6.0).reshape(3, 2), 4)
    with pytest.raises(ValueError, match="masked"):
        Columns((1,), False, (0,)).read(masked, "target")
    codes = pd.arrays.ArrowExtensionArray(pyarrow.array([3, 5, 3]).dictionary_encode())
    with pytest.raises(ValueError, match="not numbers: 'kind'"):
        Columns(("kind",), True).read(pd.DataFrame({"kind": codes}), "target")
