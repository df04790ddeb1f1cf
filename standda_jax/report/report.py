"""What the estimator returns."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from standda_jax import __version__
from standda_jax.basics.atomic import write_atomically
from standda_jax.basics.checks import whole_number
from standda_jax.basics.text import paragraph
from standda_jax.distributions.expected import UNUSUAL_ABOVE
from standda_jax.inference.result import Status, status_names
from standda_jax.pickles import blank, upgraded_report
from standda_jax.report.contents import Contents
from standda_jax.report.findings import Findings
from standda_jax.report.multiplicity import Correction, adjust, check_level
from standda_jax.report.terminal import describe

MAX_ROWS_SHOWN = 20
MAX_LEADING_SHOWN = 3
PICKLE_VERSION = 2


class Report:
    """The outcome for every target row. `StandDA.test` and `StandDA.fit_test` build it.

    Attributes:
        verdict: How far to trust the p-values, in plain words, and what to use instead.
        doubts: The sentences of the verdict that speak against the test's assumptions, if any.
        warnings: What else was found that weakens the results, as sentences.
        level: The level that `significant` refers to.
        correction: The correction that it refers to.
    """

    # A report from an earlier release lacks these.
    _notes: tuple[str, ...] = ()  # those of `warnings` that only say what was done to the tables
    _approximation = ""
    _lines: np.ndarray | None = None  # of the rows in their file, which the command sets

    def __init__(
        self,
        folds: Sequence[Findings],
        *,
        index: pd.Index,
        columns: tuple[Hashable, ...],
        settings: dict[str, Any],
        verdict: str,
        doubts: Iterable[str],
        warnings: Iterable[str],
        level: float,
        correction: Correction,
        notes: Iterable[str] = (),
        approximation: str = "",
    ) -> None:
        self._notes, self._approximation = tuple(notes), approximation
        self._folds, self._index, self._columns = folds, index, columns
        self._settings = settings | {"date": date.today().isoformat(), "version": __version__}
        self.verdict, self.doubts = verdict, tuple(doubts)
        self.warnings = tuple(dict.fromkeys(warnings))
        self.level, self.correction = level, correction

    def to_frame(
        self, *, level: float | None = None, correction: Correction | None = None
    ) -> pd.DataFrame:
        """One line per target row, with the target's index.

        It has the fields of `Result`, `adjusted_p_value` and `significant`. `status` is the name
        of a `Status` in lower case, and `statistic` is in scaled units. `level` and `correction`
        replace the detector's. If flagged rows have missing cells, `missing_columns` names them.
        """
        level = self.level if level is None else level
        correction = self.correction if correction is None else correction
        check_level(level, correction)
        parts = [pd.DataFrame(fold.fields, fold.positions) for fold in self._folds]
        frame = pd.concat(parts).reindex(range(len(self._index)))
        frame["flagged"] = frame["flagged"].eq(True)
        codes = frame["status"].fillna(Status.MISSING_VALUES).to_numpy(dtype=int)
        adjusted = self._adjusted(correction)
        frame = frame.assign(
            status=status_names(codes), adjusted_p_value=adjusted, significant=adjusted <= level
        )
        if gaps := {k: v for fold in self._folds for k, v in fold.missing_columns().items()}:
            names = {row: ", ".join(str(self._columns[i]) for i in x) for row, x in gaps.items()}
            frame["missing_columns"] = pd.Series(names).reindex(frame.index, fill_value="")
        return frame.set_axis(self._index)

    def leading_columns(self, count: int = 3) -> pd.DataFrame:
        """For each flagged row, the `count` columns in which it differs most, largest first.

        The index is the target's. Under the Student test, `expected` is the value that the row's
        other cells and its context imply, and the distance from that decides the order. Under the
        other tests it is NaN, and `in_sd` decides.

        `difference` is the row's `value` less the `usual` one, which is the median in training for
        "student", and otherwise the mean of the unflagged target rows. `in_sd` is that difference
        over the column's standard deviation in training. Nine in ten training rows lie from
        `usual_low` to `usual_high`. All of this describes the row, and is no test of a column.
        """
        frame = self._leading_by_position(whole_number("count", count, least=1))
        return frame.drop(columns="deviation").set_axis(self._index[frame.index.to_numpy()])

    def _leading_by_position(self, count: int) -> pd.DataFrame:
        frame = pd.concat([fold.leading(count) for fold in self._folds]).sort_index(kind="stable")
        names = np.fromiter(self._columns, dtype=object)[frame["column"].to_numpy()]
        return frame.assign(column=names.tolist())

    def to_text(self) -> str:
        """The findings and all flagged rows, as the command prints them."""
        return describe(self._contents())

    def to_html(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        details: Mapping[str, str] | None = None,
    ) -> str:
        """One self-contained page, which is also written to `path` if that is given.

        It has any warnings, the findings in plain words, the flagged rows, the verdict, the scores
        and the settings. Jupyter shows the same for a report. `details` are further lines for its
        record, such as `{"Target": "june.csv"}`. "Target" and "Source" also go into the title.
        """
        from standda_jax.report.page import render  # Matplotlib takes a second to import.

        page = render(self._contents(), details or {}, whole_page=True)
        if path is not None:
            write_atomically(path, page.encode())
        return page

    def _repr_html_(self) -> str:
        from standda_jax.report.page import render

        return render(self._contents(), {}, whole_page=False)

    def __repr__(self) -> str:
        contents = self._contents()
        warnings = [paragraph(f"Warning: {text}") for text in contents.warnings]
        notes = [paragraph(f"Note: {text}") for text in contents.notes]
        return "\n\n".join([*warnings, describe(contents, MAX_ROWS_SHOWN), *notes])

    def __reduce__(self) -> tuple[Any, ...]:
        plain = {"format_version": PICKLE_VERSION, "_folds": [x._asdict() for x in self._folds]}
        return blank, ("Report",), vars(self) | plain

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state) if "format_version" in state else upgraded_report(state)
        if state.pop("format_version") > PICKLE_VERSION:
            raise ValueError("The pickle is of a report from a newer standda-jax. Upgrade it.")
        vars(self).update(state, _folds=[Findings(**fold) for fold in state["_folds"]])

    def _adjusted(self, correction: Correction) -> np.ndarray:
        adjusted = np.full(len(self._index), np.nan)
        for fold in self._folds:
            p_values = fold.fields["p_value"][fold.fields["flagged"]]
            adjusted[fold.flagged] = adjust(p_values, correction, len(self._folds))
        return adjusted

    def _contents(self) -> Contents:
        frame, leading = self.to_frame(), self._leading_by_position(MAX_LEADING_SHOWN)
        rows = frame.reset_index(drop=True)
        rows["stands_out"] = rows["significant"] & (self._adjusted("holm") <= self.level)
        rows = rows[rows["flagged"]].sort_values("log_p_value", kind="stable")
        records = {row: key for fold in self._folds for row, key in fold.records().items()}
        keys = [records.get(row, row) for row in rows.index]
        equal = rows.assign(key=keys).groupby(["key", "significant"], sort=False)
        is_unexpected = leading["deviation"].abs() > UNUSUAL_ABOVE
        return Contents(
            frame=frame,
            flagged=rows.assign(copies=equal["score"].transform("size"))[equal.cumcount() == 0],
            leading=leading.assign(
                is_unexpected=is_unexpected,
                is_unusual=is_unexpected | (leading["in_sd"].abs() > UNUSUAL_ABOVE),
            ),
            lines=self._lines,
            source_scores=np.concatenate([fold.source_scores for fold in self._folds]),
            level=self.level,
            correction=self.correction,
            settings=self._settings,
            columns=self._columns,
            verdict=self.verdict,
            approximation=self._approximation,
            has_doubts=bool(self.doubts) or self._settings.get("method") == "naive",
            warnings=tuple(text for text in self.warnings if text not in self._notes),
            notes=tuple(text for text in self.warnings if text in self._notes),
        )
