"""A report as text."""

import pandas as pd

from standda_jax.basics.text import paragraph
from standda_jax.report.wording import LEGEND, Contents


def describe(contents: Contents, max_rows: int | None = None) -> str:
    """The flagged rows, smallest p-value first, and how to read them."""
    if not contents.frame["flagged"].any():
        return paragraph(contents.heading())
    table = pd.concat(contents.flagged_rows(), axis=1)
    lines = [table.columns.tolist(), *table.iloc[:max_rows].to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = [" " + "  ".join(map(str.rjust, line, widths)) for line in lines]
    if (hidden := len(table) + 1 - len(lines)) > 0:
        text.append(f" and {hidden} more")
    opening = paragraph(f"{contents.heading()} {contents.counts()}")
    closing = map(paragraph, [contents.standard(), LEGEND, contents.verdict])
    return "\n\n".join([opening, "\n".join(text), *closing])
