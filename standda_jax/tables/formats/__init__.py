"""From a file to a `Grid` of text cells, by what it holds and not by its name.

Read this file, then `grid`. `archives` unwraps, and each of the others reads one kind of file.
"""

from pathlib import Path

from standda_jax.tables.formats.archives import STANDARD_INPUT, ZIP, read_bytes, zip_kind
from standda_jax.tables.formats.arrays import (
    NPY,
    is_safetensors,
    read_npy,
    read_npz,
    read_safetensors,
)
from standda_jax.tables.formats.delimited import read_delimited
from standda_jax.tables.formats.grid import Format, Grid
from standda_jax.tables.formats.others import refuse_other_kinds
from standda_jax.tables.formats.parquet import read_parquet
from standda_jax.tables.formats.statistical import read_statistical, statistical_kind
from standda_jax.tables.formats.workbooks import read_other_workbook, read_xlsx

OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def read_grid(path: Path, form: Format) -> Grid:
    """Read a file of any known kind, also compressed. "-" is standard input."""
    path = STANDARD_INPUT if str(path) == "-" else path
    data = read_bytes(path)
    refuse_other_kinds(path, data)
    if kind := statistical_kind(data):
        return read_statistical(path, data, kind, form.encoding)
    if data.startswith(b"PAR1\x15"):
        return read_parquet(path, data, form)
    if data.startswith(NPY):
        return read_npy(path, data)
    if is_safetensors(data):
        return read_safetensors(path, data, form.array)
    archive = zip_kind(path, data) if data.startswith(ZIP) else None
    if archive == "npz":
        return read_npz(path, data, form.array)
    if archive == "xlsx":
        return read_xlsx(path, data, form.sheet)
    if data.startswith((ZIP, OLD_OFFICE)):
        return read_other_workbook(path, data, form.sheet)
    return read_delimited(path, data, form)
