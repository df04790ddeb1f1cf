"""A report's words and numbers, which every view shares."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.basics.text import inert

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


class Contents(NamedTuple):
    """What the views show of a report."""

    frame: pd.DataFrame
    columns: tuple[Hashable, ...]
    leading: pd.DataFrame  # `leading_columns`, with the rows' positions as the index
    source_scores: np.ndarray
    level: float
    correction: str
    settings: dict[str, Any]
    verdict: str
    has_doubts: bool
    warnings: tuple[str, ...]

    def heading(self) -> str:
        """How many rows are flagged; and if none is, why."""
        flagged, status = self.frame["flagged"].sum(), set(self.frame["status"])
        tested = (self.frame["status"] != "missing_values").sum()
        text = f"{flagged} of {tested} target rows flagged."
        if flagged:
            return text
        if "threshold" in self.settings:
            return f"{text} None scores above the threshold."
        if "too_few_rows" in status:
            return f"{text} At this contamination, there are too few rows to flag even one."
        if "tied_at_cut" in status:
            return f"{text} The target's highest scores are tied, and do not all fit above the cut."
        return f"{text} The highest scores are all the source's."

    def counts(self) -> str:
        """How many rows are significant, and how many of them chance alone would give."""
        tested, significant = (self.frame["status"] == "ok").sum(), self.frame["significant"].sum()
        if not self.frame["flagged"].any():
            return ""
        found = f"{significant or 'None'} of them {'are' if significant > 1 else 'is'} significant."
        if self.has_doubts:
            return f"{found} Chance alone may explain any number of those: see the verdict."
        expected = tested * self.level
        chance = f"about {expected:.0f}" if expected >= 10 else f"about {expected:.2g}"
        if self.correction != "none":
            chance = f"none in {1 - self.level:.0%} of such reports"
        return f"{found} If all were normal, chance alone would give {chance}."

    def standard(self) -> str:
        """What it took to be significant."""
        naive = (self.frame["naive_p_value"] <= self.level).sum()
        return (
            f"At the {self.level:g} level, {CORRECTIONS[self.correction]}: "
            f"{self.frame['significant'].sum()} significant by the selective p-value. The naive "
            f"one, uncorrected, would give {naive}."
        )

    def flagged_rows(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Their labels and their results as text, by position, smallest p-value first."""
        frame = self.frame.reset_index(drop=True)
        flagged = frame[frame["flagged"]].sort_values("log_p_value", kind="stable")
        table = pd.DataFrame({"score": flagged["score"].map(_three_digits)})
        table["naive p"] = _format_p_values(flagged["naive_p_value"])
        table["selective p"] = flagged["log_p_value"].map(format_p_value)
        if self.correction != "none":
            table["adjusted p"] = _format_p_values(flagged["adjusted_p_value"])
        if "statistic_low" in flagged:
            ends = flagged[["statistic_low", "statistic_high"]].dropna()
            texts = [f"{low:.3g} to {high:.3g}" for low, high in ends.to_numpy()]
            table["distance"] = pd.Series(texts, ends.index, dtype=object)
        verdicts = flagged["significant"].map({True: "significant", False: "may be chance"})
        reasons = flagged["status"].map(lambda status: f"untested: {status.replace('_', ' ')}")
        table["verdict"] = verdicts.where(flagged["status"] == "ok", reasons)
        leading = self.leading.groupby(level=0).head(1)
        table["differs most in"] = leading["column"].map(column_name)
        if leading["value"].notna().any():
            pairs = map(format_apart, leading["value"], leading["usual"])
            table[["value", "usual"]] = pd.DataFrame(pairs, leading.index)
        else:  # A report of the first release has no more than this.
            table["by"] = leading["difference"].map("{:+.3g}".format)

        index = self.frame.index[flagged.index.to_numpy()]
        titles = ["row" if name is None else inert(name) for name in index.names]
        levels = [map(inert, index.get_level_values(level)) for level in range(index.nlevels)]
        labels = pd.DataFrame(list(zip(*levels, strict=True)), table.index, titles)
        return labels, table.fillna("-")


def column_name(label: Any) -> str:
    """A bare number would run into the values beside it."""
    return f"column {label}" if isinstance(label, Real) else inert(label)


def format_value(value: float, digits: int = 4) -> str:
    """Give a few digits of a measurement, and all that stand before its decimal point."""
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def format_apart(value: float, *others: float) -> list[str]:
    """Format the numbers with enough digits to show where the first differs from another."""
    for digits in range(4, 18):
        texts = [format_value(number, digits) for number in (value, *others)]
        if all(x == value or text != texts[0] for x, text in zip(others, texts[1:], strict=True)):
            break
    return texts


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


def _three_digits(score: float) -> str:
    return f"{score:.1f}" if 10 <= score < 1e6 else f"{score:#.3g}"
