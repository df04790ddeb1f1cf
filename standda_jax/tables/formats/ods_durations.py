"""Durations in an ods file, which calamine reads as times of day or as text.

The format stores both as durations. Only a cell's style says that it is read on a clock.
"""

import re
from bisect import bisect_right

TIME_CELL = b'office:value-type="time"'
TAG = re.compile(rb"<table:(table|table-column|table-row|table-cell|covered-table-cell)[\s/>][^<]*")
TIME_STYLE = re.compile(rb"(<number:time-style\s[^>]*>)(.*?)</number:time-style>", re.S)
DURATION = re.compile(r"(-)?P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?")
SECONDS = 86_400, 3600, 60, 1


def as_seconds(content: bytes, styles: bytes) -> bytes:
    """Turn the duration cells of `content.xml` into numbers. `styles` is `styles.xml`."""
    if TIME_CELL not in content:
        return content
    clocks = _clock_styles(content + styles)
    ends: list[int] = []  # of the present table's runs of columns
    defaults: list[bytes] = []  # and their styles
    column = 0

    def rewritten(found: re.Match[bytes]) -> bytes:
        nonlocal column
        tag, kind = found[0], found[1]
        repeats = int(_attribute(tag, b"table:number-columns-repeated") or 1)
        if kind == b"table":
            ends.clear()
            defaults.clear()
        elif kind == b"table-column":
            ends.append(sum(ends[-1:]) + repeats)
            defaults.append(_attribute(tag, b"table:default-cell-style-name"))
        elif kind == b"table-row":
            column = 0
        else:
            run, column = bisect_right(ends, column), column + repeats
            style = _attribute(tag, b"table:style-name") or b"".join(defaults[run : run + 1])
            if TIME_CELL in tag and style not in clocks:
                return _as_number(tag)
        return tag

    return TAG.sub(rewritten, content)


def _attribute(tag: bytes, name: bytes) -> bytes:
    found = re.search(rb'\s%s="([^"]*)"' % name, tag)
    return found[1] if found else b""


def _clock_styles(xml: bytes) -> set[bytes]:
    """Name the cell styles whose hours start again at 24."""
    formats = {
        _attribute(tag, b"style:name")
        for tag, parts in TIME_STYLE.findall(xml)
        if b"<number:hours" in parts and _attribute(tag, b"number:truncate-on-overflow") != b"false"
    }
    return {
        _attribute(tag, b"style:name")
        for tag in re.findall(rb"<style:style\s[^>]*>", xml)
        if _attribute(tag, b"style:data-style-name") in formats
    }


def _as_number(tag: bytes) -> bytes:
    text = _attribute(tag, b"office:time-value")
    if not (found := DURATION.fullmatch(text.decode())):
        return tag
    sign, *parts = found.groups()
    seconds = sum(float(part or 0) * size for part, size in zip(parts, SECONDS, strict=True))
    value = b'office:value="%r"' % (-seconds if sign else seconds)
    tag = tag.replace(b'office:time-value="%s"' % text, value)
    return tag.replace(b'value-type="time"', b'value-type="float"')
