"""How large a file may be. Past these sizes, a run would exhaust a common machine."""

from pathlib import Path

MAX_BYTES = 500_000_000  # after decompression
MAX_ROWS = 2_000_000
MAX_COLUMNS = 4_096  # of numbers
MAX_CELLS = 50_000_000
MAX_OTHER_LINES, MAX_OTHER_COLUMNS = 100, 50


def check_bytes(path: Path, size: int) -> None:
    """Raise if a file of this size, once decompressed, is too large."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} holds more than the limit of {MAX_BYTES / 1e6:g} MB, uncompressed. Use a "
            "sample of its rows."
        )


def check_shape(path: Path, rows: int, columns: int, others: int = 0) -> None:
    """Raise if a table with at least so many rows and columns is too large.

    So many of the columns may be `others` than numbers, such as identifiers.
    """
    if columns - min(others, MAX_OTHER_COLUMNS) > MAX_COLUMNS:
        raise ValueError(f"{path} has more than the limit of {MAX_COLUMNS:,} columns. Keep fewer.")
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        limit = f"{MAX_ROWS:,} rows" if rows > MAX_ROWS else f"{MAX_CELLS:,} cells"
        raise ValueError(f"{path} has more than the limit of {limit}. Use a sample of its rows.")


def check_lines(path: Path, lines: int, columns: int) -> None:
    """Do `check_shape` for counts that may include titles, a header, summaries and identifiers."""
    check_shape(path, lines - MAX_OTHER_LINES, columns, MAX_OTHER_COLUMNS)
