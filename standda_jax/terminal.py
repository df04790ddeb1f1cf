"""A report as text for a terminal."""

import math

import pandas as pd

from standda_jax.report import Report, paragraph, why_nothing_is_flagged

LEGEND = (
    "The selective p-value allows for the row having been picked for its high score. The naive "
    "one does not, so it makes ordinary rows look significant."
)
CORRECTIONS = {
    "none": "each row taken alone",
    "holm": "with Holm's correction",
    "by": "with Benjamini and Yekutieli's correction",
    "bh": "with Benjamini and Hochberg's correction",
}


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


def _format_p_values(p_values: pd.Series) -> pd.Series:
    return p_values.map(lambda p: format_p_value(math.log(p) if p else -math.inf))


def describe(report: Report, beside: pd.Series | None = None) -> str:
    """The flagged rows, smallest p-value first, with an extra column `beside` them."""
    frame = report.to_frame()
    flagged = frame[frame["flagged"]].sort_values("log_p_value", kind="stable")
    heading = f"{len(flagged)} of {len(frame)} target rows flagged."
    if flagged.empty:
        return paragraph(f"{heading} {why_nothing_is_flagged(frame)}")

    table = pd.DataFrame({"row": flagged.index, "score": flagged["score"].map("{:.1f}".format)})
    table["naive p"] = _format_p_values(flagged["naive_p_value"])
    table["selective p"] = flagged["log_p_value"].map(format_p_value)
    if report.correction != "none":
        table["adjusted p"] = _format_p_values(flagged["adjusted_p_value"])
    if "statistic_low" in flagged:
        ends = flagged[["statistic_low", "statistic_high"]].dropna()
        table["distance"] = pd.Series([f"{a:.3g} to {b:.3g}" for a, b in ends.values], ends.index)
    verdicts = flagged["significant"].map({True: "significant", False: "may be chance"})
    reasons = "untested: " + flagged["status"].str.replace("_", " ")
    table["verdict"] = verdicts.where(flagged["status"] == "ok", reasons)
    if beside is not None:
        table[beside.name] = beside
    leading = report.leading_columns(1)
    texts = [f"{name} {amount:+.3g}" for name, amount in leading[["column", "difference"]].values]
    table["differs most in"] = pd.Series(texts, leading.index, dtype=object)
    table = table.fillna("-")

    counts = (
        f"At the {report.level:g} level, {CORRECTIONS[report.correction]}: "
        f"{flagged['significant'].sum()} significant by the selective p-value. The naive one, "
        f"uncorrected, would give {(flagged['naive_p_value'] <= report.level).sum()}."
    )
    widths = [max(len(str(cell)) for cell in [name, *table[name]]) + 1 for name in table]
    text = table.to_string(index=False, col_space=widths)
    return "\n\n".join([heading, text, *map(paragraph, [counts, LEGEND, report.verdict])])
