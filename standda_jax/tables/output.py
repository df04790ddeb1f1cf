"""A report's rows as a CSV file that is safe to open in a spreadsheet."""

import re

import pandas as pd

from standda_jax.tables.numbers import looks_like_number

# Also after a semicolon or a tab, where a spreadsheet of another locale starts a new cell.
FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[-=+@])")


def as_csv(frame: pd.DataFrame, labels: pd.Index) -> bytes:
    """One line for each of `labels`, also for those that were dropped before the test."""
    rows = labels.get_level_values("row")
    table = frame.set_axis(frame.index.get_level_values("row")).reindex(rows)
    for name in ("flagged", "significant"):
        table[name] = table[name].eq(True)
    table["status"] = table["status"].fillna("missing_values")
    for position, name in enumerate(map(str, labels.names[1:])):
        title = _as_text(f"{name} (id)" if name in table else name)
        table.insert(position, title, labels.get_level_values(name).map(_as_text))
    text = table.to_csv()
    # Without the mark, Excel reads UTF-8 as a code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _as_text(cell: str) -> str:
    return cell if looks_like_number(cell) else FORMULA.sub(r"\1'", cell)
