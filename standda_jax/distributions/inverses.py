"""What the tests need of a scatter's inverse: from the whole matrix, or from its factors.

Both forms have the same methods. `xp` is NumPy or `jax.numpy`.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from standda_jax.basics.threads import stop_if_cancelled
from standda_jax.distributions.cells import Cells
from standda_jax.distributions.conditional import (
    gaps_by_count,
    norms,
    solve_within,
    whitening,
)


class FullInverse(NamedTuple):
    """Of a d x d matrix."""

    scatter: Any
    whiten: Any  # the inverse of its Cholesky factor

    @classmethod
    def of(cls, scatter: Any, xp: ModuleType = np) -> "FullInverse":
        """Invert a matrix."""
        return cls(scatter, whitening(scatter, xp))

    @property
    def spreads(self) -> Any:
        """Of each column by itself."""
        return self.scatter.diagonal() ** 0.5

    def lengths(self, offsets: Any, xp: ModuleType = np) -> Any:
        """Return each row's Mahalanobis length."""
        return norms((offsets[:, None] @ self.whiten.T)[:, 0], xp)

    def standardised(self) -> tuple[Any, Any]:
        """Return a unit for each column, and the precision in those units."""
        unit = 1 / abs(self.whiten).max(axis=0)
        whiten = self.whiten * unit
        return unit, whiten.T @ whiten

    def of_cells(self, known: Any, unit: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """Return the precision of the `known` cells alone, and the scatter, in those units."""
        pairs, scatter = known[:, None] & known, self.scatter / unit / unit[:, None]
        return xp.linalg.inv(xp.where(pairs, scatter, xp.eye(len(known)))) * pairs, scatter

    def fill(self, offsets: np.ndarray, precision: Any) -> None:
        """Replace each NaN among standardised offsets by its conditional mean."""
        for part, gaps in gaps_by_count(np.isnan(offsets), precision):
            offsets[part] = gaps.filled(offsets[part], precision)

    def cells(self, offsets: np.ndarray, precision: Any) -> Cells:
        """Judge each of some standardised offsets by the others of its row."""
        return Cells.with_gaps(offsets, precision)


@dataclass(frozen=True)
class LowRank:
    """The matrix `diag(base) + axes' weights axes`. It acts as a d x d array, but never is one."""

    base: Any
    axes: Any
    weights: Any
    __array_ufunc__ = None  # NumPy then leaves `rows @ matrix` to the method below.

    def __len__(self) -> int:
        return len(self.base)

    def __rmatmul__(self, rows: Any) -> Any:
        return rows * self.base + rows @ self.axes.T @ self.weights @ self.axes

    def __getitem__(self, lines: Any) -> Any:
        return 1.0 * (lines[:, None] == np.arange(len(self))) @ self

    def diagonal(self) -> Any:
        """Return the diagonal of the whole matrix."""
        return self.base + (self.weights @ self.axes * self.axes).sum(axis=0)


class FactorInverse(NamedTuple):
    """Of a matrix that is `I + axes' axes` in the columns' `unit`. Its cost is linear in d."""

    unit: Any
    axes: Any  # orthogonal to one another
    variances: Any  # their squared lengths

    @classmethod
    def of(cls, diagonal: np.ndarray, factor: np.ndarray) -> "FactorInverse":
        """Invert `diag(diagonal) + factor' factor`."""
        unit = np.sqrt(diagonal)
        factor = factor / unit
        variances, turn = np.linalg.eigh(factor @ factor.T)
        return cls(unit, turn.T @ factor, variances.clip(min=0.0))

    @property
    def spreads(self) -> Any:
        """See `FullInverse`, here and below."""
        return self.unit * (1 + (self.axes**2).sum(axis=0)) ** 0.5

    @property
    def decoder(self) -> Any:
        """A row `y`, in the units, is whitened as `y - y @ axes' @ decoder`."""
        spreads = (1 + self.variances[:, None]) ** 0.5
        return self.axes / (spreads * (spreads + 1))

    def lengths(self, offsets: Any, xp: ModuleType = np) -> Any:
        rows = (offsets / self.unit)[:, None]
        return norms((rows - rows @ self.axes.T @ self.decoder)[:, 0], xp)

    def standardised(self) -> tuple[Any, LowRank]:
        weights = -np.eye(len(self.axes)) / (1 + self.variances)  # by Woodbury's identity
        return self.unit, LowRank(np.ones(len(self.unit)), self.axes, weights)

    def of_cells(self, known: Any, unit: Any, xp: ModuleType = np) -> tuple[LowRank, LowRank]:
        axes, identity = self.axes * known, xp.eye(len(self.axes))
        precision = LowRank(1.0 * known, axes, -xp.linalg.inv(identity + axes @ axes.T))
        return precision, LowRank(xp.ones(len(known)), self.axes, identity)

    def fill(self, offsets: np.ndarray, precision: Any) -> None:
        for row in np.flatnonzero(np.isnan(offsets).any(axis=1)).tolist():
            gaps = np.isnan(offsets[row])
            seen = self.axes @ np.where(gaps, 0.0, offsets[row])
            offsets[row, gaps] = np.linalg.solve(self._information(gaps), seen) @ self.axes[:, gaps]

    def cells(self, offsets: np.ndarray, precision: Any) -> Cells:
        missing, filled = np.isnan(offsets), offsets.copy()
        self.fill(filled, precision)
        weights = np.tile(precision.diagonal(), (len(offsets), 1))
        for row in np.flatnonzero(missing.any(axis=1)).tolist():
            shared = ((whitening(self._information(missing[row])) @ self.axes) ** 2).sum(axis=0)
            weights[row] = np.where(missing[row], 1 / (1 + shared), 1 - shared)
        pulls = np.where(missing, 0.0, (filled[:, None] @ precision)[:, 0])
        return Cells(filled, pulls, weights.clip(min=1e-12), ~missing)

    def _information(self, gaps: np.ndarray) -> np.ndarray:
        """Return the precision of a row's place along the axes, given the cells that it has."""
        stop_if_cancelled()
        if gaps.mean() > 0.5:  # A difference would leave few digits.
            return np.eye(len(self.axes)) + self.axes[:, ~gaps] @ self.axes[:, ~gaps].T
        return np.diag(1 + self.variances) - self.axes[:, gaps] @ self.axes[:, gaps].T


Inverse = FullInverse | FactorInverse


def fill_missing(rows: Any, center: Any, inverse: Any, xp: ModuleType = np) -> Any:
    """Replace each NaN by its mean given the row's other cells."""
    missing = xp.isnan(rows)
    if xp is np and not missing.any():
        return rows
    unit, precision = inverse.standardised()
    offsets = (rows - center) / unit
    if xp is np:
        with np.errstate(over="ignore", invalid="ignore"):
            inverse.fill(offsets, precision)
    else:
        offsets = solve_within(missing, precision, xp.where(missing, 0.0, offsets))
    return xp.where(missing, center + offsets * unit, rows)
