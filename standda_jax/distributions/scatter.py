"""The center and the shape of rows with heavy tails and missing cells."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from standda_jax.basics.precision import is_constant
from standda_jax.basics.threads import stop_if_cancelled
from standda_jax.distributions.conditional import gaps_by_count, whitening

# The center and the shape are those of a t with so many degrees of freedom: outliers weigh little.
SHAPE_DOF = 4
MAX_STEPS, RTOL = 30, 1e-3
ROUGH_RTOL = 0.05  # for a fit that only predicts cells from the others of their row
RIDGE = 1e-4


class Scatter(NamedTuple):
    """A fit, with what it takes to repeat its last step on a part of the rows."""

    center: np.ndarray
    shape: np.ndarray  # the scatter matrix, up to a factor
    unit: np.ndarray
    rows: np.ndarray  # in those units, with their gaps filled
    weights: np.ndarray
    unseen: np.ndarray  # the share of `shape` that the filled cells lack, in those units
    floor: np.ndarray  # under its diagonal, in those units

    def without(self, left_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the center and the shape that the other rows give."""
        weights = self.weights[~left_out] / self.weights[~left_out].sum()
        center, shape = _moments(self.rows[~left_out], weights, self.unseen, self.floor)
        shift = center - self.weights @ self.rows
        return self.center + shift * self.unit, shape * self.unit * self.unit[:, None]


def fit_scatter(rows: np.ndarray, rtol: float = RTOL, floor: float = 0.0) -> Scatter:
    """Fit by expectation-maximisation, starting from the columns' medians.

    No column's variance is taken to be below `floor`.
    """
    count, width = rows.shape
    missing = np.isnan(rows)
    median, unit = np.transpose([_median_and_unit(x[~np.isnan(x)]) for x in rows.T])
    rows = ((rows - median) / unit).clip(-1e100, 1e100)
    center, shape, weights = np.zeros(width), np.eye(width), np.zeros(count)
    least = (np.sqrt(floor) / unit).clip(max=1e100) ** 2
    filled, unseen = rows, np.zeros((width, width))
    for _ in range(MAX_STEPS):
        whiten = whitening(shape)
        offsets, covariance = _expectations(rows - center, missing, whiten.T @ whiten)
        squares = ((offsets @ whiten.T) ** 2).sum(axis=1)
        new = (SHAPE_DOF + (~missing).sum(axis=1)) / (SHAPE_DOF + squares)
        if np.allclose(new / new.sum(), weights, rtol=rtol, atol=0):
            break
        weights, unseen = new / new.sum(), covariance / new.sum()
        filled = np.where(missing, offsets + center, rows)
        center, shape = _moments(filled, weights, unseen, least)
    shape = shape * unit * unit[:, None]
    return Scatter(median + unit * center, shape, unit, filled, weights, unseen, least)


def _median_and_unit(column: np.ndarray) -> tuple[float, float]:
    if not len(column):
        return 0.0, 1.0
    deviations = np.abs(column - (median := np.median(column)))
    unit = np.median(deviations) / ndtri(0.75) or deviations.mean()
    return median, 1.0 if is_constant(column) else unit


def _expectations(
    offsets: np.ndarray, missing: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the gaps in place, and sum their conditional covariances."""
    width, total = len(precision), np.zeros(precision.size)
    for part, gaps in gaps_by_count(missing, precision):
        offsets[part] = gaps.filled(offsets[part], precision)
        places = gaps.columns[:, :, None] * width + gaps.columns[:, None]
        total += np.bincount(places.ravel(), gaps.covariance.ravel(), precision.size)
    return offsets, total.reshape(width, width)


def _moments(
    rows: np.ndarray, weights: np.ndarray, unseen: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and scatter, drawn to its diagonal as far as the rest is noise.

    That share is Schafer and Strimmer's (2005). It is what lets a table be wider than long.
    """
    stop_if_cancelled()
    center = weights @ rows
    weighted = (rows - center) * np.sqrt(weights)[:, None]
    shape = weighted.T @ weighted + unseen
    variance = np.diagonal(shape)
    # A column that is nearly always the same has a variance far below its few other values.
    spread = np.sqrt(variance + RIDGE)
    squares = (weighted / spread) ** 2
    signal = (((shape - np.diag(variance)) / spread / spread[:, None]) ** 2).sum()
    noise = (squares.sum(axis=1) ** 2).sum() - (squares**2).sum() - signal / len(weighted)
    share = np.clip(noise / signal, 0.0, 1.0) if signal > 0 else 0.0
    return center, (1 - share) * shape + np.diag(
        share * variance + RIDGE + (floor - variance).clip(min=0)
    )
