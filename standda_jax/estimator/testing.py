"""From a `Fitted` and new rows to a `Report`."""

from numbers import Integral
from typing import Any

import numpy as np

from standda_jax.basics.progress import progress_bar
from standda_jax.estimator.batch_checks import (
    calibration_overlap_complaints,
    dependence_complaints,
    dropped_complaints,
    overlap_complaints,
    shift_complaints,
    stuck_complaints,
)
from standda_jax.estimator.choosing import GAUSSIAN, ROBUST, because_of_option, option_for_gaussian
from standda_jax.estimator.fitted import Fitted
from standda_jax.estimator.parameters import (
    Parameters,
    check_ranges,
    options_for,
    read_rows,
    requested_test,
)
from standda_jax.inference.checks import checked
from standda_jax.inference.confidence import intervals_for
from standda_jax.inference.hypotheses import look_up
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS
from standda_jax.inference.infer import complaints_about
from standda_jax.inference.problem import Options
from standda_jax.inference.result import Status
from standda_jax.inference.schedule import run_eagerly
from standda_jax.network.forward import plain_scores
from standda_jax.report.findings import USUAL_TAIL, Findings
from standda_jax.report.report import Report
from standda_jax.tables.columns import Columns, row_labels

QUICK_TEST = 2.0  # seconds within which a single batch shows no bar
NAIVE = (
    "Do not read these p-values as error rates: the 'naive' method ignores that the rows were "
    "picked for their high scores."
)


def for_batches(fitted: Fitted, params: Parameters, row_cov: Any) -> Fitted:
    """`fitted`, with the test that the parameters now ask for."""
    check_ranges(params)
    name, reason = requested_test(params), f"The {GAUSSIAN!r} test was asked for."
    if name == "auto":
        option = option_for_gaussian(params, row_cov)
        name, reason = fitted.test, fitted.reason
        if option and fitted.test == ROBUST:
            name, reason = because_of_option(option)
    if name == fitted.test:
        return fitted
    if (fitted.test, name) == (ROBUST, GAUSSIAN) and "cov" in fitted.arguments:
        return fitted._replace(test=name, reason=reason)
    raise ValueError(
        f"The detector was fitted for test={fitted.test!r}. Each test uses the training rows in "
        f"its own way, so fit it again for test={name!r}."
    )


def for_single_rows(fitted: Fitted) -> Fitted:
    """`fitted`, with the test that can take a row alone."""
    if "null" not in fitted.arguments:
        raise ValueError(
            "This detector cannot test single rows: it is from a release that did not learn how, "
            f"or had fewer than {MIN_NULL_ROWS} target rows. Fit it again."
        )
    return fitted._replace(test=ROBUST, reason=f"Single rows always get the {ROBUST!r} test.")


def examine(
    fitted: Fitted,
    params: Parameters,
    source: np.ndarray | None,
    target: np.ndarray,
    positions: np.ndarray,
    *,
    row_cov: Any = None,
    calibration: np.ndarray | None = None,
    label: str | None = None,
) -> tuple[Findings, list[str]]:
    """Flag and test one batch, in the data's units. Also gives the warnings.

    `positions` are those of its target rows in the whole table. Without a `source`, each row is
    flagged by the threshold.
    """
    problem = fitted.problem(target[:0] if source is None else source, target)._replace(
        contamination=params.contamination, rtol=params.rtol, row_cov=row_cov
    )
    if source is None:
        options = Options(fitted.test, backend=params.backend)
        problem = problem._replace(threshold=fitted.threshold(params.contamination))
    else:
        options = options_for(params, fitted.test)
    if calibration is not None:
        problem = problem._replace(calibration=fitted.scalers["target"](calibration))
    problem, options = checked(problem, options)
    delay = 0.0 if label else QUICK_TEST
    with progress_bar(label or "Testing", params.progress, delay=delay) as bar:
        result, selection = run_eagerly(problem, options, bar.update)
    fields = result._asdict()
    if params.confidence is not None and look_up(fitted.test).has_confidence_intervals:
        ends, tested = np.full((len(target), 2), np.nan), np.flatnonzero(result.status == Status.OK)
        ends[tested] = intervals_for(problem, selection, tested, options, params.confidence)[0]
        fields["statistic_low"], fields["statistic_high"] = ends.T

    flagged = np.asarray(result.flagged)
    usual = _usual(fitted, target[~flagged])
    findings = Findings(
        positions=positions,
        fields=fields,
        differences=target[flagged] - usual[1],
        column_sd=fitted.column_sd,
        source_scores=plain_scores(fitted.model, problem.source),
        values=target[flagged],
        usual=usual,
    )
    return findings, fitted.complaints + complaints_about(result, problem, options, params.level)


def _usual(fitted: Fitted, unflagged: np.ndarray) -> np.ndarray:
    """Each column's low, usual and high value. The usual one is what the test compares with."""
    known = fitted.quantiles.get("target", unflagged)
    usual = np.full((3, unflagged.shape[1]), np.nan)
    if len(known):
        usual[:] = np.quantile(known, [USUAL_TAIL, 0.5, 1 - USUAL_TAIL], 0, method="nearest")
    if not look_up(fitted.test).scales_robustly:
        # Subtracting one of them first keeps a constant column's mean exact.
        first = unflagged[:1]
        usual[1] = first + (unflagged - first).mean(axis=0) if len(first) else np.nan
    return usual


def calibration_rows(
    calibration: Any, test: str, params: Parameters, columns: Columns
) -> np.ndarray | None:
    """The user's calibration rows, if the test takes them."""
    takes_them = "calibration" in look_up(test).arguments
    if calibration is not None and not takes_them:
        raise ValueError(f"Calibration rows are for the 'conformal' test, not {test!r}.")
    if calibration is None and takes_them and not params.holdout:
        raise ValueError(f"With a holdout of 0, the {test!r} test needs calibration rows.")
    return (
        None if calibration is None else read_rows(params, columns, calibration, "calibration")[0]
    )


def report_on(
    folds: list[Findings],
    target: Any,
    fitted: Fitted,
    params: Parameters,
    complaints: list[str],
    alone: bool = False,
) -> Report:
    """`target` is the user's table, for its labels. `alone` says that a threshold flagged them."""
    settings: dict[str, Any] = {"test": fitted.test, "contamination": params.contamination}
    if alone:
        settings["threshold"] = fitted.threshold(params.contamination)
    else:
        settings |= {"method": params.method, "alternative": params.alternative}
    seed = params.random_state
    settings |= {
        "error": fitted.model.error,
        "seed": int(seed) if isinstance(seed, Integral) else None,
    }
    is_scored = fitted.scalers["target"].normal_scores is not None
    settings["scaling"] = "normal-scores" if is_scored else params.scaling
    if len(folds) > 1:
        settings["folds"] = len(folds)
    if params.confidence is not None and not alone:
        settings["confidence"] = params.confidence
    is_naive = settings.get("method") == "naive"
    return Report(
        folds,
        index=row_labels(target),
        columns=fitted.columns.labels,
        settings=settings,
        verdict=NAIVE if is_naive else fitted.verdict,
        doubts=fitted.doubts if look_up(fitted.test).assumes_gaussian else (),
        warnings=complaints,
        level=params.level,
        correction=params.correction,
    )


def examine_new(
    fitted: Fitted, params: Parameters, source: Any, target: Any, row_cov: Any, calibration: Any
) -> Report:
    """`StandDA.test` on a user's tables, or without a `source` `StandDA.test_rows`."""
    columns, name = fitted.columns, "rows" if source is None else "target"
    rows, kept = read_rows(params, columns, target, name)
    complaints = dropped_complaints(target, kept, "target")
    complaints += shift_complaints(rows, fitted.quantiles.get("target"), columns, "target")
    if row_cov is None:
        complaints += dependence_complaints(rows, columns)
    others = known = None
    if source is not None:
        others, others_kept = read_rows(params, columns, source, "source")
        complaints += dropped_complaints(source, others_kept, "source")
        complaints += shift_complaints(others, fitted.quantiles.get("source"), columns, "source")
        known = calibration_rows(calibration, fitted.test, params, columns)
    if np.shape(row_cov) == (len(target),) * 2:
        row_cov = np.asarray(row_cov)[np.ix_(kept, kept)]
    findings, more = examine(fitted, params, others, rows, kept, row_cov=row_cov, calibration=known)
    complaints = more + complaints
    if source is not None:
        complaints += stuck_complaints(findings, rows, row_labels(target))
    seen = np.append(fitted.learnt_from, fitted.set_aside) if known is None else fitted.learnt_from
    complaints += overlap_complaints(rows, seen, fitted.repeated)
    if known is not None:
        complaints += calibration_overlap_complaints(known, rows, fitted.learnt_from)
    return report_on([findings], target, fitted, params, complaints, alone=source is None)
