"""The common form of a traced network: a list of steps, which NumPy can run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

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

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return run(self.first, rows) + run(self.second, rows)


Step = Product | Scale | Curve | Sum


def run(steps: Sequence[Step], rows: np.ndarray) -> np.ndarray:
    """The steps' output."""
    for step in steps:
        rows = step(rows)
    return rows


def count_steps(steps: Sequence[Step], limit: int) -> int:
    """How many steps there are, inside sums too. The count stops once it is past `limit`."""
    count, pending = 0, list(steps)
    while pending and count <= limit:
        count, step = count + 1, pending.pop()
        if isinstance(step, Sum):
            pending += [*step.first, *step.second]
    return count
