"""Testing every row of a table with a detector that never saw it."""

from typing import Any

import numpy as np

from standda_jax.basics.checks import whole_number
from standda_jax.estimator.fitting import Fitter
from standda_jax.estimator.folds import assign_folds, calibration_overlap_complaints
from standda_jax.estimator.parameters import Parameters
from standda_jax.estimator.testing import calibration_rows, examine, report_on
from standda_jax.report.report import Report
from standda_jax.tables.columns import Columns


def cross_fit(params: Parameters, source: Any, target: Any, calibration: Any) -> Report:
    """See `StandDA.fit_test`."""
    fitter = Fitter(params, calibration_is_given=calibration is not None)
    columns = Columns.of(source, target)
    rows = columns.rows(source, "source"), columns.rows(target, "target")
    known, complaints = calibration_rows(calibration, fitter.test.name, params, columns), []
    if known is not None:
        complaints += calibration_overlap_complaints(known, np.vstack(rows), np.empty(0, np.uint64))
    folds = assign_folds(*rows, whole_number("folds", params.folds, least=2), fitter.rng)
    if fitter.learns_nothing:
        folds = np.zeros_like(folds[0]), np.zeros_like(folds[1])

    def part(chosen: np.ufunc, fold: int) -> tuple[np.ndarray, np.ndarray]:
        if fitter.learns_nothing:
            return rows
        return rows[0][chosen(folds[0], fold)], rows[1][chosen(folds[1], fold)]

    # Every fold is checked before any is trained, so that bad input fails at once.
    try:
        prepared = {
            fold: fitter.prepare(*part(np.not_equal, fold), columns)
            for fold in np.unique(folds[1]).tolist() or [0]
        }
    except ValueError as error:
        share = f"{params.folds - 1}/{params.folds}"
        raise ValueError(f"{error} (Each model trains on about {share} of the rows.)") from None

    findings = []
    for number, (fold, training) in enumerate(prepared.items(), start=1):
        stage = f"Fold {number} of {len(prepared)}"
        fitted = fitter.finish(*training, f"{stage}, training")
        found, more = examine(
            fitted, params, *part(np.equal, fold), calibration=known, label=f"{stage}, testing"
        )
        findings.append(found._replace(positions=np.flatnonzero(folds[1] == fold)))
        complaints += more
    # One fold's check of the assumptions stands for all: each more would add false alarms.
    return report_on(findings, target, fitted, params, complaints)
