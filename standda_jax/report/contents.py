"""What every view shows of a report."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.basics.text import inert
from standda_jax.report.formatting import (
    column_name,
    format_apart,
    format_p_value,
    format_p_values,
    format_score,
)


class Contents(NamedTuple):
    """A report's data. Rows go by their positions in the target."""

    frame: pd.DataFrame
    # One line for each flagged row, or for each set of equal ones, the smallest p-value first. It
    # also has `copies`, and `stands_out` for those that stay significant after Holm's correction.
    flagged: pd.DataFrame
    leading: pd.DataFrame  # `leading_columns`, and whether each value `is_unusual`
    lines: np.ndarray | None  # of the rows in their file
    columns: tuple[Hashable, ...]
    source_scores: np.ndarray
    level: float
    correction: str
    settings: dict[str, Any]
    verdict: str
    approximation: str
    has_doubts: bool
    warnings: tuple[str, ...]  # what weakens the results
    notes: tuple[str, ...]  # what was done to the tables

    def labels(self) -> pd.DataFrame:
        """Give the flagged rows' labels as text."""
        positions = self.flagged.index.to_numpy()
        index = self.frame.index[positions]
        titles = ["row" if name is None else inert(name) for name in index.names]
        levels = [map(inert, index.get_level_values(level)) for level in range(index.nlevels)]
        labels = pd.DataFrame(list(zip(*levels, strict=True)), positions, titles)
        if self.lines is not None:
            labels.insert(1, "line", self.lines[positions].astype(str), allow_duplicates=True)
        return labels

    def table(self) -> pd.DataFrame:
        """Give the flagged rows' results as text."""
        flagged = self.flagged
        table = pd.DataFrame({"score": flagged["score"].map(format_score)})
        if (flagged["copies"] > 1).any():
            table.insert(0, "copies", flagged["copies"].astype(str))
        table["naive p"] = format_p_values(flagged["naive_p_value"])
        table["selective p"] = flagged["log_p_value"].map(format_p_value)
        if self.correction != "none":
            table["adjusted p"] = format_p_values(flagged["adjusted_p_value"])
        if "statistic_low" in flagged:
            ends = flagged[["statistic_low", "statistic_high"]].dropna()
            texts = [f"{low:.3g} to {high:.3g}" for low, high in ends.to_numpy()]
            table["distance"] = pd.Series(texts, ends.index, dtype=object)
        verdicts = flagged["significant"].map({True: "significant", False: "may be chance"})
        reasons = flagged["status"].map(lambda status: f"untested: {status.replace('_', ' ')}")
        table["verdict"] = verdicts.where(flagged["status"] == "ok", reasons)
        leading = self.leading[~self.leading.index.duplicated()]
        table["differs most in"] = leading["column"].map(column_name)
        if leading["value"].notna().any():
            beside = "expected" if leading["expected"].notna().any() else "usual"
            pairs = map(format_apart, leading["value"], leading[beside])
            table[["value", beside]] = pd.DataFrame(pairs, leading.index)
        else:  # A report of the first release has no more than this.
            table["by"] = leading["difference"].map("{:+.3g}".format)
        if "missing_columns" in flagged:
            table["lacks"] = flagged["missing_columns"].map(_shortened)
        return table.fillna("-")


def _shortened(names: str) -> str:
    first, *others = names.split(", ")
    return inert(first or "-") + (f" and {len(others)} more" if others else "")
