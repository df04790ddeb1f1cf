"""What the spreadsheet libraries refuse, or would silently read as empty cells."""

import io
import re
import struct
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

from standda_jax.tables.formats import ods_durations
from standda_jax.tables.formats.archives import ZIP
from standda_jax.tables.formats.grid import UNSAVED

# Strict Open XML differs from the usual form in its namespaces, which openpyxl does not know.
STRICT = b"http://purl.oclc.org/ooxml/"
TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"
ODS_FORMULA = re.compile(rb"<table:table-cell\s[^>]*table:formula=[^>]*>(</table:table-cell>)?")
ODS_RESULT = re.compile(rb'\s(office|calcext):[\w-]*value(-type)?="[^"]*"')
ODS_REPEATS = re.compile(rb'\stable:number-columns-repeated="\d+"')
# A BIFF record of a formula, and the place and value of its result where that is empty.
XLS_FORMULA, XLS_RESULT, XLS_EMPTY = 0x0006, slice(6, 14), b"\x03\0\0\0\0\0\xff\xff"


def as_transitional(data: bytes) -> bytes:
    """Return an xlsx file in the usual form of Open XML."""
    if STRICT not in zipfile.ZipFile(io.BytesIO(data)).read("_rels/.rels"):
        return data
    return _rewritten(data, lambda part: re.sub(STRICT + rb"(\w+)/", TRANSITIONAL, part))


def stores_zeros(archive: zipfile.ZipFile) -> bool:
    """Say whether XlsxWriter made this file. It computes no formula, and stores 0 for each."""
    book = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    return b'rupBuild="4505"' in book and b'fullCalcOnLoad="1"' in book


def with_ods_marks(data: bytes) -> bytes:
    """Turn an ods file's error cells, and its formulas without a result, into text.

    Its durations become seconds.
    """
    if not data.startswith(ZIP):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        styles = archive.read("styles.xml") if "styles.xml" in archive.namelist() else b""

    def marked(cell: re.Match[bytes]) -> bytes:
        tag, is_empty = cell[0], cell[1] or cell[0].endswith(b"/>")
        if b'calcext:value-type="error"' in tag:  # The error's name is the cell's own text.
            return ODS_RESULT.sub(b"", tag).replace(b" ", b' office:value-type="string" ', 1)
        # LibreOffice writes an empty paragraph for a formula that gives "".
        if not is_empty or re.search(rb"office:[\w-]*value=", tag):
            return tag
        text = b' office:value-type="string" office:string-value="%s"/>' % UNSAVED.encode()
        return b"<table:table-cell" + b"".join(ODS_REPEATS.findall(tag)) + text

    return _rewritten(data, lambda x: ods_durations.as_seconds(ODS_FORMULA.sub(marked, x), styles))


def with_xls_marks(
    data: bytes, title: str, rows: Iterable[Sequence[Any]]
) -> Iterator[Sequence[Any]]:
    """Put an xls sheet's error cells, and its formulas without a result, among its rows."""
    if data.startswith(ZIP):
        yield from rows
        return
    import xlrd

    book = xlrd.open_workbook(file_contents=data, on_demand=True, logfile=io.StringIO())
    # One empty result may be the text "". If all are empty, none was computed.
    are_unsaved = set(_xls_results(book.mem, book.base, book.stream_len)) == {XLS_EMPTY}

    def marked(value: Any, cell: Any) -> Any:
        if cell is not None and cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#ERROR!")
        is_empty_result = cell is not None and (cell.ctype, cell.value) == (xlrd.XL_CELL_TEXT, "")
        return UNSAVED if are_unsaved and is_empty_result else value

    for values, cells in zip_longest(rows, book.sheet_by_name(title).get_rows(), fillvalue=()):
        yield [marked(*pair) for pair in zip_longest(values, cells)]


def _xls_results(stream: bytes, start: int, length: int) -> Iterator[bytes]:
    end = start + length
    while start + 4 <= end:
        kind, size = struct.unpack_from("<HH", stream, start)
        if kind == XLS_FORMULA:
            yield bytes(stream[start + 4 : start + 4 + size][XLS_RESULT])
        start += 4 + size


def _rewritten(data: bytes, change: Callable[[bytes], bytes]) -> bytes:
    """Apply `change` to each XML part of a zip archive."""
    output = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(output, "w") as new:
        for name in old.namelist():
            part = old.read(name)
            new.writestr(name, change(part) if name.endswith((".xml", ".rels")) else part)
    return output.getvalue()
