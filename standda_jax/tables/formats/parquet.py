"""Parquet files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from standda_jax.basics.text import listed
from standda_jax.tables.formats import limits
from standda_jax.tables.formats.arrays import as_cells, picked
from standda_jax.tables.formats.grid import TEXT, Format, Grid, reading
from standda_jax.tables.widths import MIN_EMBEDDING

MIN_VECTOR = 16  # numbers with decimals


def read_parquet(path: Path, data: bytes, form: Format) -> Grid:
    """Read a Parquet file. An index that pandas stored under a name is marked as such."""
    with reading(path, "Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        limits.check_shape(path, about.num_rows, about.num_columns, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        limits.check_bytes(path, sum(group.total_byte_size for group in groups))
        table = file.read()
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        # pandas stores an index without a name like this.
        kept = [i for i, name in enumerate(table.column_names) if not name.startswith("__index_")]
        table = table.select(kept)
        for entry in index:
            # An index of evenly spaced numbers is stored in the metadata alone.
            if isinstance(entry, dict) and (name := entry.get("name")) is not None:
                labels = range(entry["start"], entry["stop"], entry["step"])
                if len(labels) == len(table) and str(name) not in table.column_names:
                    table = table.append_column(str(name), pa.array(labels, pa.int64()))
                    index = [*index, str(name)]
        cells = pd.DataFrame(dict(enumerate(map(_as_text, table.columns)))).fillna("")
        names = [name.strip() for name in table.column_names]
        typed = [_is_number(column.type) for column in table.columns]
        if (array := _array_of(path, table, form)) is not None:
            vectors = as_cells(_as_matrix(path, array, table[array]))
            cells = pd.concat([cells, vectors], axis=1, ignore_index=True)
            names += [f"column {place + 1}" for place in range(vectors.shape[1])]
            typed += [True] * vectors.shape[1]
    cells.index += 1
    if array is None:
        cells = cells[(cells != "").any(axis=1)]
    binary = [field.name for field in table.schema if _is_binary(field.type)]
    return Grid(
        path,
        cells,
        names=names,
        typed=pd.DataFrame(np.broadcast_to(typed, cells.shape).copy(), cells.index),
        array=array and array.strip(),
        index_names=[name for name in index if isinstance(name, str)],
        warnings=(f"{path} holds binary data in {listed(binary)}.",) if binary else (),
        orders={
            name.strip(): _as_text(pa.chunked_array([column.chunk(0).dictionary])).tolist()
            for name, column in zip(
                table.column_names, table.unify_dictionaries().columns, strict=True
            )
            if pa.types.is_dictionary(column.type) and column.type.ordered and column.num_chunks
        },
    )


def _array_of(path: Path, table: pa.Table, form: Format) -> str | None:
    """Name the column of lists that holds the rows, if any does."""
    lists = [x.name for x in table.schema if _is_list(x.type) and _is_number(x.type.value_type)]
    if form.array is not None:
        return picked(path, lists, form.array)
    lists = [x for x in lists if x not in form.ignored and (x in form.chosen or not form.chosen)]
    if not form.chosen and any(_is_number(x.type) for x in table.schema):
        # Beside other numbers, a short or uneven list is a detail of its row, such as its tags.
        lists = [x for x in lists if _is_vectors(table[x])]
    return picked(path, lists, None) if lists else None


def _is_vectors(column: pa.ChunkedArray) -> bool:
    lengths = pc.list_value_length(column).drop_null().to_numpy()
    usual = np.bincount(lengths, minlength=1).argmax()
    is_long = usual >= MIN_VECTOR and pa.types.is_floating(column.type.value_type)
    return bool((is_long or usual >= MIN_EMBEDDING) and (lengths == usual).mean() > 0.5)


def _as_matrix(path: Path, name: str, column: pa.ChunkedArray) -> np.ndarray:
    """A row without a list, or with an empty one, lacks all its values."""
    lengths = pc.list_value_length(column).fill_null(0).to_numpy()
    width = int(np.bincount(lengths[lengths > 0], minlength=2)[1:].argmax()) + 1
    if len(odd := np.flatnonzero((lengths != width) & (lengths > 0))):
        raise ValueError(
            f"{path}, row {odd[0] + 1}: the list in {name!r} has {lengths[odd[0]]} numbers, but "
            f"most have {width}. Remove that row, or leave the column out with --ignore."
        )
    limits.check_shape(path, len(lengths), width)
    matrix = np.full((len(lengths), width), np.nan)
    numbers = pc.list_flatten(column).cast(pa.float64(), safe=False).to_numpy()
    matrix[lengths > 0] = numbers.reshape(-1, width)
    return matrix


def _is_list(kind: pa.DataType) -> bool:
    tests = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(test(kind) for test in tests)


def _is_number(kind: pa.DataType) -> bool:
    types = pa.types
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    return any(test(kind) for test in (*tests, types.is_duration))


def _is_binary(kind: pa.DataType) -> bool:
    tests = pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary
    return any(test(kind) for test in tests)


def _as_text(column: pa.ChunkedArray) -> pd.Series:
    """Floats keep every digit. Durations are seconds. Dates are spelled out, as no numbers."""
    if _is_binary(column.type):
        try:
            column = column.cast(pa.large_string())  # Some programs store text so.
        except pa.ArrowException:
            return pd.Series(["(binary)"] * len(column), dtype=TEXT)
    if pa.types.is_nested(column.type):
        return pd.Series(["(list)"] * len(column), dtype=TEXT)
    if not _is_number(column.type):
        try:
            return column.to_pandas().astype(TEXT).str.strip()
        except (pa.ArrowException, ValueError, OverflowError, NotImplementedError, KeyError):
            # Python has no type for such values, as for times of day in nanoseconds.
            return pd.Series([f"({column.type})"] * len(column), dtype=TEXT)
    if pa.types.is_duration(column.type):
        column = pa.chunked_array(
            [pa.array(column.to_numpy() / np.timedelta64(1, "s"), from_pandas=True)]
        )
    if pa.types.is_boolean(column.type) or pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
    return pd.Series(column.cast(pa.large_string()), dtype=TEXT)
