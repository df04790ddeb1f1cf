"""From a `Fitted` and rows that have been read to a `Report`."""

from collections.abc import Callable, Sequence
from itertools import groupby
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from standda_jax.diagnostics.batches import (
    stuck_rows,
    tied_rows,
)
from standda_jax.diagnostics.columns import site_gaps_notes
from standda_jax.diagnostics.differences import Difference
from standda_jax.diagnostics.note import Note, note
from standda_jax.distributions.ordered import quantiles_of
from standda_jax.estimator import choosing
from standda_jax.estimator.describing import describe_flags, times_usual
from standda_jax.estimator.parameters import Parameters
from standda_jax.estimator.reading import Read, read_rows
from standda_jax.fitted import Fitted
from standda_jax.inference.algorithm import answer_flagged, flag
from standda_jax.inference.checks import checked
from standda_jax.inference.confidence import all_intervals
from standda_jax.inference.hypotheses import look_up
from standda_jax.inference.problem import Options
from standda_jax.report.detector import about_fits, notes_of, verdict_of, worded_approximation
from standda_jax.report.findings import Findings
from standda_jax.report.history import History
from standda_jax.report.neighbours import neighbours_of
from standda_jax.report.notes import worded
from standda_jax.report.report import Report
from standda_jax.tables.columns import Columns, Rows
from standda_jax.tables.rounding import decimals_of


class Batch(NamedTuple):
    """Rows that are flagged together."""

    source: Rows
    target: Read
    by_threshold: bool
    row_cov: Any = None
    calibration: Rows | None = None


class Outcome(NamedTuple):
    """What one detector found in one batch."""

    fitted: Fitted
    options: Options
    threshold: float | None
    findings: Findings
    notes: list[Note]
    unseen: list[np.ndarray]  # for each column of categories, the codes that training lacked


def evaluate(
    fitted: Fitted,
    params: Parameters,
    options: Options,
    batch: Batch,
    advance: Callable[[float], object],
) -> Outcome:
    """Flag and test one batch."""
    source, target = batch.source, batch.target.rows
    problem = fitted.problem(source[:0] if batch.by_threshold else source, target)._replace(
        contamination=params.contamination,
        rtol=params.rtol,
        row_cov=batch.row_cov,
        threshold=fitted.threshold(params.contamination) if batch.by_threshold else None,
    )
    if batch.calibration is not None:
        problem = problem._replace(calibration=fitted.scaled(batch.calibration, "target"))
    source_scores = fitted.score(source, "source") if len(source) else np.empty(0)
    if not len(target) and batch.by_threshold:
        nothing = Findings.empty(len(fitted.unused))
        if fitted.scaling == "embedding":
            nothing.fields["times_usual"] = np.empty(0)
        return Outcome(fitted, options, problem.threshold, nothing, [], [])

    sound, settled = checked(problem, options)
    sound, selection = flag(sound, settled, np)
    result = answer_flagged(sound, selection, settled, advance)
    fields = {name: values for name, values in result._asdict().items() if name != "column"}
    if params.confidence is not None and problem.cov is not None:
        ends = all_intervals(problem, options, params.confidence)
        fields["statistic_low"], fields["statistic_high"] = ends.T

    if fitted.scaling == "embedding":
        fields["times_usual"] = times_usual(fitted, sound)

    cautions = look_up(options.test).warnings(sound, result, options, params.level)
    notes = [note("text", text=text) for text in cautions]
    described = describe_flags(fitted, target, sound, selection, settled)
    findings = Findings(batch.target.positions, fields, source_scores=source_scores, **described)
    unseen = list(map(np.setdiff1d, target.categories.T, fitted.profile.seen))
    return Outcome(fitted, options, problem.threshold, findings, notes, unseen)


def calibration_rows(
    calibration: Any, test: str, params: Parameters, columns: Columns
) -> Rows | None:
    """Read the user's calibration rows, if the test takes them."""
    if calibration is None:
        if choosing.takes_calibration(test) and not params.holdout:
            raise ValueError(f"With a holdout of 0, the {test!r} test needs calibration rows.")
        return None
    if not choosing.takes_calibration(test):
        raise ValueError(f"Calibration rows are for the 'conformal' test, not {test!r}.")
    return read_rows(params, columns, (), calibration, "calibration", takes_gaps=False).rows


def report_on(
    outcomes: Sequence[Outcome],
    notes: list[Note],
    target: Read,
    differences: Sequence[Difference],
    params: Parameters,
    folds: int = 1,
    names_nearest: bool = False,
) -> Report:
    """Gather the outcomes of all parts, and the `notes` on the tables and on their testing.

    With `names_nearest`, a flagged embedding is shown with the unflagged ones that are closest.
    """
    fitted, options, *_ = outcomes[0]
    every = (outcome.fitted for outcome in outcomes)
    fits, *others = (list(own) for _, own in groupby(every, lambda x: x.compared_with))
    notes = [*(x for own in (fits, *others) for x in notes_of(own)), *notes]
    if fitted.columns.has_sites:
        notes += _notes_for_sites(target, outcomes[-1].fitted.unused & fitted.unused, differences)
    quantiles = (
        quantiles_of(target.recorded) if target.visits else fitted.profile.quantiles.get("target")
    )
    neighbours = None
    if fitted.scaling == "embedding":
        flagged = np.concatenate([x.findings.flagged for x in outcomes])
        neighbours = neighbours_of(target.in_place, target.positions, flagged, names_nearest)
    return Report(
        [outcome.findings for outcome in outcomes],
        index=target.index,
        columns=fitted.columns.labels,
        settings=_settings(outcomes, params, folds),
        verdict=verdict_of(fitted, choosing.FITTERS[fitted.test].assumes_gaussian, options.method),
        doubts=map(worded, fitted.doubts) if choosing.FITTERS[fitted.test].assumes_gaussian else (),
        notes=notes,
        level=params.level,
        correction=params.correction,
        approximation=worded_approximation(fitted.approximation),
        sites=target.sites,
        differences=differences,
        about=about_fits(fits),
        screened=target.screened,
        decimals=None
        if neighbours
        else decimals_of(target.recorded if quantiles is None else quantiles),
        history=target.visits and History(*target.visits[:3], target.recorded),
        neighbours=neighbours,
    )


def _notes_for_sites(
    target: Read, unused: np.ndarray, differences: Sequence[Difference]
) -> list[Note]:
    """List what each site's page says in place of the notes on all sites."""
    changes = [x for x in differences if x.since_training]
    return site_gaps_notes(target.as_recorded, target.categories[0], unused) + [
        note("changed site", tuple(x.column for x in changes if x.group == site), site=site)
        for site in dict.fromkeys(x.group for x in changes)
    ]


def batch_notes(outcomes: Sequence[Outcome], target: Read, level: float) -> list[Note]:
    """List what testing has shown, with one note for each column that had new categories."""
    notes, columns = [x for outcome in outcomes for x in outcome.notes], outcomes[0].fitted.columns
    # Many a site has a single subject, but several visits.
    unseen = (
        x.unseen
        for x in outcomes
        if x.unseen and x.fitted.compared_with == outcomes[0].fitted.compared_with
    )
    for place, codes in enumerate(zip(*unseen, strict=True)):
        if names := tuple(target.categories[place][x] for x in np.unique(np.concatenate(codes))):
            code = "unseen sites" if columns.has_sites and not place else "unseen"
            notes.append(note(code, (columns.context[place],), labels=names))
    if sum(len(x.findings.positions) for x in outcomes) < len(target.rows):
        tested = np.concatenate([x.findings.positions for x in outcomes])
        labels = tuple(target.index[np.setdiff1d(target.positions, tested)].tolist())
        notes.append(note("not compared", labels=labels))
    return notes + _stuck_notes([x.findings for x in outcomes], target, level)


def _stuck_notes(folds: Sequence[Findings], target: Read, level: float) -> list[Note]:
    """Note far-off rows that were missed because they are all alike, once for all folds."""
    tied = np.concatenate([x.positions[tied_rows(x.fields, x.source_scores)] for x in folds])
    confirmed = np.concatenate([x.positions[x.fields["p_value"] <= level] for x in folds])
    stuck = target.positions[stuck_rows(target.rows.values)]
    is_named = np.isin(stuck, np.append(tied, confirmed)).all()
    return [
        note(code, count=len(rows), labels=tuple(target.index[np.sort(rows)].tolist()))
        for code, rows in {"tied": tied, "stuck": stuck[:0] if is_named else stuck}.items()
        if len(rows)
    ]


def _settings(outcomes: Sequence[Outcome], params: Parameters, folds: int) -> dict[str, Any]:
    """Record what was really used."""
    (fitted, options, threshold, *_), seed = outcomes[0], params.random_state
    sites, context = int(fitted.columns.has_sites), list(map(str, fitted.columns.context))
    settings = {
        "test": fitted.test,
        "contamination": params.contamination,
        "threshold": threshold,
        "method": options.method,
        "alternative": options.alternative,
        "error": fitted.model.error,
        "seed": int(seed) if isinstance(seed, Integral) else None,
        "scaling": fitted.scaling,
        "networks": "linear" if fitted.is_linear else None,
        "training anomalies": getattr(fitted.record, "anomalies", None),
        "by": context[0] if sites else None,
        "context": " and ".join(context[sites:]) or None,
        "subject": fitted.columns.subject,
        "time": fitted.columns.time,
        "folds": folds if folds > 1 else None,
        "confidence": params.confidence if "statistic_low" in outcomes[0].findings.fields else None,
    }
    return {name: value for name, value in settings.items() if value is not None}
