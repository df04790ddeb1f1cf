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
from standda_jax.diagnostics.differences import Difference
from standda_jax.diagnostics.note import Note
from standda_jax.distributions.expected import UNUSUAL_ABOVE
from standda_jax.inference.result import Status, status_names
from standda_jax.pickles import blank
from standda_jax.report import queries
from standda_jax.report.answered import open_queries, read_answered
from standda_jax.report.contents import Contents, labels_at
from standda_jax.report.differences import as_frame
from standda_jax.report.findings import CELL_FIELDS, Findings
from standda_jax.report.history import History, Timeline
from standda_jax.report.multiplicity import Correction, adjust, check_level
from standda_jax.report.neighbours import Neighbours
from standda_jax.report.notes import Message, messages_of
from standda_jax.report.terminal import describe
from standda_jax.screening.queries import NO_QUERIES
from standda_jax.storage.upgrades import REPORT_VERSION, upgraded_report

MAX_ROWS_SHOWN = 20
MAX_LEADING_SHOWN = 3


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
        notes: Iterable[Note],
        level: float,
        correction: Correction,
        approximation: str = "",
        sites: np.ndarray | None = None,
        differences: Sequence[Difference] = (),
        about: Sequence[str] = (),
        screened: pd.DataFrame = NO_QUERIES,
        decimals: np.ndarray | None = None,
        history: History | None = None,
        neighbours: Neighbours | None = None,
    ) -> None:
        self._neighbours = neighbours
        self._screened, self._decimals, self._history = screened, decimals, history
        self._folds, self._index, self._columns, self._sites = folds, index, columns, sites
        self._settings = settings | {"date": date.today().isoformat(), "version": __version__}
        self._notes = list(notes)
        self._approximation, self._differences, self._about = approximation, differences, about
        self.verdict, self.doubts = verdict, tuple(doubts)
        self.level, self.correction = level, correction

    @property
    def warnings(self) -> tuple[str, ...]:
        """See the class."""
        return tuple(x.text for x in messages_of(self._notes) if x.site is None)

    @warnings.setter
    def warnings(self, texts: Iterable[str]) -> None:
        messages = messages_of(self._notes)
        known = {message.text: message for message in messages if message.site is None}
        for_sites = [message for message in messages if message.site is not None]
        self._notes = [x.as_note() for x in [known.get(y, Message(y)) for y in texts] + for_sites]

    def to_frame(
        self, *, level: float | None = None, correction: Correction | None = None
    ) -> pd.DataFrame:
        """One line per target row, with the target's index.

        It has the fields of `Result` up to `status`, `adjusted_p_value` and `significant`, and
        with `by` the `site`. `status` is the name
        of a `Status` in lower case, and `statistic` is in scaled units. `level` and `correction`
        replace the detector's. If flagged rows have missing cells, `missing_columns` names them.
        If screening has set cells aside, `set_aside` names those: the row was tested without them.
        With a `subject`, `compared_with` says whether a row's result comes from its subject's other
        "visits", or from the other "subjects".

        For embeddings, `times_usual` says how many times as far out as a usual row each one lies.
        In `fit_test`, `nearest` lists the labels of a flagged row's closest unflagged rows.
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
        if len(aside := self._screened[self._screened["is_set_aside"]]):
            titles = pd.Series(map(str, self._names_of(aside["column"])), aside["position"])
            frame["set_aside"] = (
                titles.groupby(level=0).agg(", ".join).reindex(frame.index, fill_value="")
            )
        if self._history is not None:
            kinds = [pd.Series(x.compared_with, x.positions, dtype=object) for x in self._folds]
            frame["compared_with"] = pd.concat(kinds).reindex(frame.index, fill_value="")
        if self._neighbours is not None and (nearest := self._neighbours.nearest):
            labels = self._index
            frame["nearest"] = [
                labels[nearest[x]].tolist() if x in nearest else [] for x in frame.index
            ]
        if self._sites is not None:
            frame.insert(0, "site", self._sites)
        return frame.set_axis(self._index)

    def cells(self) -> pd.DataFrame:
        """One line for each unusual cell, the surest first. Only the Student test gives any.

        Each flagged row's worst cell has the `p_value` of the cell test. It is `significant` if
        that is at most `level` and its row is significant too. The row's other unusual cells follow
        it, without a p-value. `row` is the row's label, and further levels of the target's index
        follow it, as does the `site`. `expected` is what the row's other cells imply, and about 95%
        of normal values would lie from `expected_low` to `expected_high`.

        With a `subject`, that and the `time` follow the row's label too, and `expected` is what the
        other visits imply. `before` and `after` are the subject's values next to this one, from
        `time_before` and `time_after`.
        """
        cells = self._cells_by_position(self.to_frame()["significant"].to_numpy())
        positions = cells.pop("position").to_numpy()
        sites = None if self._sites is None else self._sites[positions]
        if self._history is not None:
            cells = cells.join(
                Timeline(self._history).around(positions, cells["column"].to_numpy())
            )
        labels = labels_at(self._labels[positions], sites, [*cells, *CELL_FIELDS])
        return pd.concat([labels, cells.assign(column=self._names_of(cells["column"]))], axis=1)

    def queries(self, answered: Any = None) -> pd.DataFrame:
        """One line for each cell or row that somebody should look up, the surest first.

        `row`, further identifiers and `site` are as in `cells`. `line` is the row's line in its
        file, which only the command knows. `column` is None for a whole row. `value` and `expected`
        are rounded as their column is, and `text` is a sentence that can be sent as it stands.

        The test gives the `reason` "unusual value", "unusual row" or "broken rule", with a
        `p_value`. Screening gives "limit", "sign", "unit", "code" or "copy", and has no p-value.
        Either may give "swapped", in one line for both cells. With a `subject`, the test also gives
        "unusual subject", and screening "jump", or "changed" in a column that is constant.

        `answered` is an earlier list, as a DataFrame or the path of a CSV or xlsx file, or a list
        of those. A cell with the same identifiers, column and value is then left out, and
        `attrs["answered"]` counts those. The identifiers are the target's index, which must not
        only number the rows.
        """
        contents = contents_of(self, answered)
        found, left_out = open_queries(contents)
        frame = queries.as_frame(contents, found)
        frame.attrs["answered"] = left_out
        return frame

    def differences(self) -> pd.DataFrame:
        """How each site, or each table, differs as a whole, the most striking first.

        The detector adapts to that, so none of it makes a row stand out. `difference` is "typical
        value", "spread", "missing share", "repeated value" for the share of the value `repeated`,
        or "rounding" for the share of its multiples. `value` is that of the `group`, and `others`
        that of the other groups. What is not `striking` is an ordinary shift, and `cause` names a
        likely one where it is plain. This describes the tested rows, and is no test.

        A line that is `since_training` compares a site with its own training rows, whose value is
        in `others`. The detector has not adapted to that, so it can make many rows stand out.
        """
        return as_frame(self._differences)

    @property
    def _labels(self) -> pd.Index:
        return self._index if self._history is None else self._history.identified(self._index)

    def _cells_by_position(self, significant: np.ndarray) -> pd.DataFrame:
        cells = pd.concat([fold.cells() for fold in self._folds], ignore_index=True)
        cells = cells.astype(
            dict.fromkeys(CELL_FIELDS, float) | {"position": int, "column": int, "is_tested": bool}
        )
        log_p, counts = cells.pop("log_p").to_numpy(), significant[cells["position"]]
        cells["p_value"] = np.exp(np.where(cells.pop("is_tested"), log_p, np.nan))
        cells["significant"] = counts & (cells["p_value"] <= self.level)
        is_sure = cells.groupby("position")["significant"].transform("any").to_numpy(bool)
        order = np.lexsort([cells["position"].to_numpy(), log_p, ~counts, ~is_sure])
        return cells.iloc[order].reset_index(drop=True)

    def _names_of(self, columns: pd.Series) -> list[Any]:
        return np.fromiter(self._columns, dtype=object)[columns.to_numpy()].tolist()

    def leading_columns(self, count: int = 3) -> pd.DataFrame:
        """For each flagged row, the `count` columns in which it differs most, largest first.

        The index is the target's. Under the Student test, `expected` is the value that the row's
        other cells and its context imply, and the distance from that decides the order. Under the
        other tests it is NaN, and `in_sd` decides.

        `difference` is the row's `value` less the `usual` one, which is the median in training for
        "student", and otherwise the mean of the unflagged target rows. `in_sd` is that difference
        over the column's standard deviation in training. Nine in ten training rows lie from
        `usual_low` to `usual_high`. All of this describes the row, and `cells` has the test of a
        column.
        """
        frame = self._leading_by_position(whole_number("count", count, least=1))
        frame = frame.drop(columns=["deviation", "expected_low", "expected_high"])
        return frame.set_axis(self._index[frame.index.to_numpy()])

    def _leading_by_position(self, count: int) -> pd.DataFrame:
        frame = pd.concat([fold.leading(count) for fold in self._folds]).sort_index(kind="stable")
        return frame.assign(column=self._names_of(frame["column"]))

    def to_text(self) -> str:
        """The findings and all flagged rows, as the command prints them."""
        return describe(contents_of(self))

    def to_html(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        details: Mapping[str, str] | None = None,
        site: Hashable | None = None,
        answered: Any = None,
    ) -> str:
        """One self-contained page, which is also written to `path` if that is given.

        It has any warnings, the findings in plain words, the flagged rows, the verdict, the scores
        and the settings. Jupyter shows the same for a report. `details` are further lines for its
        record, such as `{"Target": "june.csv"}`. "Target" and "Source" also go into the title.
        With `site`, the page is for that site's staff: it opens with their queries, and has no
        other site's rows or name. `answered` is as for `queries`.
        """
        from standda_jax.report.page import render  # Matplotlib takes a second to import.

        contents = contents_of(self, answered)
        page = render(
            contents if site is None else contents.for_site(site), details or {}, whole_page=True
        )
        if path is not None:
            write_atomically(path, page.encode())
        return page

    def _repr_html_(self) -> str:
        from standda_jax.report.page import render

        return render(contents_of(self), {}, whole_page=False)

    def __repr__(self) -> str:
        contents = contents_of(self)
        warnings = [paragraph(f"Warning: {text}") for text in contents.warnings]
        notes = [paragraph(f"Note: {text}") for text in contents.notes]
        return "\n\n".join([*warnings, describe(contents, MAX_ROWS_SHOWN), *notes])

    def __reduce__(self) -> tuple[Any, ...]:
        plain = {
            "format_version": REPORT_VERSION,
            "_folds": [x._asdict() for x in self._folds],
            "_differences": [x._asdict() for x in self._differences],
            "_screened": {name: x.to_numpy() for name, x in self._screened.items()},
            "_history": self._history and self._history._asdict(),
            "_neighbours": self._neighbours and self._neighbours._asdict(),
            "_messages": list(map(tuple, messages_of(self._notes))),
        }
        others = {name: value for name, value in vars(self).items() if name != "_notes"}
        return blank, ("Report",), others | plain

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state := upgraded_report(state))
        self._folds = [Findings(**fold) for fold in state["_folds"]]
        self._differences = [Difference(**x) for x in state["_differences"]]
        self._screened = pd.DataFrame(state["_screened"]) if state["_screened"] else NO_QUERIES
        self._history = state["_history"] and History(**state["_history"])
        self._neighbours = state["_neighbours"] and Neighbours(**state["_neighbours"])
        self._notes = [Message(*x).as_note() for x in vars(self).pop("_messages")]

    def _adjusted(self, correction: Correction) -> np.ndarray:
        adjusted = np.full(len(self._index), np.nan)
        for fold in self._folds:
            p_values = fold.fields["p_value"][fold.fields["flagged"]]
            adjusted[fold.flagged] = adjust(p_values, correction, len(self._folds))
        return adjusted


def contents_of(report: Report, answered: Any = None) -> Contents:
    """Gather what every view of a report shows. `answered` is as for `Report.queries`."""
    frame, leading = report.to_frame(), report._leading_by_position(MAX_LEADING_SHOWN)
    rows = frame.reset_index(drop=True)
    rows["stands_out"] = rows["significant"] & (report._adjusted("holm") <= report.level)
    rows = rows[rows["flagged"]].sort_values("log_p_value", kind="stable")
    records = {row: key for fold in report._folds for row, key in fold.records().items()}
    keys = [records.get(row, row) for row in rows.index]
    equal = rows.assign(key=keys).groupby(
        ["key", "significant", *rows.columns.intersection(["site"])], sort=False
    )
    is_unexpected = leading["deviation"].abs() > UNUSUAL_ABOVE
    # Beside all rows, a value of one category may be unusual and still be right.
    is_grouped = report._sites is not None or bool({"context", "subject"} & set(report._settings))
    is_unusual = is_unexpected | ((leading["in_sd"].abs() > UNUSUAL_ABOVE) & (not is_grouped))
    if report._neighbours is not None:  # An embedding's column is named only if it explains all.
        led = [row for fold in report._folds for row in fold.led_by_one()]
        leading = leading[leading.index.isin(led) & ~leading.index.duplicated()]
        is_unexpected, is_unusual = (pd.Series(x, leading.index) for x in (False, True))
    index = report._labels
    significant, unknown = frame["significant"].to_numpy(), np.full(len(report._columns), np.nan)
    cells = report._cells_by_position(significant)
    swaps = {k: v for x in report._folds for k, v in x.swaps().items() if significant[k]}
    found = report._screened
    return Contents(
        frame=frame.reset_index(drop=True),
        index=index,
        flagged=rows.assign(copies=equal["score"].transform("size"))[equal.cumcount() == 0],
        leading=leading.assign(is_unexpected=is_unexpected, is_unusual=is_unusual),
        source_scores=np.concatenate([fold.source_scores for fold in report._folds]),
        level=report.level,
        correction=report.correction,
        settings=report._settings,
        columns=report._columns,
        verdict=report.verdict,
        approximation=report._approximation,
        has_doubts=bool(report.doubts) or report._settings.get("method") == "naive",
        messages=messages_of(report._notes),
        wrong_cells=set(cells["position"][cells["significant"]]),
        cells=cells,
        values={
            row: values
            for fold in report._folds
            if fold.values is not None
            for row, values in zip(fold.flagged.tolist(), fold.values, strict=True)
        },
        swaps=swaps,
        # Two swapped values are two jumps, and share one query.
        screened=found[(found["reason"] != "jump") | ~found["position"].isin(list(swaps))],
        decimals=unknown if report._decimals is None else report._decimals,
        answered=None if answered is None else read_answered(answered, index),
        timeline=report._history and Timeline(report._history),
        neighbours=report._neighbours,
        broken_rules={k: v for fold in report._folds for k, v in fold.broken_rules().items()},
        differences=report._differences,
        about=report._about,
        flags=int(frame["flagged"].sum()),
    )
