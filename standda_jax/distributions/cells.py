"""What a row's other cells imply for each of its cells.

The tail's fit, the cell test and the expected values all read this one record.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from standda_jax.distributions.conditional import gaps_by_count


class Cells(NamedTuple):
    """Rows x columns. `xp` is NumPy or `jax.numpy`."""

    offsets: Any  # from the center, with each gap at its expected value
    pulls: Any  # the precision times the offsets, which is 0 for a gap
    weights: Any  # the inverse of each cell's variance, given the others
    observed: Any

    @classmethod
    def of(cls, offsets: Any, observed: Any, precision: Any, xp: ModuleType = np) -> "Cells":
        """Take rows that all have the same cells, and the precision of those."""
        weights = xp.where((own := precision.diagonal()) > 0, own, 1.0)
        pulls = (offsets[:, None] @ precision)[:, 0]
        return cls(offsets, pulls, xp.broadcast_to(weights, offsets.shape), observed)

    @classmethod
    def with_gaps(cls, offsets: np.ndarray, precision: np.ndarray) -> "Cells":
        """Take rows with NaN for a missing cell, and the precision of a complete one."""
        missing, filled = np.isnan(offsets), offsets.copy()
        weights = np.tile(np.diagonal(precision), (len(offsets), 1))
        for part, gaps in gaps_by_count(missing, precision):
            filled[part], lines = gaps.filled(offsets[part], precision), precision[gaps.columns]
            weights[part] -= (lines * (gaps.covariance @ lines)).sum(axis=1)
            weights[part[:, None], gaps.columns] = 1 / np.diagonal(gaps.covariance, 0, 1, 2)
        pulls = np.where(missing, 0.0, (filled[:, None] @ precision)[:, 0])
        return cls(filled, pulls, weights.clip(min=1e-12), ~missing)

    def in_units(self, unit: np.ndarray) -> "Cells":
        """Multiply each column by its `unit`."""
        return Cells(self.offsets * unit, self.pulls / unit, self.weights / unit**2, self.observed)

    @property
    def expected(self) -> Any:
        """Each cell's mean, given the others."""
        return self.offsets - self.pulls / self.weights

    @property
    def spreads(self) -> Any:
        """Each cell's standard deviation, given the others."""
        return self.weights**-0.5

    @property
    def errors(self) -> Any:
        """How many of those each cell is from its mean."""
        return self.pulls * self.spreads

    @property
    def counts(self) -> Any:
        """How many cells each row has."""
        return self.observed.sum(axis=1)

    @property
    def squares(self) -> Any:
        """Each row's squared radius."""
        return (self.offsets * self.pulls).sum(axis=1).clip(min=0.0)

    def error_scale(self, others: Any, dof: Any, size: Any = 1.0) -> Any:
        """Return what makes an error a standard t, from the squared radius of the `others`.

        That may be given in units of `size`, lest it overflow.
        """
        return size * ((dof / size / size + others) / (dof + self.counts[:, None] - 1)) ** 0.5
