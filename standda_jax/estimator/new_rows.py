"""Testing new rows with a detector that was fitted before."""

from functools import partial
from typing import Any

import numpy as np

from standda_jax.basics.progress import progress_bar
from standda_jax.diagnostics.batches import (
    calibration_overlap_notes,
    change_notes,
    overlap_notes,
    shift_notes,
)
from standda_jax.diagnostics.columns import gaps_notes
from standda_jax.diagnostics.differences import Difference, differences_in, later_differences
from standda_jax.diagnostics.embeddings import moved_notes
from standda_jax.diagnostics.note import Note, note
from standda_jax.diagnostics.visits import step_notes
from standda_jax.estimator import choosing
from standda_jax.estimator.departures import as_read, compared, on_own_rows
from standda_jax.estimator.evaluate import (
    Batch,
    Outcome,
    batch_notes,
    calibration_rows,
    evaluate,
    report_on,
)
from standda_jax.estimator.parameters import Parameters, check_ranges
from standda_jax.estimator.plan import differences_between, order_notes
from standda_jax.estimator.reading import Read, Screen, read_rows
from standda_jax.fitted import Fitted
from standda_jax.inference.problem import Options
from standda_jax.report.report import Report
from standda_jax.screening.screen import screen_new, screen_nothing, screen_training

QUICK_TEST = 2.0  # seconds within which a single batch shows no bar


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
    columns, alone = fitted.columns, source is None
    gaps = choosing.batch_takes_gaps(fitted, params, alone, row_cov)
    name, screen = "rows" if alone else "target", _screen_for(fitted)
    own = read_rows(params, columns, fitted.categories, target, name, gaps, screen)
    others, known = own.only(slice(0)), None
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

    # A linear autoencoder is the target's alone, so by rank a source would take most flags.
    by_threshold = alone or choosing.flags_by_threshold(params, fitted.test, fitted.is_linear)
    batch = Batch(others.rows, own, by_threshold, row_cov, known)
    notes += own.notes + others.notes
    if fitted.compared_with is None:
        outcomes = [_test(fitted, params, options, batch)]
        differences, remarks = _beside_training(fitted, batch, outcomes[0], params)
    else:
        own, outcomes, remarks = _test_visits(fitted, params, options, others, batch)
        differences = differences_between(others, own, columns)
    unused = np.all([x.unused for x in fitted.detectors], axis=0)
    notes += remarks + gaps_notes(others.as_recorded, own.as_recorded, unused)
    notes += batch_notes(outcomes, own, params.level)
    return report_on(outcomes, notes, own, differences, params), notes


def _screen_for(fitted: Fitted) -> Screen | None:
    """A detector of departures has kept no values, and one of the first release no quantiles."""
    if fitted.compared_with is not None:
        return screen_training
    if fitted.scaling == "embedding":
        return screen_nothing
    if (quantiles := fitted.profile.quantiles.get("target")) is None:
        return None
    return partial(screen_new, scale=partial(fitted.scaled, domain="target"), quantiles=quantiles)


def _test(fitted: Fitted, params: Parameters, options: Options, batch: Batch) -> Outcome:
    with progress_bar("Testing", params.progress, delay=QUICK_TEST) as bar:
        return evaluate(fitted, params, options, batch, bar.update)


def _beside_training(
    fitted: Fitted, batch: Batch, outcome: Outcome, params: Parameters
) -> tuple[list[Difference], list[Note]]:
    """Say how a batch differs as a whole, and whether its rows are new and independent."""
    columns, profile, own, known = fitted.columns, fitted.profile, batch.target, batch.calibration
    used = own.rows.without_columns(fitted.unused)
    if columns.has_sites:  # A batch of one site is unlike the rows of all.
        scaler = fitted.scalers["target"]
        differences = later_differences(used, scaler, own.categories[0], columns.labels)
        notes = change_notes(differences)
    elif fitted.scaling == "embedding":
        differences = []
        notes = moved_notes(outcome.findings.fields["flagged"], params.contamination)
    else:
        differences = differences_in(batch.source, own.rows, columns, own.categories)
        notes = shift_notes(own.rows.values, profile.quantiles.get("target"), columns, "target")
        notes += shift_notes(
            batch.source.values, profile.quantiles.get("source"), columns, "source"
        )
    if batch.row_cov is None:
        notes += order_notes(own, columns, fitted.scaling)
    seen = (
        np.append(profile.learnt_from, profile.set_aside) if known is None else profile.learnt_from
    )
    notes += overlap_notes(used.values, seen, profile.repeated)
    if known is not None:
        notes += calibration_overlap_notes(known.values, own.rows.values, profile.learnt_from)
    return differences, notes


def _test_visits(
    fitted: Fitted, params: Parameters, options: Options, source: Read, batch: Batch
) -> tuple[Read, list[Outcome], list[Note]]:
    """Test both tables of departures. The target comes back with all its queries."""
    target, tables = compared(batch.target, fitted.comparisons["target"], fitted.columns)
    lent = None
    if len(source.rows):
        _, lent = compared(source, fitted.comparisons["source"], fitted.columns)
    tested, notes = [], step_notes(target.visits, fitted.comparisons["target"].step, fitted.columns)
    for detector in fitted.detectors:
        table = tables[detector.compared_with or "visits"]
        ours = as_read(target, table).with_cells_outside(detector.unused)
        theirs = as_read(source, lent[table.kind]) if lent else source
        others = theirs.with_cells_outside(detector.unused).rows
        own = Batch(others, ours, batch.by_threshold or not len(ours.rows))
        tested.append((table, [_test(detector, params, options, own)]))
        notes += _departure_notes(detector, ours)
    return target, on_own_rows(tested, target), notes


def _departure_notes(fitted: Fitted, departures: Read) -> list[Note]:
    """Note columns that have moved as a whole, and rows that are not new."""
    rows, profile = departures.rows.without_columns(fitted.unused), fitted.profile
    if fitted.compared_with == "visits":
        seen = overlap_notes(rows.values, profile.learnt_from, profile.repeated)
        return [x._replace(code="training visits") for x in seen]
    if fitted.columns.has_sites and len(rows):
        scaler, sites = fitted.scalers["target"], departures.categories[0]
        return change_notes(later_differences(rows, scaler, sites, fitted.columns.labels))
    moved = shift_notes(rows.values, profile.quantiles["target"], fitted.columns, "target")
    return [note("subjects moved", x.columns) for x in moved]
