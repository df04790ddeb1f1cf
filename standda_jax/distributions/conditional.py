"""What a row's observed cells imply for the others, under a center and a scatter matrix.

`xp` is NumPy or `jax.numpy`. Products are taken row by row, so that no digit of a row's result
depends on the other rows.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jaxtyping import Array

from standda_jax.basics.loops import while_loop
from standda_jax.basics.threads import stop_if_cancelled

SOLVED_BELOW = 1e-40  # a squared residual, for offsets of at most 1
MAX_CELLS = 2**21  # of the temporary arrays for one part of a table


def whitening(scatter: Any, xp: ModuleType = np) -> Any:
    """Return the inverse of the scatter's Cholesky factor."""
    factor = xp.linalg.cholesky(scatter)
    if xp is np:
        # A triangular solve would wake OpenBLAS's threads, which then spin on the search's cores.
        return np.ascontiguousarray(scipy.linalg.lapack.dtrtri(factor, lower=True)[0])
    return jax.scipy.linalg.solve_triangular(factor, xp.eye(len(scatter)), lower=True)


def norms(whitened: Any, xp: ModuleType = np) -> Any:
    """Return each row's length, also where its square would overflow."""
    size = xp.abs(whitened).max(axis=1, initial=0.0)
    return size * xp.sqrt(((whitened / xp.where(size > 0, size, 1.0)[:, None]) ** 2).sum(axis=1))


class Gaps(NamedTuple):
    """The missing cells of rows that lack equally many."""

    columns: np.ndarray  # rows x count
    covariance: np.ndarray  # rows x count x count, given the row's other cells

    def filled(self, offsets: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Replace each NaN by its conditional mean, which is linear in the row's other offsets."""
        filled = np.where(np.isnan(offsets), 0.0, offsets)
        pull = np.take_along_axis((filled[:, None] @ precision)[:, 0], self.columns, axis=1)
        np.put_along_axis(
            filled, self.columns, -(self.covariance @ pull[..., None])[..., 0], axis=1
        )
        return filled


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
            columns = np.nonzero(missing[part])[1].reshape(-1, count)
            yield (
                part,
                Gaps(columns, np.linalg.inv(precision[columns[:, :, None], columns[:, None]])),
            )


def solve_within(missing: Array, precision: Any, offsets: Array) -> Array:
    """Set the `missing` offsets, which are 0, to their conditional means within a trace.

    Conjugate gradients take about one product for each gap, so complete rows cost nothing, and
    they need no LAPACK, which an exported program could not count on.
    """
    size = jnp.abs(offsets).max(axis=1, keepdims=True).clip(min=1e-300)
    offsets = offsets / size

    def dot(one: Array, other: Array) -> Array:
        return (one * other).sum(axis=1, keepdims=True)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, offsets, residual, direction = state
        bent, left = (direction @ precision) * missing, dot(residual, residual)
        length = jnp.where(left > SOLVED_BELOW, left / dot(direction, bent), 0.0)
        residual -= length * bent
        turn = jnp.where(left > SOLVED_BELOW, dot(residual, residual) / left, 0.0)
        return count + 1, offsets + length * direction, residual, residual + turn * direction

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (dot(state[2], state[2]) > SOLVED_BELOW).any() & (state[0] < 20 * len(precision))

    residual = -(offsets @ precision) * missing
    start: tuple[Array, ...] = jnp.array(0), offsets, residual, residual
    return while_loop(goes_on, step, start)[1] * size
