"""Choosing a test: whether the rows are close enough to Gaussian for those that assume so.

The measures use quantiles, not moments, so that a few anomalies do not set them off. Each must be
both more than chance and large enough to matter.
"""

import math
from typing import Any

import numpy as np
from scipy.stats import beta, norm

from standda_jax.basics.precision import is_constant
from standda_jax.estimator.parameters import Parameters, requested_test
from standda_jax.estimator.scaling import mean_and_spread
from standda_jax.inference.hypotheses import look_up
from standda_jax.inference.hypotheses.gaussian import dependent_columns
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS
from standda_jax.tables.columns import Columns

GAUSSIAN, ROBUST = "l1", "student"
FALSE_ALARMS = 0.01  # of each of the three measures, over all columns together
# A smaller target shows little of its distribution, so the source is asked too, more strictly.
SMALL_TARGET, SOURCE_FALSE_ALARMS = 100, 1e-4
MAX_INFLATION = 2.0  # of a column's standard deviation by its wild values
MIN_ROWS = 20
FEW_ROWS = 30  # for a covariance: the statistic's variance is then known to about a quarter only
FEW_VALUES = 10
COMMONEST_SHARE = 0.25
# (q90 + q10 - 2 q50) / (q90 - q10), which is 0.47 for an exponential column.
MIN_SKEW, SKEW_SD = 0.15, 1.04
# log((q95 - q05) / (q75 - q25)) over its Gaussian value, which is 0.23 for Student's t with 3
# degrees of freedom. The two standard deviations are those of Gaussian rows, times sqrt(n).
MIN_TAIL, TAIL_SD = 0.2, 1.2
FAR_CHANCE, FEW_FAR = 1e-4, 0.025  # that a Gaussian table has such a row; and their share
MIN_SPREAD = 0.25  # of the log of squared distances between their 20% and 80% quantiles


def option_for_gaussian(params: Parameters, row_cov: Any = None) -> str | None:
    """The name of an option that is in use, and that the robust test lacks."""
    given = {
        "cov": params.cov is not None,
        "row_cov": row_cov is not None,
        "confidence": params.confidence is not None,
        "method": params.method != "stand-da",
        "alternative": params.alternative != "greater",
    }
    return next((name for name in given if given[name]), None)


def because_of_option(option: str) -> tuple[str, str]:
    """The test for that option, and why."""
    return (
        GAUSSIAN,
        f"The {GAUSSIAN!r} test was chosen, since {ROBUST!r} lacks the option {option}.",
    )


def choose_test(
    params: Parameters,
    evidence: list[str],
    source: np.ndarray,
    targets: list[np.ndarray],
    columns: Columns,
) -> tuple[str, str]:
    """One test for a whole run, and why.

    `evidence` is against a Gaussian target, and `targets` are each model's training rows.
    """
    if (requested := requested_test(params)) != "auto":
        return requested, f"The {requested!r} test was asked for."
    if option := option_for_gaussian(params):
        return because_of_option(option)
    chosen, fewest = f"The {ROBUST!r} test was chosen, since", min(map(len, targets))
    if fewest >= MIN_NULL_ROWS:
        if evidence:
            return ROBUST, f"{chosen} the target's rows are not Gaussian. {' '.join(evidence)}"
        if not all(covariance_from(rows, columns) for rows in targets):
            return ROBUST, f"{chosen} the target's training rows give no full covariance."
        if fewest < SMALL_TARGET and (found := evidence_in(source, columns, SOURCE_FALSE_ALARMS)):
            why = "the target is small, and the source's rows are not Gaussian."
            return ROBUST, f"{chosen} {why} {' '.join(found)}"
    elif evidence:
        return GAUSSIAN, f"The {GAUSSIAN!r} test was chosen, since {ROBUST!r} needs more rows."
    return GAUSSIAN, f"The {GAUSSIAN!r} test was chosen, since nothing speaks against it."


def covariance_from(rows: np.ndarray, columns: Columns) -> dict[str, Any]:
    """What the Gaussian test would learn from these rows; nothing if it would refuse them."""
    size = np.abs(rows).max(axis=0).clip(min=np.finfo(float).tiny)
    try:
        cov = look_up(GAUSSIAN).learn(rows / size, columns.names)["cov"]
    except ValueError:
        return {}
    with np.errstate(over="ignore"):
        return {"cov": cov * size * size[:, None]}


def degeneracy_notes(rows: np.ndarray, columns: Columns) -> list[str]:
    """What the Gaussian tests would refuse in the target's rows, and the robust one takes."""
    count, width = rows.shape
    notes, ordered = [], np.sort(rows, axis=0)
    fixed = is_constant(ordered[1:]) | is_constant(ordered[:-1])
    if fixed.any():
        notes.append(
            "These columns are constant in the target's training rows, or in all but one: "
            f"{columns.names(fixed)}. A row with another value there is likely to be significant."
        )
    if count <= width:
        notes.append(
            f"With {width} columns and only {count} target rows, little can be learnt of how the "
            "columns go together."
        )
    elif (involved := dependent_columns(rows, ~fixed)).any():
        notes.append(
            "These columns follow from one another in the target's training rows: "
            f"{columns.names(involved)}. They weigh more than the others for that."
        )
    return notes


def few_rows_doubts(rows: int, rows_for_cov: int | None) -> list[str]:
    """`rows_for_cov` are those behind a covariance that is estimated but treated as known."""
    doubts = []
    if rows_for_cov is not None and rows_for_cov < FEW_ROWS:
        doubts.append(f"The covariance comes from only {rows_for_cov} rows.")
    if rows < MIN_ROWS:
        doubts.append(f"{rows} target rows are too few to check their distribution.")
    return doubts


def wild_evidence(rows: np.ndarray, columns: Columns) -> list[str]:
    """Against learning a scale or a covariance from these rows as they are."""
    if len(rows) < MIN_ROWS:
        return []
    spread, tame_spread = (mean_and_spread(rows, robustly)[1] for robustly in (False, True))
    wild = spread > MAX_INFLATION * tame_spread
    return [f"Columns with wild values: {columns.names(wild)}."] if wild.any() else []


def evidence_in(
    rows: np.ndarray, columns: Columns, false_alarms: float = FALSE_ALARMS
) -> list[str]:
    """What speaks against these rows being Gaussian, as sentences."""
    count, width = rows.shape
    if count < MIN_ROWS:
        return []

    copies = [np.unique(column, return_counts=True)[1] for column in rows.T]
    few = min(FEW_VALUES, count / 4)
    coarse = np.array([len(x) <= few or x.max() > COMMONEST_SHARE * count for x in copies])
    q05, q10, q25, q50, q75, q90, q95 = np.quantile(
        rows, [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95], 0
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        skew = np.abs(q90 + q10 - 2 * q50) / (q90 - q10)
        tail = np.log((q95 - q05) / (q75 - q25) * norm.ppf(0.75) / norm.ppf(0.95))
    chance = norm.isf(false_alarms / width / 2) / math.sqrt(count)
    findings = {
        "Columns that take few values, or often the same one": coarse,
        "Skewed columns": ~coarse & (skew > max(MIN_SKEW, chance * SKEW_SD)),
        "Heavy-tailed columns": ~coarse & (tail > max(MIN_TAIL, chance * TAIL_SD)),
    }
    doubts = [f"{what}: {columns.names(which)}." for what, which in findings.items() if which.any()]
    if count > 2 * (width + 1) and _distances_spread_too_far(_without_few_far(rows), false_alarms):
        doubts.append("Too many rows lie far out, or close to the centre.")
    return doubts


def _squared_distances(rows: np.ndarray) -> tuple[np.ndarray, Any]:
    """Mahalanobis's, up to a factor; and the beta distribution that they have for Gaussian rows."""
    count, width = rows.shape
    squares = (np.linalg.qr(rows - rows.mean(axis=0))[0] ** 2).sum(axis=1)
    return squares, beta(width / 2, (count - width - 1) / 2)


def _without_few_far(rows: np.ndarray) -> np.ndarray:
    """A few anomalies would stretch the covariance, and so spread the other rows' distances."""
    squares, law = _squared_distances(rows)
    is_far = law.sf(squares) * len(rows) < FAR_CHANCE
    return rows[~is_far] if is_far.mean() <= FEW_FAR else rows


def _distances_spread_too_far(rows: np.ndarray, false_alarms: float) -> bool:
    count, (squares, law), shares = len(rows), _squared_distances(rows), np.array([0.2, 0.8])
    expected = law.ppf(shares)
    low, high = np.quantile(squares, shares) / expected
    # The large-sample covariance of two sample quantiles, carried over to their logs.
    slopes = np.array([-1, 1]) / (expected * law.pdf(expected))
    covariance = (np.minimum.outer(shares, shares) - np.outer(shares, shares)) / count
    chance = norm.isf(false_alarms) * math.sqrt(slopes @ covariance @ slopes)
    return bool(high > low * math.exp(max(MIN_SPREAD, chance)))
