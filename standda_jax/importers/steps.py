"""The common form of a traced network: a list of steps, which NumPy can run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(eq=False)
class Product:
    """`rows @ weight`."""

    weight: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.weight


@dataclass(eq=False)
class Scale:
    """`rows * scale + shift`. Each is one number if it is the same for all units."""

    scale: np.ndarray
    shift: np.ndarray
    width: int

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return rows * self.scale + self.shift


@dataclass(eq=False)
class Curve:
    """A continuous function of each unit. Unless `smooth`, it is straight between its `kinks`."""

    function: Function
    kinks: tuple[float, ...] = ()
    smooth: str = ""  # the name of what bends it
    place: str = ""  # in the user's network

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return self.function(rows)


@dataclass(eq=False)
class Sum:
    """Two paths from the same rows, added."""

    first: tuple["Step", ...]
    second: tuple["Step", ...]


@dataclass(eq=False)
class Mix:
    """`rows @ matrix`, for a matrix that is nearly all zeros."""

    matrix: sparse.csr_array

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.matrix


@dataclass(eq=False)
class Convolve:
    """See `Conv`."""

    gains: np.ndarray
    reads: np.ndarray
    inputs: int

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        groups, _, narrow, _ = self.gains.shape
        # The last position is the zero that padding reads.
        rows = np.pad(rows.reshape(len(rows), -1, groups, narrow), [(0, 0), (0, 1), (0, 0), (0, 0)])
        sums = np.einsum("nptgi,gtio->npgo", rows[:, self.reads], self.gains, optimize=True)
        return sums.reshape(len(rows), -1)


Step = Product | Scale | Curve | Sum | Mix | Convolve


def run(
    steps: Sequence[Step], rows: np.ndarray, instead: Mapping[Any, Function] | None = None
) -> np.ndarray:
    """Return the steps' output. `instead` has functions that take the place of some of them."""
    for step in steps:
        if isinstance(step, Sum):
            rows = run(step.first, rows, instead) + run(step.second, rows, instead)
        else:
            rows = (instead or {}).get(step, step)(rows)
    return rows


def treat_units_alike(steps: Sequence[Step]) -> bool:
    """Say whether each unit goes through the same function by itself."""
    return all(
        treat_units_alike(step.first + step.second)
        if isinstance(step, Sum)
        else isinstance(step, Scale | Curve) and np.ndim(step(np.ones(()))) == 0
        for step in steps
    )


def count_steps(steps: Sequence[Step], limit: int) -> int:
    """Return how many steps there are, inside sums too. The count stops once it is past `limit`."""
    count, pending = 0, list(steps)
    while pending and count <= limit:
        count, step = count + 1, pending.pop()
        if isinstance(step, Sum):
            pending += [*step.first, *step.second]
    return count
