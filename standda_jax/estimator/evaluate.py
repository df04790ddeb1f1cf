"""From a `Fitted` and new rows to a `Report`."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from standda_jax.basics.progress import progress_bar
from standda_jax.diagnostics.batches import (
    calibration_overlap_notes,
    change_notes,
    overlap_notes,
    shift_notes,
    stuck_rows,
    tied_rows,
)
from standda_jax.diagnostics.columns import gaps_notes, site_gaps_notes
from standda_jax.diagnostics.differences import Difference, differences_in, later_differences
from standda_jax.diagnostics.logs import log_notes
from standda_jax.diagnostics.note import Note, note
from standda_jax.estimator import choosing
from standda_jax.estimator.describing import describe_flags
from standda_jax.estimator.parameters import Parameters, check_ranges
from standda_jax.estimator.reading import Read, Screen, read_rows
from standda_jax.fitted import Fitted
from standda_jax.inference.algorithm import answer_flagged, flag
from standda_jax.inference.checks import checked
from standda_jax.inference.confidence import all_intervals
from standda_jax.inference.hypotheses import look_up
from standda_jax.inference.problem import Options
from standda_jax.report.detector import about_fits, notes_of, verdict_of, worded_approximation
from standda_jax.report.findings import Findings
from standda_jax.report.notes import worded
from standda_jax.report.report import Report
from standda_jax.screening.screen import screen_new
from standda_jax.tables.columns import Columns, Rows
from standda_jax.tables.rounding import decimals_of

QUICK_TEST = 2.0  # seconds within which a single batch shows no bar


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
        return Outcome(
            fitted, options, problem.threshold, Findings.empty(len(fitted.unused)), [], []
        )

    sound, settled = checked(problem, options)
    sound, selection = flag(sound, settled, np)
    result = answer_flagged(sound, selection, settled, advance)
    fields = {name: values for name, values in result._asdict().items() if name != "column"}
    if params.confidence is not None and problem.cov is not None:
        ends = all_intervals(problem, options, params.confidence)
        fields["statistic_low"], fields["statistic_high"] = ends.T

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
) -> Report:
    """Gather the outcomes of all parts, and the `notes` on the tables and on their testing."""
    fitted, options, *_ = outcomes[0]
    fits = [outcome.fitted for outcome in outcomes]
    notes = [*notes_of(fits), *notes]
    if fitted.columns.has_sites:
        notes += _notes_for_sites(target, fitted.unused, differences)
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
        decimals=decimals_of(fitted.profile.quantiles.get("target", target.recorded)),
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
    for place, codes in enumerate(zip(*(x.unseen for x in outcomes), strict=True)):
        if names := tuple(target.categories[place][x] for x in np.unique(np.concatenate(codes))):
            code = "unseen sites" if columns.has_sites and not place else "unseen"
            notes.append(note(code, (columns.context[place],), labels=names))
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
        "training anomalies": getattr(fitted.record, "anomalies", None),
        "by": context[0] if sites else None,
        "context": " and ".join(context[sites:]) or None,
        "folds": folds if folds > 1 else None,
        "confidence": params.confidence if "statistic_low" in outcomes[0].findings.fields else None,
    }
    return {name: value for name, value in settings.items() if value is not None}


def _screen_for(fitted: Fitted) -> Screen | None:
    """A detector of the first release has kept no quantiles."""
    if (quantiles := fitted.profile.quantiles.get("target")) is None:
        return None
    return partial(screen_new, scale=partial(fitted.scaled, domain="target"), quantiles=quantiles)


def evaluate_new(
    fitted: Fitted,
    params: Parameters,
    source: Any,
    target: Any,
    row_cov: Any = None,
    calibration: Any = None,
) -> tuple[Report, list[Note]]:
    """Do `StandDA.test`, or without a `source` `test_rows`. The notes are those on this batch."""
    check_ranges(params)
    columns, profile, alone = fitted.columns, fitted.profile, source is None
    gaps = choosing.batch_takes_gaps(fitted, params, alone, row_cov)
    name, screen = "rows" if alone else "target", _screen_for(fitted)
    own = read_rows(params, columns, fitted.categories, target, name, gaps, screen)
    others, known, rows = own.only(slice(0)), None, own.rows
    notes: list[Note] = []
    if not len(own.index):
        raise ValueError("target is empty: it has no rows.")
    if alone:
        fitted, options = choosing.for_single_rows(fitted, params)
    else:
        others = read_rows(params, columns, own.categories, source, "source", gaps)
        has_gaps = any(np.isnan(table.rows.values).any() for table in (others, own))
        notes += choosing.refit_notes(fitted, params)
        fitted = choosing.for_batches(fitted, params, has_gaps, row_cov)
        options = choosing.options_for(params, fitted.test)
        known = calibration_rows(calibration, fitted.test, params, columns)
    if np.shape(row_cov) == (len(own.index),) * 2:
        row_cov = np.asarray(row_cov)[np.ix_(own.positions, own.positions)]

    by_threshold = alone or choosing.flags_by_threshold(params, fitted.test, False)
    with progress_bar("Testing", params.progress, delay=QUICK_TEST) as bar:
        batch = Batch(others.rows, own, by_threshold, row_cov, known)
        outcome = evaluate(fitted, params, options, batch, bar.update)

    notes += own.notes + others.notes
    if columns.has_sites:  # A batch of one site is unlike the rows of all.
        used, scaler = rows.without_columns(fitted.unused), fitted.scalers["target"]
        differences = later_differences(used, scaler, own.categories[0], columns.labels)
        notes += change_notes(differences)
    else:
        differences = differences_in(others.rows, rows, columns, own.categories)
        notes += shift_notes(rows.values, profile.quantiles.get("target"), columns, "target")
        notes += shift_notes(others.rows.values, profile.quantiles.get("source"), columns, "source")
    if row_cov is None:
        notes += log_notes(rows, columns, own.labels)
    seen = (
        np.append(profile.learnt_from, profile.set_aside) if known is None else profile.learnt_from
    )
    notes += overlap_notes(rows.without_columns(fitted.unused).values, seen, profile.repeated)
    if known is not None:
        notes += calibration_overlap_notes(known.values, rows.values, profile.learnt_from)
    notes += gaps_notes(others.as_recorded, own.as_recorded, fitted.unused)
    notes += batch_notes([outcome], own, params.level)
    return report_on([outcome], notes, own, differences, params), notes
