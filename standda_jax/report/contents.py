"""What every view shows of a report."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.basics.text import inert, listed
from standda_jax.diagnostics.differences import Difference
from standda_jax.report.differences import site_name
from standda_jax.report.formatting import (
    as_recorded,
    column_name,
    format_apart,
    format_p_value,
    format_p_values,
    format_ratio,
    format_score,
)
from standda_jax.report.history import Timeline
from standda_jax.report.neighbours import Neighbours
from standda_jax.report.notes import Message
from standda_jax.tables.categories import category_key


class Contents(NamedTuple):
    """A report's data. Rows go by their positions in the target."""

    frame: pd.DataFrame
    index: pd.Index  # type: ignore[assignment]  # the target's
    # One line for each flagged row, or for each set of equal ones, the smallest p-value first. It
    # also has `copies`, and `stands_out` for those that stay significant after Holm's correction.
    flagged: pd.DataFrame
    leading: pd.DataFrame  # `leading_columns`, and whether each value `is_unusual`
    columns: tuple[Hashable, ...]
    source_scores: np.ndarray
    level: float
    correction: str
    settings: dict[str, Any]
    verdict: str
    approximation: str
    has_doubts: bool
    messages: Sequence[Message]
    wrong_cells: set[int]  # the rows whose worst cell is significant
    cells: pd.DataFrame  # as `Report.cells`, with positions for the rows and the columns
    values: dict[int, np.ndarray]  # of the flagged rows
    swaps: dict[int, dict[int, float]]  # two values of a significant row, by their columns
    screened: pd.DataFrame  # see `screening/queries.py`
    decimals: np.ndarray  # of each column; NaN where that is not known
    broken_rules: dict[int, list[tuple[np.ndarray, float]]]
    differences: Sequence[Difference]
    about: Sequence[str]  # what the fit took from the source
    flags: int  # of all sites
    lines: np.ndarray | None = None  # of the rows in their file
    cell_lines: np.ndarray | None = None  # of each cell, if the file was a long table; or 0
    descriptions: Mapping[Hashable, str] = {}  # of some columns, as a file labels them
    timeline: Timeline | None = None  # if the rows are visits
    neighbours: Neighbours | None = None  # if they are embeddings
    answered: dict[Any, Any] | None = None  # the earlier queries; see `answered.py`
    site: str | None = None  # if these are the contents for one site's owner

    @property
    def warnings(self) -> list[str]:
        """What weakens the results."""
        return [message.text for message in self._shown if not message.is_remark]

    @property
    def notes(self) -> list[str]:
        """What was done to the tables."""
        return [message.text for message in self._shown if message.is_remark]

    @property
    def _shown(self) -> list[Message]:
        is_shared = self.site is not None
        return [x for x in self.messages if x.site == self.site or (is_shared and x.is_general)]

    @property
    def has_sites(self) -> bool:
        """Whether the rows have sites."""
        return "site" in self.frame

    @property
    def identifier_levels(self) -> list[int]:
        """Those of the index that name a row, and do not only number it."""
        return identifier_levels(self.index)

    def identifiers(self, positions: np.ndarray, taken: Sequence[str]) -> pd.DataFrame:
        """Give these rows' labels, and their sites, under titles that are not `taken`."""
        sites = self.frame["site"][positions].to_numpy() if self.has_sites else None
        return labels_at(self.index[positions], sites, taken)

    def short_name(self, position: int) -> str:
        """Give a row's identifiers, or else its number, without their titles."""
        labels = self.index[position] if self.index.nlevels > 1 else [self.index[position]]
        return " ".join(inert(labels[level]) for level in self.identifier_levels or [0])

    def name_of(self, label: Hashable) -> str:
        """Name a column, with what its file says of it."""
        description = self.descriptions.get(label)
        return column_name(label) + (f" ({inert(description)})" if description else "")

    def line_of(self, position: int, column: int = -1) -> int | None:
        """Find a cell in its file, or else its row."""
        if self.cell_lines is not None and column >= 0 and self.cell_lines[position, column]:
            return int(self.cell_lines[position, column])
        return None if self.lines is None else int(self.lines[position])

    def is_of_subject(self, position: int) -> bool:
        """Say whether a row's result comes from comparing its subject with the others."""
        return self.timeline is not None and self.frame["compared_with"][position] == "subjects"

    def shown(self, column: int, value: float) -> float:
        """Round a cell's value, if it has more digits than anybody typed."""
        return as_recorded(float(value), self.decimals[column])

    def for_site(self, site: Hashable) -> "Contents":
        """Keep what one site's owner may see."""
        if not self.has_sites:
            raise ValueError("The report has no sites. Name their column with by.")
        names = {category_key(name): name for name in self.frame["site"].unique()}
        if (name := names.get(category_key(str(site)))) is None:
            raise ValueError(f"There is no site {site!r}. The sites are: {listed(names.values())}.")
        flagged, leading = self.flagged[self.flagged["site"] == name], self.leading
        # The usual values are those of all sites, and stand in where no value is expected.
        has_expected = leading["expected"].notna() & (leading["expected"] != leading["value"])
        frame = self.frame[self.frame["site"] == name]
        return self._replace(
            frame=frame,
            screened=self.screened[self.screened["position"].isin(frame.index)],
            flagged=flagged,
            leading=leading[has_expected & leading.index.isin(flagged.index)],
            differences=[x for x in self.differences if x.group == name],
            site=name,
        )

    def labels(self) -> pd.DataFrame:
        """Give the flagged rows' labels as text."""
        positions = self.flagged.index.to_numpy()
        index = self.index[positions]
        titles = ["row" if name is None else inert(name) for name in index.names]
        levels = [map(inert, index.get_level_values(level)) for level in range(index.nlevels)]
        labels = pd.DataFrame(list(zip(*levels, strict=True)), positions, titles)
        if self.lines is not None:
            worst = self.leading["column"][~self.leading.index.duplicated()].map(self.columns.index)
            lines = [str(self.line_of(x, worst.get(x, -1))) for x in positions]
            labels.insert(1, "line", np.array(lines, object), allow_duplicates=True)
        if self.has_sites and self.site is None:
            sites = self.flagged["site"].map(site_name).to_numpy()
            labels.insert(labels.shape[1], "site", sites, allow_duplicates=True)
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
        if self.neighbours is None:
            table["differs most in"] = leading["column"].map(column_name)
        else:
            table["times as far out"] = flagged["times_usual"].map(format_ratio)
            leading = leading[:0]
        if leading["value"].notna().any():
            beside = "expected" if leading["expected"].notna().any() else "usual"
            pairs = map(format_apart, leading["value"], leading[beside])
            table[["value", beside]] = pd.DataFrame(pairs, leading.index)
        elif len(leading):  # A report of the first release has no more than this.
            table["by"] = leading["difference"].map("{:+.3g}".format)
        if "missing_columns" in flagged:
            table["lacks"] = flagged["missing_columns"].map(_shortened)
        return table.astype(object).fillna("-")


def identifier_levels(index: pd.Index) -> list[int]:
    """List the levels that name a row. The first may only number the rows."""
    first = index.levels[0] if isinstance(index, pd.MultiIndex) else index
    counts = index.names[0] in (None, "row") and first.dtype.kind in "iu"
    return list(range(int(counts), index.nlevels))


def labels_at(index: pd.Index, sites: np.ndarray | None, taken: Sequence[str]) -> pd.DataFrame:
    """Start a table with a column for each level of the `index`, and one for any `sites`."""
    labels = pd.DataFrame({x: index.get_level_values(x) for x in range(index.nlevels)})
    others = [f"{x} (id)" if x in ("row", "site", *taken) else x for x in index.names[1:]]
    labels = labels.set_axis(["row", *others], axis=1)
    return labels if sites is None else labels.assign(site=sites)


def _shortened(names: str) -> str:
    first, *others = names.split(", ")
    return inert(first or "-") + (f" and {len(others)} more" if others else "")
