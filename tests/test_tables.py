"""Reading users' files: the right numbers, or an error that names the cause."""

import pytest

from standda_jax.tables import read_tables

CLEAN = "ph,salt µg\n3.5,-20\n0.25,1e3\n"


def read(tmp_path, content, ignored=()):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_tables([path], ignored)[0]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n"),
        "\n" + CLEAN.replace("\n", "\n,\n\n"),
        '"ph","salt µg"\n"3.5","-20"\n"0.25","1e3"',
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
    ],
)
def test_other_spellings_give_the_same_table(tmp_path, content):
    assert read(tmp_path, content).to_dict() == {
        "ph": {1: 3.5, 2: 0.25},
        "salt µg": {1: -20.0, 2: 1000.0},
    }


def test_an_ignored_column_may_hold_anything(tmp_path):
    assert read(tmp_path, "id,ph\nab,1\n,2\n", ["id"]).to_dict("list") == {"ph": [1.0, 2.0]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "must name the columns"),
        (",a\n0,5\n1,6\n", "column 1 has no name"),
        ("a,a\n1,2\n", "more than one column called 'a'"),
        ("a,b\n0,1,2\n1,3,4\n", "line 2 has 3 cells"),
        ("a,b\n1,2\n\n3,\n", "line 4, column 'b': the value is missing"),
        ("a,b\n1,NA\n", "line 2, column 'b': 'NA' is not a number"),
        ("a,b\n1,inf\n", "'inf' is not a number"),
        ("a,b\n2024-01-02,1\n", "--ignore 'a'"),
        ("a;b\n1,234;5\n", "'1,234' is not a number"),
        ("a;b\n1,5;1.234\n", "'1,5' is not a number"),
        (CLEAN.encode("cp1252"), "not UTF-8"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_ignoring_a_column_that_no_file_has_is_an_error(tmp_path):
    with pytest.raises(ValueError, match="'pH', but no file has such a column"):
        read(tmp_path, CLEAN, ["pH"])
