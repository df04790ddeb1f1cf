"""The center and the shape of rows with heavy tails and missing cells."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from standda_jax.basics.precision import is_constant
from standda_jax.basics.threads import stop_if_cancelled
from standda_jax.distributions.cells import Cells
from standda_jax.distributions.conditional import gaps_by_count, whitening
from standda_jax.distributions.inverses import FactorInverse, FullInverse, Inverse, fill_missing
from standda_jax.distributions.ordered import Ordered

# The center and the shape are those of a t with so many degrees of freedom: outliers weigh little.
SHAPE_DOF = 4
MAX_STEPS = 30
RIDGE = 1e-4


class Scatter(NamedTuple):
    """A center, and a scatter matrix as `diag(diagonal) + factor' factor`.

    In that form, a table with far more columns than rows costs no more than its rows do.
    """

    center: np.ndarray
    diagonal: np.ndarray
    factor: np.ndarray

    @property
    def matrix(self) -> np.ndarray:
        """The d x d matrix."""
        matrix = self.factor.T @ self.factor
        matrix[np.diag_indices_from(matrix)] += self.diagonal
        return matrix

    @property
    def inverse(self) -> Inverse:
        """In whichever form is smaller."""
        if len(self.factor) < len(self.center):
            return FactorInverse.of(self.diagonal, self.factor)
        return FullInverse.of(self.matrix)

    def times(self, size: float) -> "Scatter":
        """Multiply all spreads."""
        return Scatter(self.center, self.diagonal * size**2, self.factor * size)

    def mixed(self, other: "Scatter", share: float) -> "Scatter":
        """Take this share of the matrix from `other`."""
        if not share:
            return self
        factor = np.vstack([np.sqrt(1 - share) * self.factor, np.sqrt(share) * other.factor])
        return Scatter(self.center, (1 - share) * self.diagonal + share * other.diagonal, factor)

    def filled(self, rows: np.ndarray) -> np.ndarray:
        """Replace each NaN by its mean given the row's other cells."""
        has_gaps = np.isnan(rows).any()
        return fill_missing(rows, self.center, self.inverse) if has_gaps else rows

    def measure(self, rows: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the squared radii of complete rows, and the matrix's log determinant."""
        unit = np.sqrt(self.diagonal)
        offsets, factor = (rows - self.center) / unit, self.factor / unit
        if len(factor) < len(unit):  # Woodbury's identity
            whiten = whitening(np.eye(len(factor)) + factor @ factor.T)
            explained = ((offsets @ factor.T @ whiten.T) ** 2).sum(axis=1)
            squares = ((offsets**2).sum(axis=1) - explained).clip(min=0.0)
        else:
            whiten = whitening(np.eye(len(unit)) + factor.T @ factor)
            squares = ((offsets @ whiten.T) ** 2).sum(axis=1)
        return squares, 2 * (np.log(unit).sum() - np.log(np.diagonal(whiten)).sum())

    def cells(self, rows: np.ndarray) -> Cells:
        """Judge each cell by the others of its row."""
        unit, precision = (inverse := self.inverse).standardised()
        return inverse.cells((rows - self.center) / unit, precision).in_units(unit)


def fit_scatter(rows: np.ndarray, rtol: float = 1e-3, floor: np.ndarray | float = 0.0) -> Scatter:
    """Fit by expectation-maximisation, from the columns' medians, until the weights settle.

    No column's variance is taken to be below `floor`.
    """
    (count, width), missing = rows.shape, np.isnan(rows)
    median, unit = median_and_unit(rows)
    rows = ((rows - median) / unit).clip(-1e100, 1e100)
    least = (np.sqrt(floor) / unit).clip(max=1e100) ** 2
    fit, weights = Scatter(np.zeros(width), np.ones(width), np.zeros((1, width))), np.zeros(count)
    for _ in range(MAX_STEPS):
        stop_if_cancelled()
        filled, unseen = _expectations(rows, missing, fit) if missing.any() else (rows, None)
        new = (SHAPE_DOF + (~missing).sum(axis=1)) / (SHAPE_DOF + fit.measure(filled)[0])
        if (np.abs(new / new.sum() - weights) <= rtol * weights).all():
            break
        weights = new / new.sum()
        fit = _moments(filled, weights, None if unseen is None else unseen / new.sum(), least)
    return Scatter(median + unit * fit.center, fit.diagonal * unit**2, fit.factor * unit)


def median_and_unit(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's median, and a robust spread that is never 0."""
    columns = Ordered.of(rows)
    deviations = Ordered.of(np.abs(rows - (median := columns.median())))
    unit = deviations.median() / ndtri(0.75)
    if not unit.all():
        unit = np.where(unit > 0, unit, deviations.mean_and_spread()[0])
    return median, np.where(is_constant(columns.values.T), 1.0, unit)


def _expectations(
    rows: np.ndarray, missing: np.ndarray, fit: Scatter
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the gaps, and sum their conditional covariances."""
    whiten, offsets = whitening(fit.matrix), rows - fit.center
    precision, width, total = whiten.T @ whiten, len(whiten), np.zeros(whiten.size)
    for part, gaps in gaps_by_count(missing, precision):
        offsets[part] = gaps.filled(offsets[part], precision)
        places = gaps.columns[:, :, None] * width + gaps.columns[:, None]
        total += np.bincount(places.ravel(), gaps.covariance.ravel(), precision.size)
    return np.where(missing, offsets + fit.center, rows), total.reshape(width, width)


def _moments(
    rows: np.ndarray, weights: np.ndarray, unseen: np.ndarray | None, floor: np.ndarray
) -> Scatter:
    """Return the weighted mean and scatter, drawn to its diagonal as far as the rest is noise.

    That share is Schafer and Strimmer's (2005). It is what lets a table be wider than long.
    `unseen` is the part of the scatter that filled cells lack.
    """
    center = weights @ rows
    factor = weighted = (rows - center) * np.sqrt(weights)[:, None]
    if unseen is not None or len(rows) > len(center):
        factor = _root(weighted.T @ weighted + (0.0 if unseen is None else unseen))
    variance = (factor**2).sum(axis=0)
    # A column that is nearly always the same has a variance far below its few other values.
    spread = np.sqrt(variance + RIDGE)
    squares, standard = (weighted / spread) ** 2, factor / spread
    signal = ((standard @ standard.T) ** 2).sum() - ((variance / spread**2) ** 2).sum()
    noise = (squares.sum(axis=1) ** 2).sum() - (squares**2).sum() - signal / len(weighted)
    share = np.clip(noise / signal, 0.0, 1.0) if signal > 0 else 0.0
    diagonal = share * variance + RIDGE + (floor - variance).clip(min=0)
    return Scatter(center, diagonal, np.sqrt(1 - share) * factor)


def _root(matrix: np.ndarray) -> np.ndarray:
    """Return a square `factor` of a matrix that may be singular."""
    jitter = 1e-12 * np.diagonal(matrix) + 1e-30
    return np.linalg.cholesky(matrix + np.diag(jitter)).T
