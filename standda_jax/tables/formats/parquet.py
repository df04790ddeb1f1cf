"""Parquet files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from standda_jax.basics.text import listed
from standda_jax.tables.formats import limits
from standda_jax.tables.formats.grid import TEXT, Grid, reading


def read_parquet(path: Path, data: bytes) -> Grid:
    """Read a Parquet file. An index that pandas stored under a name is marked as such."""
    with reading(path, "Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        limits.check_shape(path, about.num_rows, about.num_columns)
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
    cells.index += 1
    cells = cells[(cells != "").any(axis=1)]
    typed = {position: _is_number(column.type) for position, column in enumerate(table.columns)}
    binary = [field.name for field in table.schema if _is_binary(field.type)]
    return Grid(
        path,
        cells,
        names=[name.strip() for name in table.column_names],
        typed=pd.DataFrame(typed, cells.index),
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
