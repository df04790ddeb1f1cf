"""Whether rows are close enough to Gaussian for the tests that assume so.

The measures use quantiles, not moments, so that a few anomalies do not set them off. Each must be
both more than chance and large enough to matter.
"""

import math
from typing import Any

import numpy as np
from scipy.stats import beta, norm, t

from standda_jax.estimator.normal_scores import tame
from standda_jax.estimator.scaling import mean_and_spread
from standda_jax.tables.columns import Columns

FALSE_ALARMS = 0.01  # of each of the three measures, over all columns together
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
# That a Gaussian table has a value which lies far out alone; and how far its neighbours may lie.
LONE_CHANCE, ORDINARY_WITHIN = 0.005, 3.0


def few_rows_violations(rows: int, rows_for_cov: int | None) -> list[str]:
    """Say if there are too few rows. `rows_for_cov` gave a covariance that is taken as known."""
    violations = []
    if rows_for_cov is not None and rows_for_cov < FEW_ROWS:
        violations.append(f"The covariance comes from only {rows_for_cov} rows.")
    if rows < MIN_ROWS:
        violations.append(f"{rows} target rows are too few to check their distribution.")
    return violations


def wild_violations(rows: np.ndarray, columns: Columns) -> list[str]:
    """Name the columns whose wild values would spoil a scale or a covariance."""
    if len(rows) < MIN_ROWS:
        return []
    tame_spread = np.hstack([mean_and_spread(tame(column)[:, None])[1] for column in rows.T])
    wild = mean_and_spread(rows)[1] > MAX_INFLATION * tame_spread
    return [f"Columns with wild values: {columns.names(wild)}."] if wild.any() else []


def columns_with_lone_faults(rows: np.ndarray) -> np.ndarray:
    """Mark the columns in which some row lies far out, although its other values are ordinary."""
    if len(rows) < MIN_ROWS or rows.shape[1] < 3:
        return np.zeros(rows.shape[1], bool)
    deviations = np.abs(rows - np.median(rows, axis=0))
    spread = np.quantile(deviations, 0.8, axis=0) / norm.ppf(0.9)
    # That spread is about as certain as a standard deviation from half as many rows.
    is_far = deviations > spread * t.isf(LONE_CHANCE / rows.size / 2, len(rows) / 2)
    is_lone = (deviations > spread * ORDINARY_WITHIN).sum(axis=1) == 1
    return (is_far & is_lone[:, None]).any(axis=0)


def violations_in(
    rows: np.ndarray, columns: Columns, false_alarms: float = FALSE_ALARMS
) -> list[str]:
    """Say what speaks against these rows being Gaussian, as sentences."""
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
    violations = [
        f"{what}: {columns.names(which)}." for what, which in findings.items() if which.any()
    ]
    if count > 2 * (width + 1) and _distances_spread_too_far(_without_few_far(rows), false_alarms):
        violations.append("Too many rows lie far out, or close to the center.")
    return violations


def _squared_distances(rows: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return Mahalanobis's squared distances up to a factor, and their law for Gaussian rows."""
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
