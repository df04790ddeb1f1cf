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
from standda_jax.inference.result import Status
from standda_jax.pickles import blank, upgraded_report
from standda_jax.report.findings import Findings
from standda_jax.report.multiplicity import Correction, adjust, check_level
from standda_jax.report.terminal import describe
from standda_jax.report.wording import Contents

MAX_ROWS_SHOWN = 20
MAX_LEADING_SHOWN = 3
PICKLE_VERSION = 1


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
        *,
        index: pd.Index,
        columns: tuple[Hashable, ...],
        settings: dict[str, Any],
        verdict: str,
        doubts: Iterable[str],
        warnings: Iterable[str],
        level: float,
        correction: Correction,
    ) -> None:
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
        replace the detector's.
        """
        level = self.level if level is None else level
        correction = self.correction if correction is None else correction
        check_level(level, correction)
        parts = [pd.DataFrame(fold.fields, fold.positions) for fold in self._folds]
        frame = pd.concat(parts).reindex(range(len(self._index)))
        frame["flagged"] = frame["flagged"].eq(True)
        codes = frame["status"].fillna(Status.MISSING_VALUES).to_numpy(dtype=int)
        adjusted = np.full(len(frame), np.nan)
        for fold in self._folds:
            p_values = fold.fields["p_value"][fold.fields["flagged"]]
            adjusted[fold.flagged] = adjust(p_values, correction, len(self._folds))
        return frame.assign(
            status=np.array([code.name.lower() for code in Status], dtype=object)[codes],
            adjusted_p_value=adjusted,
            significant=adjusted <= level,
        ).set_axis(self._index)

    def leading_columns(self, count: int = 3) -> pd.DataFrame:
        """For each flagged row, the `count` columns in which it differs most, largest first.

        The index is the target's. `difference` is the row's `value` less the `usual` one, which is
        the median in training for "student", and otherwise the mean of the unflagged target rows.
        Nine in ten training rows lie from `usual_low` to `usual_high`. `in_sd` is the difference
        over the column's standard deviation in training, and decides the order. They describe the
        row, and are no test of a column.
        """
        frame = self._leading_by_position(whole_number("count", count, least=1))
        return frame.set_axis(self._index[frame.index.to_numpy()])

    def _leading_by_position(self, count: int) -> pd.DataFrame:
        frame = pd.concat([fold.leading(count) for fold in self._folds]).sort_index(kind="stable")
        names = np.fromiter(self._columns, dtype=object)[frame["column"].to_numpy()]
        return frame.assign(column=names.tolist())

    def to_text(self) -> str:
        """All flagged rows, the counts and the verdict, as the command prints them."""
        return describe(self._contents())

    def to_html(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        details: Mapping[str, str] | None = None,
    ) -> str:
        """One self-contained page, which is also written to `path` if that is given.

        It has the answer in plain words, the verdict, the warnings, the flagged rows, the scores
        and the settings. Jupyter shows the same for a report. `details` are further lines for its
        record, such as `{"Target": "june.csv"}`.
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
        warnings = [paragraph(f"Warning: {warning}") for warning in self.warnings]
        return "\n\n".join([describe(self._contents(), MAX_ROWS_SHOWN), *warnings])

    def __reduce__(self) -> tuple[Any, ...]:
        plain = {"format_version": PICKLE_VERSION, "_folds": [x._asdict() for x in self._folds]}
        return blank, ("Report",), vars(self) | plain

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state) if "format_version" in state else upgraded_report(state)
        if state.pop("format_version") > PICKLE_VERSION:
            raise ValueError("The pickle is of a report from a newer standda-jax. Upgrade it.")
        vars(self).update(state, _folds=[Findings(**fold) for fold in state["_folds"]])

    def _contents(self) -> Contents:
        return Contents(
            frame=self.to_frame(),
            leading=self._leading_by_position(MAX_LEADING_SHOWN),
            source_scores=np.concatenate([fold.source_scores for fold in self._folds]),
            level=self.level,
            correction=self.correction,
            settings=self._settings,
            columns=self._columns,
            verdict=self.verdict,
            has_doubts=bool(self.doubts) or self._settings.get("method") == "naive",
            warnings=self.warnings,
        )
