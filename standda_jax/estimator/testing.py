"""From a `Fitted` and new rows to a `Report`."""

from typing import Any

import numpy as np

from standda_jax.basics.progress import progress_bar
from standda_jax.estimator.fitted import Fitted
from standda_jax.estimator.parameters import Parameters, options_for
from standda_jax.inference.checks import checked
from standda_jax.inference.confidence import confidence_interval
from standda_jax.inference.hypotheses import look_up
from standda_jax.inference.infer import complaints_about
from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.result import Result, Status
from standda_jax.inference.schedule import run_eagerly
from standda_jax.network.forward import plain_scores
from standda_jax.report.report import Findings, Report
from standda_jax.tables.columns import Columns, row_labels

QUICK_TEST = 2.0  # seconds within which a single batch shows no bar
NAIVE = (
    "Do not read these p-values as error rates: the 'naive' method ignores that the rows were "
    "picked for their high scores."
)


def examine(
    fitted: Fitted,
    params: Parameters,
    source: np.ndarray,
    target: np.ndarray,
    *,
    row_cov: Any = None,
    calibration: np.ndarray | None = None,
    label: str | None = None,
) -> tuple[Findings, list[str]]:
    """Flag and test one batch, which is in the data's units. Also gives the warnings."""
    problem = fitted.problem(source, target)._replace(
        contamination=params.contamination, rtol=params.rtol, row_cov=row_cov
    )
    if calibration is not None:
        problem = problem._replace(calibration=fitted.scalers["target"](calibration))
    problem, options = checked(problem, options_for(params, fitted.test))
    delay = 0.0 if label else QUICK_TEST
    with progress_bar(label or "Testing", params.progress, delay=delay) as bar:
        result = run_eagerly(problem, options, bar.update)
    fields = result._asdict()
    if params.confidence is not None:
        ends = _intervals(problem, options, result, params.confidence)
        fields["statistic_low"], fields["statistic_high"] = ends.T

    flagged = np.asarray(result.flagged)
    # Subtracting one of them first keeps a constant column's differences exactly zero.
    centred = target - target[flagged.argmin()]
    usual = np.nan if flagged.all() else centred[~flagged].mean(axis=0)
    findings = Findings(
        positions=np.arange(len(target)),
        fields=fields,
        differences=centred[flagged] - usual,
        column_sd=fitted.column_sd,
        source_scores=plain_scores(fitted.model, problem.source),
    )
    return findings, fitted.complaints + complaints_about(result, problem, options, params.level)


def _intervals(problem: Problem, options: Options, result: Result, confidence: float) -> np.ndarray:
    ends = np.full((len(result.status), 2), np.nan)
    for row in np.flatnonzero(result.status == Status.OK):
        ends[row] = confidence_interval(
            *(problem.model, problem.source, problem.target, problem.cov, int(row)),
            confidence=confidence,
            row_cov=problem.row_cov,
            contamination=problem.contamination,
            backend=options.backend,
        )
    return ends


def calibration_rows(
    calibration: Any, test: str, params: Parameters, columns: Columns
) -> np.ndarray | None:
    """The user's calibration rows, if the test takes them."""
    takes_them = "calibration" in look_up(test).arguments
    if calibration is not None and not takes_them:
        raise ValueError(f"Calibration rows are for the 'conformal' test, not {test!r}.")
    if calibration is None and takes_them and not params.holdout:
        raise ValueError(f"With a holdout of 0, the {test!r} test needs calibration rows.")
    return None if calibration is None else columns.rows(calibration, "calibration")


def report_on(
    folds: list[Findings], target: Any, fitted: Fitted, params: Parameters, complaints: list[str]
) -> Report:
    """`target` is the user's table, for its labels."""
    settings = {"test": fitted.test, "method": params.method, "alternative": params.alternative}
    is_naive = params.method == "naive"
    return Report(
        folds,
        index=row_labels(target),
        columns=fitted.columns.labels,
        settings=settings | {"contamination": params.contamination},
        verdict=NAIVE if is_naive else fitted.verdict,
        doubts=fitted.doubts,
        warnings=complaints,
        level=params.level,
        correction=params.correction,
    )
