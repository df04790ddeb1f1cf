"""A report as text for a terminal."""

import math
import textwrap

import pandas as pd

from standda_jax.report import Report, why_nothing_is_flagged

LEVEL = 0.05
WIDTH = 80
LEGEND = (
    "The selective p-value allows for the row having been picked for its high score. The naive "
    "one does not, so it makes ordinary rows look significant. Both assume Gaussian rows: on "
    "skewed or heavy-tailed data, even the selective one is too small."
)


def format_p_value(log_p: float) -> str:
    """Three digits of a p-value, also where it is too small for a float."""
    if math.isnan(log_p):
        return "-"
    if log_p >= math.log(1e-3):
        return f"{math.exp(log_p):.3f}"
    if log_p == -math.inf:
        return "<1e-300"
    exponent, fraction = divmod(log_p / math.log(10), 1)
    digits, _, carry = f"{10**fraction:.1e}".partition("e")
    return f"{digits}e{int(exponent) + int(carry):03d}"


def paragraph(text: str) -> str:
    """`text`, wrapped."""
    return textwrap.fill(text, WIDTH, break_on_hyphens=False)


def describe(report: Report, beside: pd.Series | None = None) -> str:
    """The flagged rows, smallest p-value first, with an extra column `beside` them."""
    frame = report.to_frame()
    flagged = frame[frame["flagged"]].sort_values("log_p_value", kind="stable")
    heading = f"{len(flagged)} of {len(frame)} target rows flagged."
    if flagged.empty:
        return paragraph(f"{heading} {why_nothing_is_flagged(frame)}")

    significant = flagged["p_value"] <= LEVEL
    table = pd.DataFrame(
        {
            "row": flagged.index,
            "score": flagged["score"].map("{:.1f}".format),
            "naive p": [
                format_p_value(math.log(p) if p else -math.inf) for p in flagged["naive_p_value"]
            ],
            "selective p": flagged["log_p_value"].map(format_p_value),
            "verdict": significant.map({True: "significant", False: "may be chance"}).where(
                flagged["status"] == "ok", "untested: " + flagged["status"].str.replace("_", " ")
            ),
        }
    )
    if beside is not None:
        table[beside.name] = beside
    counts = (
        f"At the {LEVEL} level, each row taken alone: {significant.sum()} significant by the "
        f"selective p-value, {(flagged['naive_p_value'] <= LEVEL).sum()} by the naive one."
    )
    widths = [max(len(str(cell)) for cell in [name, *table[name]]) + 2 for name in table]
    text = table.to_string(index=False, col_space=widths)
    return "\n\n".join([heading, text, paragraph(counts), paragraph(LEGEND)])
