"""From a `Fitted` and new rows to a `Report`."""

from collections.abc import Callable, Hashable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from standda_jax.basics.progress import progress_bar
from standda_jax.distributions.expected import departures
from standda_jax.estimator.batch_checks import (
    calibration_overlap_warnings,
    overlap_warnings,
    shift_warnings,
    stuck_warnings,
    unseen_categories,
    unseen_warnings,
)
from standda_jax.estimator.choosing import choice_by_options, takes_gaps
from standda_jax.estimator.fitted import Fitted
from standda_jax.estimator.logs import log_warnings
from standda_jax.estimator.parameters import Parameters, check_ranges, options_for, requested_test
from standda_jax.estimator.policies import GAUSSIAN, POLICIES, ROBUST
from standda_jax.estimator.reading import gaps_note, read_rows
from standda_jax.estimator.verdicts import NAIVE
from standda_jax.inference.confidence import all_intervals
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS
from standda_jax.inference.infer import infer_on_host
from standda_jax.inference.problem import Options
from standda_jax.inference.result import Result
from standda_jax.report.findings import USUAL_TAIL, Findings
from standda_jax.report.report import Report
from standda_jax.tables.columns import Columns, Rows, row_labels

QUICK_TEST = 2.0  # seconds within which a single batch shows no bar


class Outcome(NamedTuple):
    """What one detector found in one batch."""

    fitted: Fitted
    options: Options
    threshold: float | None
    findings: Findings
    warnings: list[str]
    unseen: dict[Hashable, list[str]]  # the categories that its training rows lacked


def evaluate(
    fitted: Fitted,
    params: Parameters,
    source: Rows | None,
    target: Rows,
    positions: np.ndarray,
    advance: Callable[[float], object],
    *,
    row_cov: Any = None,
    calibration: Rows | None = None,
) -> Outcome:
    """Flag and test one batch. Without a `source`, each row is flagged by the threshold.

    `positions` are those of its target rows in the whole table.
    """
    others = target[:0] if source is None else source
    problem = fitted.problem(others, target)._replace(
        contamination=params.contamination, rtol=params.rtol, row_cov=row_cov
    )
    if source is None:
        walks_inward = params.method in ("auto", "inward")
        options = Options(ROBUST, "inward" if walks_inward else "stand-da", backend=params.backend)
        problem = problem._replace(threshold=fitted.threshold(params.contamination))
    else:
        options = options_for(params, fitted.test)
    if fitted.test == ROBUST:
        options = options._replace(missing="test")
    if calibration is not None:
        problem = problem._replace(calibration=fitted.scaled(calibration, "target"))

    if len(target) or source is not None:
        result, warnings = infer_on_host(problem, options, params.level, advance)
    else:
        no_rows: Any = np.empty(0)
        result, warnings = Result._make([no_rows > 0, *[no_rows] * 5, no_rows.astype(np.int32)]), []
    fields, flagged = result._asdict(), np.asarray(result.flagged)
    if params.confidence is not None and fitted.test == GAUSSIAN:
        ends = all_intervals(problem, options, params.confidence)
        fields["statistic_low"], fields["statistic_high"] = ends.T

    usual = _usual(fitted, target.values[~flagged])
    values = target[flagged].without_columns(fitted.unused).values
    findings = Findings(
        positions=positions,
        fields=fields,
        differences=values - usual[1],
        column_sd=fitted.column_sd,
        source_scores=fitted.score(others, "source"),
        values=values,
        usual=usual,
    )
    if fitted.test == ROBUST:
        found = departures(problem.target[flagged], problem.null.center, problem.null.scatter)
        expected = fitted.scalers["target"].inverse(found.expected, target.categories[flagged])
        expected = _plausible(expected, fitted.quantiles["target"])
        # A cell that holds the very value which is expected of it explains nothing.
        agrees = np.take_along_axis(expected == values, found.order, axis=1)
        findings = findings._replace(
            expected=expected,
            deviations=np.where(expected == values, 0.0, found.deviation),
            order=np.take_along_axis(found.order, np.argsort(agrees, 1, kind="stable"), axis=1),
        )
    unseen = unseen_categories(target, fitted.scalers["target"], fitted.columns)
    return Outcome(fitted, options, problem.threshold, findings, fitted.warnings + warnings, unseen)


def _usual(fitted: Fitted, unflagged: np.ndarray) -> np.ndarray:
    """Return each column's low, usual and high value. A Gaussian test compares with the usual."""
    known = fitted.quantiles.get("target", unflagged)
    usual = np.full((3, unflagged.shape[1]), np.nan)
    if len(known):
        usual[:] = np.quantile(known, [USUAL_TAIL, 0.5, 1 - USUAL_TAIL], 0, method="nearest")
    if fitted.test != ROBUST:
        # Subtracting one of them first keeps a constant column's mean exact.
        first = unflagged[:1]
        usual[1] = first + (unflagged - first).mean(axis=0) if len(first) else np.nan
    return usual


def _plausible(expected: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Move expected values to ones that their columns can hold, as far as training shows that."""
    pile = max(1, round(USUAL_TAIL * len(quantiles)))
    low = np.where(quantiles[pile] >= 0, 0.0, -np.inf)  # No distance or price is below 0.
    low = np.where(quantiles[0] == quantiles[pile], quantiles[0], low)
    high = np.where(quantiles[-1] == quantiles[-1 - pile], quantiles[-1], np.inf)
    expected = expected.clip(low, high)  # Counts pile up at 0, and ratings at 5 too.
    middle = quantiles[len(quantiles) // 2]
    step = np.abs(quantiles - middle).min(axis=0, where=quantiles != middle, initial=np.inf)
    is_common = ((quantiles == middle).mean(axis=0) > 0.5) & (np.abs(expected - middle) < step / 2)
    is_whole = (quantiles == quantiles.round()).all(axis=0)
    return np.where(is_common, middle, np.where(is_whole, expected.round() + 0.0, expected))


def calibration_rows(
    calibration: Any, test: str, params: Parameters, columns: Columns
) -> Rows | None:
    """Read the user's calibration rows, if the test takes them."""
    if calibration is not None and test != "conformal":
        raise ValueError(f"Calibration rows are for the 'conformal' test, not {test!r}.")
    if calibration is None:
        if test == "conformal" and not params.holdout:
            raise ValueError(f"With a holdout of 0, the {test!r} test needs calibration rows.")
        return None
    return read_rows(params, columns, calibration, "calibration", takes_gaps=False).rows


def report_on(
    outcomes: list[Outcome], target: Any, params: Parameters, warnings: list[str], notes: list[str]
) -> Report:
    """Gather the outcomes of all folds. `target` is the user's table, for its labels."""
    fitted, options, threshold = outcomes[0].fitted, outcomes[0].options, outcomes[0].threshold
    settings: dict[str, Any] = {"test": fitted.test, "contamination": params.contamination}
    if threshold is not None:
        settings["threshold"] = threshold
    settings |= {"method": options.method, "alternative": options.alternative}
    seed = params.random_state
    settings |= {
        "error": fitted.model.error,
        "seed": int(seed) if isinstance(seed, Integral) else None,
    }
    is_scored = fitted.scalers["target"].normal_scores is not None
    settings["scaling"] = "normal-scores" if is_scored else params.scaling
    if fitted.test == ROBUST:
        settings["training anomalies"] = params.training_anomalies
    if fitted.columns.context:
        settings["context"] = " and ".join(map(str, fitted.columns.context))
    if len(outcomes) > 1:
        settings["folds"] = len(outcomes)
    if params.confidence is not None and threshold is None:
        settings["confidence"] = params.confidence
    return Report(
        [outcome.findings for outcome in outcomes],
        index=row_labels(target),
        columns=fitted.columns.labels,
        settings=settings,
        verdict=NAIVE if options.method == "naive" else fitted.verdict,
        doubts=fitted.violations if POLICIES[fitted.test].assumes_gaussian else (),
        warnings=warnings + notes,
        level=params.level,
        correction=params.correction,
        notes=notes,
        approximation=str(fitted.approximation or ""),
    )


def evaluate_new(
    fitted: Fitted, params: Parameters, source: Any, target: Any, row_cov: Any, calibration: Any
) -> Report:
    """Do `StandDA.test` on a user's tables, or without a `source` `StandDA.test_rows`."""
    check_ranges(params)
    columns, alone = fitted.columns, source is None
    gaps = "null" in fitted.arguments and (alone or takes_gaps(params, row_cov))
    rows, kept, warnings = read_rows(params, columns, target, "rows" if alone else "target", gaps)
    warnings += shift_warnings(rows.values, fitted.quantiles.get("target"), columns, "target")
    if row_cov is None:
        warnings += log_warnings(rows, columns, row_labels(target)[kept])
    others = known = None
    if alone:
        fitted = _for_single_rows(fitted)
    else:
        others, _, more = read_rows(params, columns, source, "source", gaps)
        warnings += more + shift_warnings(
            others.values, fitted.quantiles.get("source"), columns, "source"
        )
        has_gaps = any(np.isnan(table.values).any() for table in (others, rows))
        fitted = _for_batches(fitted, params, has_gaps, row_cov)
        known = calibration_rows(calibration, fitted.test, params, columns)
    if np.shape(row_cov) == (len(target),) * 2:
        row_cov = np.asarray(row_cov)[np.ix_(kept, kept)]
    if not len(target):
        raise ValueError("target is empty: it has no rows.")

    with progress_bar("Testing", params.progress, delay=QUICK_TEST) as bar:
        outcome = evaluate(
            fitted, params, others, rows, kept, bar.update, row_cov=row_cov, calibration=known
        )
    warnings = outcome.warnings + warnings + unseen_warnings([outcome.unseen])
    if not alone:
        warnings += stuck_warnings(outcome.findings, rows.values, row_labels(target))
    seen = np.append(fitted.learnt_from, fitted.set_aside) if known is None else fitted.learnt_from
    warnings += overlap_warnings(rows.without_columns(fitted.unused).values, seen, fitted.repeated)
    if known is not None:
        warnings += calibration_overlap_warnings(known.values, rows.values, fitted.learnt_from)
    return report_on([outcome], target, params, warnings, gaps_note(others, rows, fitted.unused))


def _for_batches(fitted: Fitted, params: Parameters, has_gaps: bool, row_cov: Any) -> Fitted:
    """Give `fitted` the test that the parameters and the batch now call for."""
    choice = choice_by_options(params, has_gaps, row_cov)
    is_auto = requested_test(params) == "auto"
    if choice is None or choice.test == fitted.test:
        return fitted
    if is_auto and fitted.test not in (GAUSSIAN, ROBUST) and choice.test == GAUSSIAN:
        return fitted
    to_gaussian = (fitted.test, choice.test) == (ROBUST, GAUSSIAN) and "cov" in fitted.arguments
    if to_gaussian or (is_auto and choice.test == ROBUST and "null" in fitted.arguments):
        return fitted._replace(test=choice.test, reason=choice.reason)
    raise ValueError(
        f"The detector was fitted for test={fitted.test!r}. Each test uses the training rows in "
        f"its own way, so fit it again for test={choice.test!r}."
    )


def _for_single_rows(fitted: Fitted) -> Fitted:
    if "null" not in fitted.arguments:
        raise ValueError(
            "This detector cannot test single rows: it is from a release that did not learn how, "
            f"or had fewer than {MIN_NULL_ROWS} target rows. Fit it again."
        )
    return fitted._replace(test=ROBUST, reason=f"Single rows always get the {ROBUST!r} test.")
