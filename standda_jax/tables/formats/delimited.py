"""Text files: their encoding and their delimiter."""

import codecs
import csv
import io
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice, takewhile
from pathlib import Path

import numpy as np

from standda_jax.tables.formats.grid import Format, Grid, grid_of, not_utf_8, sampled_rows
from standda_jax.tables.formats.limits import check_lines, check_shape
from standda_jax.tables.formats.others import binary_file, is_binary
from standda_jax.tables.numbers import look_like_amounts

# UTF-32's first, since one of them begins with one of UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# In order of preference: a cell is likelier to hold a comma than a tab or a semicolon.
DELIMITERS = "\t;|, "
# Of a very wide table, fewer lines show the delimiter.
SAMPLED_CHARACTERS, MIN_SAMPLED_LINES = 200_000, 20
SAMPLED_LINES = 200
MAX_LINE = 1_000_000
BYTES_PER_CHUNK = 2**22
END = "\0"  # No text that gets this far holds it.
MARKUP = {
    r'\{\s*"[^"]*"\s*:|\[\s*[\[{]': "JSON",
    r"<(!doctype html|html|head|body|meta|style|table|div)\b|mime-version:": "an HTML page",
    r"<\?xml": "XML or HTML",
}


def read_delimited(path: Path, data: bytes, form: Format) -> Grid:
    """CSV, TSV and the like."""
    encoding, warnings = _encoding_of(path, data, form.encoding)
    lines = _lines(path, data, encoding)
    sample = list(islice(lines, SAMPLED_LINES))
    for start, kind in MARKUP.items():
        if re.match(start, "".join(sample)[:MAX_LINE].lstrip(), re.IGNORECASE):
            raise ValueError(f"{path} is {kind}, whatever its name. Save its table as CSV or xlsx.")
    # NumPy writes its header as a comment.
    comments = len(list(takewhile(lambda line: line.startswith("#"), sample)))
    sample[:comments] = [line.removeprefix("# ") for line in sample[:comments]]
    delimiter = form.delimiter
    if sample and (hint := re.fullmatch(r'"?sep=(.)"?\s*', sample[0])):  # Excel's convention
        delimiter, sample[0] = delimiter or hint[1], "\n"
    enough = np.searchsorted(np.cumsum([len(line) for line in sample]), SAMPLED_CHARACTERS)
    telling = sample[: max(int(enough), MIN_SAMPLED_LINES)]
    delimiter = delimiter or max(DELIMITERS, key=partial(_fit_of, telling))
    _check_size(path, data, sample, delimiter)
    starts = array("q")
    grid = grid_of(path, _split(path, chain(sample, lines), delimiter, starts))
    records = np.searchsorted(starts, grid.cells.index) + 1
    return grid._replace(delimiter=delimiter, records=records, warnings=warnings)


def _check_size(path: Path, data: bytes, sample: list[str], delimiter: str) -> None:
    """Spares splitting millions of lines, where the first ones show how wide a row is."""
    if len(sample) < SAMPLED_LINES:
        return
    with suppress(csv.Error):
        # The sample may end within a cell.
        rows = list(csv.reader(sample, delimiter=delimiter, skipinitialspace=True))[:-1]
        widths = [len("\0".join(row).rstrip("\0 ").split("\0")) * any(row) for row in rows]
        if late := widths[len(widths) // 2 :]:
            ends = {end: _count_outside_quotes(data, end) for end in b"\n\r"}
            check_lines(
                path, max(ends.values()) * int(np.count_nonzero(late)) // len(late), max(late)
            )
            if _is_plain(data, rows, delimiter):
                check_shape(path, ends[ord("\n")] - data.endswith(b"\n"), max(late), max(late))


def _count_outside_quotes(data: bytes, byte: int) -> int:
    if b'"' not in data:
        return data.count(byte)
    count = quotes = 0
    for start in range(0, len(data), BYTES_PER_CHUNK):
        chunk = np.frombuffer(memoryview(data)[start : start + BYTES_PER_CHUNK], np.uint8)
        marks = np.flatnonzero(chunk == ord('"'))
        before = quotes + np.searchsorted(marks, np.flatnonzero(chunk == byte))
        count, quotes = count + int((before % 2 == 0).sum()), quotes + len(marks)
    return count


def _is_plain(data: bytes, rows: list[list[str]], delimiter: str) -> bool:
    """Say whether all lines but the first seem to be rows: none is a title, a note or blank."""
    last = data[data.rfind(b"\n", 0, -1) + 1 :][:MAX_LINE].decode("latin-1")
    last_row = csv.reader([last], delimiter=delimiter, skipinitialspace=True)
    numbers = _count_numbers([*rows[1 : sampled_rows(len(rows[0]))], *last_row])
    return numbers.min() > numbers.max() / 2 and b"\n\n" not in data and b"\n\r" not in data


def _count_numbers(rows: list[list[str]]) -> np.ndarray:
    is_number = look_like_amounts(np.array([x.strip() for row in rows for x in row], dtype=object))
    row_of = np.repeat(np.arange(len(rows)), np.array([len(row) for row in rows], dtype=int))
    return np.bincount(row_of, is_number, len(rows))


def _encoding_of(path: Path, data: bytes, stated: str | None) -> tuple[str, tuple[str, ...]]:
    """Find the encoding, and warn of a guess. A code page changes names, never numbers."""
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return encoding, ()
    if stated is not None:
        try:
            "".encode(stated)
        except LookupError:
            raise ValueError(f"--encoding {stated!r} is unknown. Try cp1252 or utf-8.") from None
        return stated, ()
    if is_binary(start := data[:1000]):
        raise binary_file(path)
    # In UTF-16, every other byte of a digit or a delimiter is zero.
    if start.count(0) > len(start) / 4:
        return ("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"), ()
    try:
        data.isascii() or data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252", (not_utf_8(path),)
    return "utf-8", ()


def _lines(path: Path, data: bytes, encoding: str) -> Iterator[str]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    try:
        while line := text.readline(MAX_LINE):
            if END in line:
                raise binary_file(path)
            if len(line) == MAX_LINE:
                raise ValueError(f"{path} has a line past the limit of {MAX_LINE:,} characters.")
            # Files that were joined hold further marks, and old ones may end in Ctrl-Z.
            yield line.lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError:
        raise ValueError(
            f"{path} is not text in {encoding}. If it is a text file, give its code page with "
            "--encoding, or save it as 'CSV UTF-8'."
        ) from None


def _fit_of(sample: list[str], delimiter: str) -> tuple[bool, int]:
    """The right delimiter cuts a header as it cuts the rows, and leaves the most numbers whole."""
    try:
        rows = list(filter(None, csv.reader(sample, delimiter=delimiter, skipinitialspace=True)))
    except csv.Error:
        return False, 0
    lengths = np.array([len(row) for row in rows], dtype=int)
    numbers = _count_numbers(rows)
    usual = np.bincount(lengths[numbers > 0], minlength=1).argmax()
    return bool(usual > 1 and (lengths[numbers == 0] == usual).any()), int(numbers.sum())


def _split(
    path: Path, lines: Iterator[str], delimiter: str, starts: "array[int]"
) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the line that it starts on, which `starts` gets too."""
    # A quote that is never closed swallows the rest of the file, and so this last line too.
    reader = csv.reader(chain(lines, [END]), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if cells == [END]:
                return
            if cells and cells[-1].endswith(END):
                raise csv.Error("a quote is never closed")
            starts.append(number)
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {number}: {error}.") from None
