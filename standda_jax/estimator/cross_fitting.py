"""Testing every row of a table with a detector that never saw it."""

from typing import Any

import numpy as np

from standda_jax.basics.checks import whole_number
from standda_jax.estimator.batch_checks import (
    calibration_overlap_complaints,
    dependence_complaints,
    dropped_complaints,
    stuck_complaints,
)
from standda_jax.estimator.fitting import Fitter
from standda_jax.estimator.folds import assign_folds
from standda_jax.estimator.parameters import Parameters, read_rows
from standda_jax.estimator.testing import calibration_rows, examine, report_on
from standda_jax.report.report import Report
from standda_jax.tables.columns import Columns, row_labels


def cross_fit(params: Parameters, source: Any, target: Any, calibration: Any) -> Report:
    """See `StandDA.fit_test`."""
    columns = Columns.of(source, target)
    fitter = Fitter(params, len(columns.labels), calibration_is_given=calibration is not None)
    source_rows, source_kept = read_rows(params, columns, source, "source")
    target_rows, kept = read_rows(params, columns, target, "target")
    complaints = dropped_complaints(source, source_kept, "source")
    complaints += dropped_complaints(target, kept, "target")
    complaints += dependence_complaints(target_rows, columns)
    rows = source_rows, target_rows
    known = calibration_rows(calibration, fitter.test.name, params, columns)
    if known is not None:
        complaints += calibration_overlap_complaints(known, np.vstack(rows), np.empty(0, np.uint64))
    count = whole_number("folds", params.folds, least=2)
    folds = assign_folds(*rows, count, fitter.rng, fitter.test.keeps_copies_together)
    if fitter.learns_nothing:
        folds = np.zeros_like(folds[0]), np.zeros_like(folds[1])

    def part(chosen: np.ufunc, fold: int) -> tuple[np.ndarray, np.ndarray]:
        if fitter.learns_nothing:
            return rows
        return rows[0][chosen(folds[0], fold)], rows[1][chosen(folds[1], fold)]

    numbers = np.unique(folds[1]).tolist() or [0]
    fitter.choose(*rows, [part(np.not_equal, fold)[1] for fold in numbers], columns)
    # Every fold is checked before any is trained, so that bad input fails at once.
    try:
        prepared = {fold: fitter.prepare(*part(np.not_equal, fold), columns) for fold in numbers}
    except ValueError as error:
        share = f"{params.folds - 1}/{params.folds}"
        raise ValueError(f"{error} (Each model trains on about {share} of the rows.)") from None

    findings = []
    for number, (fold, training) in enumerate(prepared.items(), start=1):
        stage = f"Fold {number} of {len(prepared)}"
        fitted = fitter.finish(*training, f"{stage}, training", keeps=False)
        batch, positions = part(np.equal, fold), kept[folds[1] == fold]
        found, more = examine(
            fitted, params, *batch, positions, calibration=known, label=f"{stage}, testing"
        )
        findings.append(found)
        complaints += more + stuck_complaints(found, batch[1], row_labels(target))
    return report_on(findings, target, fitted, params, complaints)
