"""Whether the target's rows are close enough to Gaussian for the tests that assume so.

The measures use quantiles, not moments, so that a few anomalies do not set them off. Each must be
both more than chance and large enough to matter.
"""

import math

import numpy as np
from scipy.stats import beta, norm

from standda_jax.tables.columns import Columns

FALSE_ALARMS = 0.01  # of each of the three measures, over all columns together
MIN_ROWS = 20
FEW_ROWS = 30  # for a covariance: the statistic's variance is then known to about a quarter only
FEW_VALUES = 10
COMMONEST_SHARE = 0.25
# (q90 + q10 - 2 q50) / (q90 - q10), which is 0.47 for an exponential column.
MIN_SKEW, SKEW_SD = 0.15, 1.04
# log((q95 - q05) / (q75 - q25)) over its Gaussian value, which is 0.23 for Student's t with 3
# degrees of freedom. The two standard deviations are those of Gaussian rows, times sqrt(n).
MIN_TAIL, TAIL_SD = 0.2, 1.2
MIN_SPREAD = 0.25  # of the log of squared distances between their 20% and 80% quantiles


def doubts_about(rows: np.ndarray, columns: Columns, rows_for_cov: int | None) -> list[str]:
    """What speaks against Gaussian tests on these rows, as sentences.

    `rows_for_cov` counts the rows behind a covariance that is estimated but treated as known.
    """
    count, width = rows.shape
    doubts = []
    if rows_for_cov is not None and rows_for_cov < FEW_ROWS:
        doubts.append(f"The covariance comes from only {rows_for_cov} rows.")
    if count < MIN_ROWS:
        return [*doubts, f"{count} target rows are too few to check their distribution."]

    copies = [np.unique(column, return_counts=True)[1] for column in rows.T]
    few = min(FEW_VALUES, count / 4)
    coarse = np.array([len(x) <= few or x.max() > COMMONEST_SHARE * count for x in copies])
    q05, q10, q25, q50, q75, q90, q95 = np.quantile(
        rows, [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95], 0
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        skew = np.abs(q90 + q10 - 2 * q50) / (q90 - q10)
        tail = np.log((q95 - q05) / (q75 - q25) * norm.ppf(0.75) / norm.ppf(0.95))
    chance = norm.isf(FALSE_ALARMS / width / 2) / math.sqrt(count)
    findings = {
        "Columns that take few values, or often the same one": coarse,
        "Skewed columns": ~coarse & (skew > max(MIN_SKEW, chance * SKEW_SD)),
        "Heavy-tailed columns": ~coarse & (tail > max(MIN_TAIL, chance * TAIL_SD)),
    }
    doubts += [
        f"{what}: {columns.names(which)}." for what, which in findings.items() if which.any()
    ]
    if count > 2 * (width + 1) and _distances_spread_too_far(rows):
        doubts.append("Too many rows lie far out, or close to the centre.")
    return doubts


def _distances_spread_too_far(rows: np.ndarray) -> bool:
    """For Gaussian rows, the squared Mahalanobis distances are beta variables up to a factor."""
    count, width = rows.shape
    centred = rows - rows.mean(axis=0)
    squares = (np.linalg.qr(centred)[0] ** 2).sum(axis=1)
    law, shares = beta(width / 2, (count - width - 1) / 2), np.array([0.2, 0.8])
    expected = law.ppf(shares)
    low, high = np.quantile(squares, shares) / expected
    # The large-sample covariance of two sample quantiles, carried over to their logs.
    slopes = np.array([-1, 1]) / (expected * law.pdf(expected))
    covariance = (np.minimum.outer(shares, shares) - np.outer(shares, shares)) / count
    chance = norm.isf(FALSE_ALARMS) * math.sqrt(slopes @ covariance @ slopes)
    return bool(high > low * math.exp(max(MIN_SPREAD, chance)))
