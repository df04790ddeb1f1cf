"""What a row's observed cells imply for the others, under a center and a scatter matrix.

`xp` is NumPy or `jax.numpy`. Products are taken row by row, so that no digit of a row's result
depends on the other rows.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax.scipy.linalg
import numpy as np
import scipy.linalg

from standda_jax.basics.threads import stop_if_cancelled

MAX_CELLS = 2**21  # of the temporary arrays for one part of a table


def whitening(scatter: Any, xp: ModuleType = np) -> Any:
    """Return the inverse of the scatter's Cholesky factor."""
    factor = xp.linalg.cholesky(scatter)
    if xp is np:
        # A triangular solve would wake OpenBLAS's threads, which then spin on the search's cores.
        return np.ascontiguousarray(scipy.linalg.lapack.dtrtri(factor, lower=True)[0])
    return jax.scipy.linalg.solve_triangular(factor, xp.eye(len(scatter)), lower=True)


def lengths(offsets: Any, whiten: Any, xp: ModuleType = np) -> Any:
    """Return each row's Mahalanobis length, also where its square would overflow."""
    whitened = (offsets[:, None] @ whiten.T)[:, 0]
    size = xp.abs(whitened).max(axis=1, initial=0.0)
    return size * xp.sqrt(((whitened / xp.where(size > 0, size, 1.0)[:, None]) ** 2).sum(axis=1))


class Gaps(NamedTuple):
    """The missing cells of some rows, padded to one count."""

    columns: Any  # rows x count
    is_real: Any
    covariance: Any  # rows x count x count, given the row's other cells; zero for padding

    @classmethod
    def of(cls, missing: Any, precision: Any, count: int, xp: ModuleType = np) -> "Gaps":
        """Gather up to `count` cells of each row from the mask `missing`."""
        columns = xp.argsort(~missing, axis=1, stable=True)[:, :count]
        is_real = xp.take_along_axis(missing, columns, axis=1)
        pairs = is_real[:, :, None] & is_real[:, None]
        block = xp.where(pairs, precision[columns[:, :, None], columns[:, None]], xp.eye(count))
        return cls(columns, is_real, xp.where(pairs, xp.linalg.inv(block), 0.0))

    def filled(self, offsets: Any, precision: Any, xp: ModuleType = np) -> Any:
        """Replace each NaN by its conditional mean, which is linear in the row's other offsets."""
        missing = xp.isnan(offsets)
        pull = (xp.where(missing, 0.0, offsets)[:, None] @ precision)[:, 0]
        means = -(self.covariance @ xp.take_along_axis(pull, self.columns, axis=1)[..., None])
        rank = (xp.cumsum(missing, axis=1) - 1).clip(min=0)
        return xp.where(missing, xp.take_along_axis(means[..., 0], rank, axis=1), offsets)


def gaps_by_count(missing: np.ndarray, precision: np.ndarray) -> Iterator[tuple[np.ndarray, Gaps]]:
    """Yield the positions and gaps of incomplete rows, grouped by their number of gaps.

    Grouping by pattern would not help where nearly every row has its own.
    """
    counts = missing.sum(axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        rows = np.flatnonzero(counts == count)
        size = max(1, MAX_CELLS // (count * len(precision)))
        for part in np.split(rows, range(size, len(rows), size)):
            stop_if_cancelled()
            yield part, Gaps.of(missing[part], precision, count)


def standardised(scatter: Any, xp: ModuleType = np) -> tuple[Any, Any]:
    """Return each column's unit, and the inverse of the scatter in those units."""
    unit = xp.sqrt(xp.diagonal(scatter))
    return unit, xp.linalg.inv(scatter / unit / unit[:, None])


def fill_missing(rows: Any, center: Any, scatter: Any, xp: ModuleType = np) -> Any:
    """Replace each NaN by its mean given the row's other cells."""
    missing = xp.isnan(rows)
    if xp is np and not missing.any():
        return rows
    unit, precision = standardised(scatter, xp)
    offsets = (rows - center) / unit
    if xp is np:
        with np.errstate(over="ignore", invalid="ignore"):
            for part, gaps in gaps_by_count(missing, precision):
                offsets[part] = gaps.filled(offsets[part], precision)
    elif len(rows):

        def fill(row: Any) -> Any:
            gaps = Gaps.of(xp.isnan(row[None]), precision, len(row), xp)
            return gaps.filled(row[None], precision, xp)[0]

        size = min(len(rows), max(1, MAX_CELLS // precision.size))
        offsets = jax.lax.map(fill, offsets, batch_size=size)
    return xp.where(missing, center + offsets * unit, rows)
