"""What the estimator returns."""

import os
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from standda_jax.atomic import write_atomically
from standda_jax.findings import Findings
from standda_jax.fitting import Fitted
from standda_jax.inference.arguments import Options
from standda_jax.inference.result import Status
from standda_jax.multiplicity import Correction, Standard
from standda_jax.training.recipe import whole_number
from standda_jax.views.terminal import describe
from standda_jax.views.wording import Contents, paragraph

MAX_ROWS_SHOWN = 20
MAX_LEADING_SHOWN = 3
SETTINGS = ("test", "method", "alternative", "contamination")
NAIVE = (
    "Do not read these p-values as error rates: the 'naive' method ignores that the rows were "
    "picked for their high scores."
)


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
        options: Options,
        standard: Standard,
        warnings: Iterable[str],
    ) -> None:
        self._folds, self._index = folds, index
        self._options = options
        self.verdict = NAIVE if options.method == "naive" else fitted.verdict
        self.doubts = tuple(fitted.prepared.doubts)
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
        frame = self._leading_by_position(whole_number("count", count, least=1))
        return frame.set_axis(self._index[frame.index.to_numpy()])

    def _leading_by_position(self, count: int) -> pd.DataFrame:
        records = []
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
        return frame.set_index(frame.pop("position").to_numpy(dtype=int))

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """One self-contained page, which is also written to `path` if that is given.

        It has the verdict, the warnings, the flagged rows and both domains' scores. Jupyter shows
        the same for a report.
        """
        from standda_jax.views.page import render  # Matplotlib takes a second to import.

        page = render(self._contents(), whole_page=True)
        if path is not None:
            write_atomically(path, page.encode())
        return page

    def _repr_html_(self) -> str:
        from standda_jax.views.page import render

        return render(self._contents(), whole_page=False)

    def __repr__(self) -> str:
        warnings = [paragraph(f"Warning: {warning}") for warning in self.warnings]
        return "\n\n".join([describe(self._contents(), MAX_ROWS_SHOWN), *warnings])

    def _contents(self) -> Contents:
        return Contents(
            frame=self.to_frame(),
            leading=self._leading_by_position(MAX_LEADING_SHOWN),
            source_scores=np.concatenate([fold.source_scores for fold in self._folds]),
            level=self.level,
            correction=self.correction,
            settings=", ".join(f"{name} {getattr(self._options, name)}" for name in SETTINGS),
            verdict=self.verdict,
            has_doubts=bool(self.doubts) or self._options.method == "naive",
            warnings=self.warnings,
        )
