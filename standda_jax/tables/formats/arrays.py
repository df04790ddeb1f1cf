"""Files of arrays: NumPy's .npy and .npz, and safetensors. No pickle in them is ever run."""

import io
import json
import math
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import safetensors
from numpy.lib import format as npy

from standda_jax.basics.text import listed
from standda_jax.tables.formats import limits
from standda_jax.tables.formats.grid import TEXT, Grid, reading

NPY = b"\x93NUMPY"
BFLOAT16 = np.dtype("V2")  # NumPy has no such type, and stores it as two bytes of no kind.
SAFETENSORS_TYPES = {
    "BF16": BFLOAT16,
    "BOOL": np.dtype(bool),
    **{f"F{bits}": np.dtype(f"<f{bits // 8}") for bits in (16, 32, 64)},
    **{
        f"{x.upper()}{bits}": np.dtype(f"<{x}{bits // 8}") for x in "iu" for bits in (8, 16, 32, 64)
    },
}


def is_safetensors(data: bytes) -> bool:
    """Such a file starts with the length of a JSON header."""
    return re.match(rb".{4}\0{4}\{\s*[\"}]", data, re.DOTALL) is not None


def read_npy(path: Path, data: bytes) -> Grid:
    """Read one array, with a row for each item."""
    with reading(path, "NumPy"):
        return _as_grid(path, _from_npy(path, io.BytesIO(data)))


def read_npz(path: Path, data: bytes, wanted: str | None) -> Grid:
    """Read the only array of an archive, or the `wanted` one."""
    with reading(path, "NumPy"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        name = picked(path, [x.removesuffix(".npy") for x in archive.namelist()], wanted)
        return _as_grid(path, _from_npy(path, archive.open(f"{name}.npy")))


def read_safetensors(path: Path, data: bytes, wanted: str | None) -> Grid:
    """Read the only array of the file, or the `wanted` one."""
    with reading(path, "safetensors"):
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        if (header.pop("__metadata__", None) or {}).get("format") == "standda-jax":
            raise ValueError(f"{path} is a saved detector, and no table. Give it with --model.")
        name = picked(path, sorted(header), wanted)
        kind, shape = header[name]["dtype"], _table_shape(path, header[name]["shape"])
        if kind not in SAFETENSORS_TYPES:
            raise ValueError(f"{path} holds values of the type {kind}. Save them as float32.")
        cells = dict(safetensors.deserialize(data))[name]["data"]
        return _as_grid(path, np.frombuffer(cells, SAFETENSORS_TYPES[kind]).reshape(shape))


def picked(path: Path, names: Sequence[str], wanted: str | None) -> str:
    """Return the name of the array to read."""
    if wanted in names or (wanted is None and len(names) == 1):
        return names[0] if wanted is None else wanted
    if not names:
        raise ValueError(f"{path} holds no array.")
    if wanted is None:
        raise ValueError(f"{path} holds several arrays: {listed(names)}. Pick one with --array.")
    raise ValueError(f"{path} has no array {wanted!r}. --array takes one of: {listed(names)}.")


def as_cells(values: np.ndarray) -> pd.DataFrame:
    """Spell a matrix with every digit. NaN is an empty cell."""
    columns = np.ascontiguousarray(values.T, np.float64)
    text = pa.array(columns.ravel(), from_pandas=True).cast(pa.large_string()).fill_null("")
    parts = (text.slice(place * len(values), len(values)) for place in range(len(columns)))
    return pd.DataFrame({place: pd.array(x, TEXT) for place, x in enumerate(parts)}, copy=False)


def _from_npy(path: Path, file: IO[bytes]) -> np.ndarray:
    """The header is checked first, since it may claim any size."""
    is_first = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
    shape, is_by_column, kind = read_header(file)
    if kind.hasobject:
        raise ValueError(
            f"{path} holds Python objects, and reading those could run any code. Save one array "
            "of numbers, as in np.save(file, np.stack(rows))."
        )
    if kind.kind not in "biuf" and kind != BFLOAT16:
        raise ValueError(f"{path} holds values of the type {kind}, but must hold real numbers.")
    table, size = _table_shape(path, shape), math.prod(shape) * kind.itemsize
    if len(cells := file.read(size)) < size:
        raise ValueError(f"{path} is cut short. Copy it again.")
    return np.frombuffer(cells, kind).reshape(table, order="F" if is_by_column else "C")


def _table_shape(path: Path, shape: Sequence[int]) -> tuple[int, int]:
    """A single vector is one row. Axes of length 1, as pooling leaves them, are dropped."""
    rows, *others = shape if len(shape) > 1 else (1, *shape)
    if not others or sum(x != 1 for x in others) > 1:
        raise ValueError(
            f"{path} holds an array of the shape {tuple(shape)}, but needs rows x columns. Pool or "
            "flatten each item to one vector."
        )
    if not rows * math.prod(others):
        raise ValueError(f"{path} has no rows.")
    limits.check_shape(path, rows, math.prod(others))
    return rows, math.prod(others)


def _as_grid(path: Path, values: np.ndarray) -> Grid:
    if values.dtype == BFLOAT16:  # It is the upper half of a float32.
        values = (values.view("<u2").astype(np.uint32) << 16).view(np.float32)
    cells = as_cells(values)
    cells.index += 1
    return Grid(path, cells, names=[], typed=pd.DataFrame(True, cells.index, cells.columns))
