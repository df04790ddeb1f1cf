"""What the estimator returns."""

import textwrap
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from standda_jax.diagnostics import verdict
from standda_jax.findings import Findings
from standda_jax.fitting import Fitted
from standda_jax.inference.result import Status
from standda_jax.multiplicity import Correction, Standard
from standda_jax.training.recipe import whole_number

MAX_ROWS_SHOWN = 20
WIDTH = 80


class Report:
    """The outcome for every target row. `StandDA.test` and `StandDA.fit_test` build it.

    Attributes:
        verdict: How far to trust the p-values, in plain words, and what to use instead.
        doubts: The sentences of the verdict that speak against the test's assumptions, if any.
        warnings: What else was found that weakens the results, as sentences.
        level: The level that `significant` refers to.
        correction: The correction that it refers to.
    """

    def __init__(
        self,
        folds: Sequence[Findings],
        index: pd.Index,
        fitted: Fitted,
        standard: Standard,
        warnings: Iterable[str],
    ) -> None:
        self._folds, self._index = folds, index
        prepared = fitted.prepared
        self.verdict = verdict(prepared.test, prepared.doubts)
        if fitted.approximation:
            self.verdict += f" {fitted.approximation}"
        self.doubts = tuple(prepared.doubts)
        self.warnings = tuple(dict.fromkeys(warnings))
        self.level, self.correction = standard

    def to_frame(
        self, *, level: float | None = None, correction: Correction | None = None
    ) -> pd.DataFrame:
        """One line per target row, with the target's index.

        It has the fields of `Result`, `adjusted_p_value` and `significant`. `status` is the name
        of a `Status` in lower case, and `statistic` is in scaled units. `level` and `correction`
        replace the detector's.
        """
        standard = Standard(
            self.level if level is None else level,
            self.correction if correction is None else correction,
        )
        standard.check()
        frame = pd.concat([fold.frame for fold in self._folds]).sort_index()
        adjusted = np.full(len(frame), np.nan)
        for fold in self._folds:
            p_values = fold.frame["p_value"][fold.frame["flagged"]]
            adjusted[p_values.index] = standard.adjust(p_values.to_numpy(), len(self._folds))
        return frame.assign(
            status=[Status(code).name.lower() for code in frame["status"].tolist()],
            adjusted_p_value=adjusted,
            significant=adjusted <= standard.level,
        ).set_axis(self._index)

    def leading_columns(self, count: int = 3) -> pd.DataFrame:
        """For each flagged row, the `count` columns in which it differs most, largest first.

        The index is the target's. `difference` is from the mean of the unflagged target rows, in
        the data's units. `in_sd` divides that by the column's standard deviation in training, and
        decides the order. They describe the row, and are no test of a column.
        """
        count, records = whole_number("count", count, least=1), []
        for fold in self._folds:
            table = fold.differences.dropna()
            for position, differences in zip(table.index, table.to_numpy(), strict=True):
                # In a column that was constant, any difference is infinitely many.
                with np.errstate(divide="ignore", invalid="ignore"):
                    sizes = np.nan_to_num(
                        differences / fold.column_sd, posinf=np.inf, neginf=-np.inf
                    )
                leading = np.argsort(-np.abs(sizes), kind="stable")[:count]
                records += [(position, table.columns[i], differences[i], sizes[i]) for i in leading]
        records.sort(key=lambda record: record[0])
        frame = pd.DataFrame(records, columns=["position", "column", "difference", "in_sd"])
        return frame.set_index(self._index[frame.pop("position").to_numpy(dtype=int)])

    def __repr__(self) -> str:
        frame = self.to_frame()
        flagged = frame[frame["flagged"]].sort_values("log_p_value", kind="stable")
        lines = [f"{len(flagged)} of {len(frame)} target rows flagged"]
        if len(flagged):
            adjusted = [] if self.correction == "none" else ["adjusted_p_value"]
            table = flagged[
                ["score", "naive_p_value", "p_value", *adjusted, "significant", "status"]
            ]
            lines.append(table.to_string(max_rows=MAX_ROWS_SHOWN, float_format="{:.3g}".format))
            lines.append(paragraph(self.verdict))
        else:
            lines[0] += ". " + why_nothing_is_flagged(frame)
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def paragraph(text: str) -> str:
    """`text`, wrapped."""
    return textwrap.fill(text, WIDTH, break_on_hyphens=False)


def why_nothing_is_flagged(frame: pd.DataFrame) -> str:
    """The reason, from a report's frame without flagged rows."""
    if (frame["status"] == "too_few_rows").any():
        return "At this contamination, there are too few rows to flag even one."
    if (frame["status"] == "tied_at_cut").any():
        return "The target's highest scores are tied, and do not all fit above the cut."
    return "No target row is among the highest scores."
