"""The program that calls pyreadstat. A damaged file can crash that, so it gets its own process.

It takes a file's bytes on standard input, and writes a pickle. It imports nothing of this package.
"""

import io
import pickle
import sys
from typing import Any

import pyreadstat

GUESSED_ENCODING = "WINDOWS-1252"


def read(data: bytes, reader: str, encoding: str, max_rows: int, max_cells: int) -> dict[str, Any]:
    """Return the `frame`, or only its `shape` if that is past a limit; and the metadata."""

    def call(**options: Any) -> Any:
        options |= {"encoding": encoding or None, "disable_datetime_conversion": True}
        return getattr(pyreadstat, reader)(io.BytesIO(data), **options)

    about = call(metadataonly=True)[1]
    rows, width = max(about.number_rows or 0, 0), max(about.number_columns, 1)
    if reader == "read_xport":  # Its header does not count the rows, but has at least so many.
        rows = (len(data) - 1000 * (width + 2)) // max(
            sum(about.variable_storage_width.values()), 1
        )
    if rows > (most := min(max_rows, max_cells // width)):
        return {"shape": (rows, width)}
    frame, about = call(row_limit=0 if (about.number_rows or 0) > 0 else most + 1)
    return {"shape": frame.shape, "frame": frame, "about": about}


def answer(data: bytes, reader: str, encoding: str, *limits: str) -> dict[str, Any]:
    """Read a file that names no encoding, or a wrong one, as most such files were written."""
    try:
        return read(data, reader, encoding, *map(int, limits))
    except Exception as error:
        if encoding or not (isinstance(error, UnicodeDecodeError) or "encoding" in str(error)):
            return {"error": str(error) or repr(error)}
    return answer(data, reader, GUESSED_ENCODING, *limits) | {"is_guessed": True}


if __name__ == "__main__":
    pickle.dump(answer(sys.stdin.buffer.read(), *sys.argv[1:]), sys.stdout.buffer)
