"""Files of arrays, columns of lists, and the quick reading of many columns."""

import gzip
import io
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.flax
import safetensors.numpy
from embedded import embeddings, with_defects

from standda_jax.cli import main
from standda_jax.tables import numbers
from standda_jax.tables.formats.grid import TEXT, Format
from standda_jax.tables.loading import load
from standda_jax.tables.roles import Roles
from standda_jax.tables.table import read_table

PATH = Path("rows.bin")
ROWS = embeddings(12, width=20).astype(np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_bytes(write, *arrays, **named):
    write(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


def parquet(**columns):
    return in_bytes(lambda file: pq.write_table(pa.table(columns), file))


def read(data, array=None):
    PATH.write_bytes(data)
    return load(None, read_table(PATH, Format(array=array)), None, Roles(missing="test"))


FILES = {
    "npy": lambda x: in_bytes(np.save, x),
    "by column": lambda x: in_bytes(np.save, np.asfortranarray(x)),
    "big-endian": lambda x: in_bytes(np.save, x.astype(x.dtype.newbyteorder(">"))),
    "pooled": lambda x: in_bytes(np.save, x[:, :, None, None]),
    "gzip": lambda x: gzip.compress(in_bytes(np.save, x)),
    "npz": lambda x: in_bytes(np.savez_compressed, x),
    "safetensors": lambda x: safetensors.numpy.save({"x": x}, {"format": "pt"}),
    "lists": lambda x: parquet(embedding=list(x)),
    "fixed lists": lambda x: parquet(x=pa.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1])),
}
SEVERAL = {
    "npz": lambda **arrays: in_bytes(np.savez, **arrays),
    "safetensors": lambda **arrays: safetensors.numpy.save(arrays),
    "lists": lambda **arrays: parquet(**{name: list(x) for name, x in arrays.items()}),
}


@pytest.mark.parametrize("precision", ["float16", "float32", "float64"])
@pytest.mark.parametrize("kind", FILES)
def test_every_digit_is_read_whatever_the_files_name(kind, precision):
    rows = ROWS.astype(precision)
    rows[2, 3] = np.nan
    loaded = read(FILES[kind](rows))
    np.testing.assert_array_equal(loaded.target, rows)
    assert loaded.cautions == []


@pytest.mark.parametrize(
    "write", [lambda x: safetensors.flax.save({"x": x}), lambda x: in_bytes(np.save, np.asarray(x))]
)
def test_bfloat16_is_read(write):
    rows = jnp.asarray(ROWS, jnp.bfloat16)
    np.testing.assert_array_equal(read(write(rows)).target, np.asarray(rows, np.float64))


@pytest.mark.parametrize("kind", SEVERAL)
def test_of_several_arrays_the_flag_picks_one(kind):
    data = SEVERAL[kind](image=ROWS, text=2 * ROWS)
    with pytest.raises(
        ValueError, match=r"several arrays: 'image'.*'text'\. Pick one with --array"
    ):
        read(data)
    with pytest.raises(ValueError, match=r"no array 'sound'.*'image'.*'text'"):
        read(data, "sound")
    np.testing.assert_array_equal(read(data, "text").target, 2 * ROWS)


def test_the_columns_beside_the_lists_label_the_rows_and_are_not_tested():
    names = [f"{x}.png" for x in "abcdefghijkl"]
    loaded = read(parquet(file=names, price=np.arange(12) % 5 + 0.5, embedding=list(ROWS)))
    np.testing.assert_array_equal(loaded.target, ROWS)
    assert loaded.target.index[1] == (2, "b.png")
    assert any("Left out the other columns" in x and "price" in x for x in loaded.notes)


def test_short_lists_beside_measurements_are_left_out_as_before():
    loaded = read(parquet(a=ROWS[:, 0], b=ROWS[:, 1], tags=[[1, 2][: x % 3] for x in range(12)]))
    assert loaded.target.columns.tolist() == ["a", "b"]


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize("write", [np.save, np.savez])
def test_no_pickle_is_run(write):
    with pytest.raises(ValueError, match="holds Python objects"):
        read(in_bytes(write, np.array([[Trap()]])))
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (in_bytes(np.save, np.zeros((4, 3, 8, 8))), r"shape \(4, 3, 8, 8\).*Pool or flatten"),
        (in_bytes(np.save, np.zeros((0, 3))), "has no rows"),
        (in_bytes(np.save, np.array([["a"]])), "must hold real numbers"),
        (in_bytes(np.save, ROWS.astype(complex)), "must hold real numbers"),
        (parquet(e=[*ROWS[:5], ROWS[5, :7]]), "row 6: the list in 'e' has 7 numbers.* 20"),
    ],
    ids=["images", "empty", "text", "complex", "uneven"],
)
def test_what_is_no_table_is_named(data, text):
    with pytest.raises(ValueError, match=text):
        read(data)


@pytest.mark.parametrize("kind", ["npy", "npz", "safetensors", "lists"])
def test_a_file_that_is_cut_short_gets_an_error_that_names_it(kind):
    data = FILES[kind](ROWS)
    for size in (12, 40, len(data) // 2, len(data) - 1):
        with pytest.raises(ValueError, match=str(PATH)):
            read(data[:size])


@pytest.mark.parametrize("kind", ["npy", "npz", "safetensors", "lists", "csv"])
def test_the_limit_is_4096_columns_of_numbers(kind):
    def csv(rows):
        return pd.DataFrame(rows, [*"abcd"]).add_prefix("x").to_csv(index_label="id").encode()

    write, rows = FILES.get(kind, csv), embeddings(4, width=4097)
    assert read(write(rows[:, 1:].copy())).target.shape == (4, 4096)
    with pytest.raises(ValueError, match="limit of 4,096 columns"):
        read(write(rows))


@pytest.mark.parametrize("seed", range(6))
def test_many_columns_are_read_at_once_as_they_are_one_by_one(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    spellings = ["1.5", "-2", "0", "007", "1.234", "1e-3", "", "NA", "1e400", "2,5", "3 kg", "x"]
    kinds = (rng.choice(spellings[: 7 + seed], 2) for _ in range(numbers.MANY_COLUMNS + 1))
    cells = pd.DataFrame({f"c{i}": rng.choice(x, 6) for i, x in enumerate(kinds)}, dtype=TEXT)
    arguments = cells, None, None, seed % 2 == 0, dict.fromkeys(cells, ())
    at_once = numbers.read_columns(*arguments)
    monkeypatch.setattr(numbers, "MANY_COLUMNS", np.inf)
    np.testing.assert_equal(at_once, numbers.read_columns(*arguments))


def test_the_commands_take_arrays_and_name_the_nearest_rows(capsys):
    rows = with_defects(embeddings(100), [7])
    np.savez("both.npz", source=embeddings(200, product=1), target=rows)
    files = "both.npz both.npz --array source --array target"
    assert main(f"run {files} --output o.csv --report r.html".split()) == 0
    assert "Row 8: it lies" in capsys.readouterr().out
    line = pd.read_csv("o.csv").set_index("row").loc[8]
    assert (line["significant"], len(line["nearest"].split())) == (True, 3)

    assert main(f"fit {files} --model m".split()) == 0
    names = [f"{x}.png" for x in range(40)]
    Path("new").write_bytes(parquet(file=names, e=list(with_defects(embeddings(40, 1), [2], 1))))
    capsys.readouterr()
    assert main(["test", "new", "--model", "m"]) == 0
    said = capsys.readouterr()
    assert "Row 3 (file: 2.png): it lies" in said.out
    assert "position" not in said.err
    assert main(["run", "m"]) == 1
    assert "is a saved detector" in capsys.readouterr().err
