"""A report as text."""

import textwrap

import pandas as pd

import standda_jax.report.wording as wording
from standda_jax.basics.text import WIDTH, paragraph
from standda_jax.report.contents import Contents

MAX_SENTENCES = 10  # under each finding


def describe(contents: Contents, max_rows: int | None = None) -> str:
    """Give the findings, then the flagged rows, smallest p-value first, and how to read them."""
    if contents.flagged.empty:
        return paragraph(wording.heading(contents))
    labels = contents.labels()
    parts = [paragraph(f"Warning: {contents.verdict}")] if contents.has_doubts else []
    for sentence, positions in wording.findings(contents):
        lines = [paragraph(sentence)]
        for position in positions[:MAX_SENTENCES]:
            title = wording.row_title(contents, labels, position)
            text = f"- {title}: {wording.row_reason(contents, position)}"
            lines += textwrap.wrap(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        if (more := len(positions) - MAX_SENTENCES) > 0:
            lines.append(f"- And {more} more.")
        parts.append("\n".join(lines))
    parts.append(f"{wording.heading(contents)}\n{_aligned(labels, contents.table(), max_rows)}")
    parts.append(paragraph(wording.standard(contents)))
    if not contents.has_doubts:
        parts += map(
            paragraph, filter(None, [wording.short_verdict(contents), contents.approximation])
        )
    return "\n\n".join(parts)


def _aligned(labels: pd.DataFrame, results: pd.DataFrame, max_rows: int | None) -> str:
    table = pd.concat([labels, results], axis=1)
    lines = [table.columns.tolist(), *table.iloc[:max_rows].to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = [" " + "  ".join(map(str.rjust, line, widths)) for line in lines]
    if (hidden := len(table) + 1 - len(lines)) > 0:
        text.append(f" and {hidden} more")
    return "\n".join(text)
