"""A report as text."""

import textwrap

import pandas as pd

import standda_jax.report.wording as wording
from standda_jax.basics.text import WIDTH, paragraph
from standda_jax.report.contents import Contents
from standda_jax.report.differences import sentences
from standda_jax.report.overview import answered_summary, screening_summary

MAX_SENTENCES = 10  # under each finding


def describe(contents: Contents, max_rows: int | None = None) -> str:
    """Give the findings, then the flagged rows, smallest p-value first, and how to read them."""
    differences = sentences(contents.differences, contents.has_sites)
    wholes = [_listed(wording.differences_heading(contents), differences)] if differences else []
    about = list(map(paragraph, filter(None, [" ".join(contents.about)])))
    heading, found = screening_summary(contents)
    screened = [_listed(heading, _first_of([x for x, _ in found], len(found)))] if found else []
    screened += map(paragraph, filter(None, [answered_summary(contents)]))
    if contents.flagged.empty:
        return "\n\n".join([*screened, paragraph(wording.heading(contents)), *wholes, *about])
    labels = contents.labels()
    parts = [paragraph(f"Warning: {contents.verdict}")] if contents.has_doubts else []
    parts += screened
    for sentence, positions in wording.findings(contents):
        items = [
            f"{wording.row_title(contents, labels, x)}: {wording.row_reason(contents, x)}"
            for x in positions[:MAX_SENTENCES]
        ]
        parts.append(_listed(sentence, _first_of(items, len(positions))))
    parts += wholes
    parts.append(f"{wording.heading(contents)}\n{_aligned(labels, contents.table(), max_rows)}")
    parts += [paragraph(wording.standard(contents)), *about]
    if not contents.has_doubts:
        parts += map(
            paragraph, filter(None, [wording.short_verdict(contents), contents.approximation])
        )
    return "\n\n".join(parts)


def _first_of(items: list[str], count: int) -> list[str]:
    more = count - MAX_SENTENCES
    return items[:MAX_SENTENCES] + [f"And {more} more."] * (more > 0)


def _listed(sentence: str, items: list[str]) -> str:
    lines = (
        textwrap.fill(f"- {x}", WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for x in items
    )
    return "\n".join([paragraph(sentence), *lines])


def _aligned(labels: pd.DataFrame, results: pd.DataFrame, max_rows: int | None) -> str:
    table = pd.concat([labels, results], axis=1)
    lines = [table.columns.tolist(), *table.iloc[:max_rows].to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = [" " + "  ".join(map(str.rjust, line, widths)) for line in lines]
    if (hidden := len(table) + 1 - len(lines)) > 0:
        text.append(f" and {hidden} more")
    return "\n".join(text)
