"""Whether rows are close enough to Gaussian for the tests that assume so.

The measures use quantiles, not moments, so that a few anomalies do not set them off. Each must be
both more than chance and large enough to matter.
"""

import math

import numpy as np
from scipy.special import betaincc, betaincinv, betaln, ndtri

from standda_jax.diagnostics.note import Note, note, note_on
from standda_jax.scaling.plain import mean_and_spread
from standda_jax.screening.apart import apart_ends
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


def wild_violations(rows: np.ndarray, columns: Columns) -> list[Note]:
    """Name the columns whose wild values would spoil a scale or a covariance."""
    if len(rows) < MIN_ROWS:
        return []
    without = mean_and_spread(rows.clip(*apart_ends(rows)))[1]
    return note_on("wild", columns, mean_and_spread(rows)[1] > MAX_INFLATION * without)


def violations_in(rows: np.ndarray, columns: Columns) -> list[Note]:
    """Say what speaks against these rows being Gaussian."""
    count, width = rows.shape
    if count < MIN_ROWS:
        return [note("too few to check", rows=count)]

    copies = [np.unique(column, return_counts=True)[1] for column in rows.T]
    few = min(FEW_VALUES, count / 4)
    coarse = np.array([len(x) <= few or x.max() > COMMONEST_SHARE * count for x in copies])
    q05, q10, q25, q50, q75, q90, q95 = np.quantile(
        rows, [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95], 0
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        skew = np.abs(q90 + q10 - 2 * q50) / (q90 - q10)
        tail = np.log((q95 - q05) / (q75 - q25) * ndtri(0.75) / ndtri(0.95))
    chance = -ndtri(FALSE_ALARMS / width / 2) / math.sqrt(count)
    violations = [
        *note_on("coarse", columns, coarse),
        *note_on("skewed", columns, ~coarse & (skew > max(MIN_SKEW, chance * SKEW_SD))),
        *note_on("heavy-tailed", columns, ~coarse & (tail > max(MIN_TAIL, chance * TAIL_SD))),
    ]
    if count > 2 * (width + 1) and _distances_spread_too_far(_without_few_far(rows)):
        violations.append(note("spread too far"))
    return violations


def _squared_distances(rows: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return Mahalanobis's squared distances up to a factor, and their beta law if Gaussian."""
    count, width = rows.shape
    squares = (np.linalg.qr(rows - rows.mean(axis=0))[0] ** 2).sum(axis=1)
    return squares.clip(max=1.0), width / 2, (count - width - 1) / 2


def _without_few_far(rows: np.ndarray) -> np.ndarray:
    """A few anomalies would stretch the covariance, and so spread the other rows' distances."""
    squares, a, b = _squared_distances(rows)
    is_far = betaincc(a, b, squares) * len(rows) < FAR_CHANCE
    return rows[~is_far] if is_far.mean() <= FEW_FAR else rows


def _distances_spread_too_far(rows: np.ndarray) -> bool:
    count, (squares, a, b), shares = len(rows), _squared_distances(rows), np.array([0.2, 0.8])
    expected = betaincinv(a, b, shares)
    low, high = np.quantile(squares, shares) / expected
    log_density = a * np.log(expected) + (b - 1) * np.log1p(-expected) - betaln(a, b)  # of the log
    # The large-sample covariance of two sample quantiles, carried over to their logs.
    slopes = np.array([-1, 1]) / np.exp(log_density)
    covariance = (np.minimum.outer(shares, shares) - np.outer(shares, shares)) / count
    chance = -ndtri(FALSE_ALARMS) * math.sqrt(slopes @ covariance @ slopes)
    return bool(high > low * math.exp(max(MIN_SPREAD, chance)))
