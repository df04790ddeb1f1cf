"""The files of SAS, Stata and SPSS."""

import pickle
import re
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from standda_jax.tables.formats import limits
from standda_jax.tables.formats.grid import TEXT, Grid, not_utf_8, reading
from standda_jax.tables.formats.statistical_dates import as_dates

# How each starts, with its program and pyreadstat's reader.
KINDS = {
    rb"HEADER RECORD\*{7}LIB(RARY|V8  ) HEADER RECORD": ("SAS", "read_xport"),
    rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf": ("SAS", "read_sas7bdat"),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": ("Stata", "read_dta"),
    rb"\$FL[23]@\(#\)": ("SPSS", "read_sav"),
}
# Some programs read SAS's zero as its smallest number, and write that into their own files.
SMALLEST_IN_SAS = 16.0**-65
RECORD = 80  # bytes, in a transport file
MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD")
ROWS_START = re.compile(rb"HEADER RECORD\*{7}OBS(  |V8)   HEADER RECORD")


class Column(NamedTuple):
    """One variable."""

    cells: pd.Series
    has_numbers: bool
    labels: dict[str, str]  # of its cells, if all have one


def statistical_kind(data: bytes) -> tuple[str, str] | None:
    """Tell which program's file this is, if any."""
    return next((kind for start, kind in KINDS.items() if re.match(start, data)), None)


def read_statistical(path: Path, data: bytes, kind: tuple[str, str], encoding: str | None) -> Grid:
    """Read such a file. The reader makes declared and special missing values NaN."""
    program, reader = kind
    with reading(path, program):
        found = _read_apart(data, reader, encoding)
        limits.check_shape(path, *found["shape"])
        frame, about = found["frame"], found["about"]
        if reader == "read_xport":
            _check_transport(path, data, sum(about.variable_storage_width.values()))
    if frame.empty:
        raise ValueError(f"{path} has no rows.")

    columns = [_column(own, program, about) for _, own in frame.items()]
    cells = pd.DataFrame(dict(enumerate(x.cells for x in columns))).fillna("")
    cells.index += 1
    cells, names = cells[(cells != "").any(axis=1)], list(map(str, frame.columns))
    labels = zip(names, (" ".join((x or "").split()) for x in about.column_labels), strict=True)
    return Grid(
        path,
        cells,
        names=names,
        typed=pd.DataFrame(dict(enumerate(x.has_numbers for x in columns)), cells.index),
        warnings=(not_utf_8(path),) if "is_guessed" in found else (),
        descriptions={x: text for x, text in labels if text.casefold() not in ("", x.casefold())},
        value_labels={x: own.labels for x, own in zip(names, columns, strict=True) if own.labels},
    )


def _read_apart(data: bytes, reader: str, encoding: str | None) -> dict[str, Any]:
    program = Path(__file__).with_name("statistical_process.py")
    arguments = reader, encoding or "", str(limits.MAX_ROWS), str(limits.MAX_CELLS)
    command = [sys.executable, "-P", str(program), *arguments]
    done = subprocess.run(command, input=data, capture_output=True, check=False)
    if done.returncode:
        *_, cause = [
            "the reader has crashed on it",
            *done.stderr.decode(errors="replace").splitlines(),
        ]
        raise ValueError(cause)
    found: dict[str, Any] = pickle.loads(done.stdout)
    if "error" in found:
        raise ValueError(found["error"])
    return found


def _check_transport(path: Path, data: bytes, row_bytes: int) -> None:
    """The reader takes a second table for rows of the first, and misses that one is cut short."""
    if sum(found.start() % RECORD == 0 for found in MEMBER.finditer(data)) > 1:
        raise ValueError(f"{path} holds several tables. Export each to a file of its own.")
    if (header := ROWS_START.search(data)) and row_bytes:
        rest = (len(data) - header.start() - RECORD) % row_bytes
        if len(data) % RECORD or data[len(data) - rest :].strip(b" \0"):
            raise ValueError("it is cut short")


def _column(values: pd.Series, program: str, about: Any) -> Column:
    if about.readstat_variable_types.get(values.name) == "string":
        return Column(values.astype(TEXT).str.strip(), False, {})
    numbers = values.to_numpy(float, na_value=np.nan)
    numbers = np.where(np.abs(numbers) == SMALLEST_IN_SAS, 0.0, numbers)
    dates = as_dates(numbers, program, about.original_variable_types.get(values.name) or "")
    if dates is not None:
        return Column(dates, False, {})
    labels = about.variable_value_labels.get(values.name, {})
    codes = np.unique(numbers[~np.isnan(numbers)]) if labels else np.empty(0)
    if not all(code in labels for code in codes):
        return Column(_as_text(numbers), True, {})
    texts = (labels[code].strip() for code in codes)
    return Column(_as_text(numbers), True, dict(zip(_as_text(codes), texts, strict=True)))


def _as_text(numbers: Any) -> pd.Series:
    """Keep every digit. Whole numbers may be identifiers, so they get no exponent."""
    column, known = pa.array(numbers, from_pandas=True), numbers[~np.isnan(numbers)]
    if (np.abs(known) < 2**53).all() and (known == known.round()).all():
        column = column.cast(pa.int64())
    return pd.Series(column.cast(pa.large_string()), dtype=TEXT)
