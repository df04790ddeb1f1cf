"""A chain of like steps, each with its inverse.

Every step takes whole rows, and returns their new values. `xp` is NumPy, or `jax.numpy` in a trace.
"""

from types import ModuleType
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from standda_jax.tables.columns import Rows

Scaling = Literal["domain", "shared", "none", "normal-scores", "embedding"]
Domain = Literal["source", "target"]

LARGEST = 1e305  # A step's values stop here, so that the next one meets no infinity.
INVERSE_STEPS = 4


class Step(Protocol):
    """A fixed map of rows."""

    def __call__(self, rows: Rows, xp: ModuleType = np) -> Any: ...

    def inverse(self, rows: Rows) -> np.ndarray: ...


class Scaler(NamedTuple):
    """Steps, one after another."""

    steps: tuple[Step, ...] = ()

    def __call__(self, rows: Rows, xp: ModuleType = np) -> Any:
        with np.errstate(over="ignore"):
            for step in self.steps:
                rows = rows.with_values(step(rows, xp).clip(-LARGEST, LARGEST))
        return rows.values

    def inverse(self, rows: Rows) -> np.ndarray:
        """Map scaled rows back to the data's units."""
        with np.errstate(over="ignore"):
            for step in reversed(self.steps):
                rows = rows.with_values(step.inverse(rows).clip(-LARGEST, LARGEST))
        return rows.values

    @property
    def is_plain(self) -> bool:
        """Whether it is a plain scaling, which takes no column's shape from another domain."""
        return isinstance(self.steps[0], Affine)

    @property
    def unit(self) -> np.ndarray | None:
        """Each column's unit, if the whole map is one straight line."""
        first, *others = self.steps
        return first.unit if isinstance(first, Affine) and not others else None


class Affine(NamedTuple):
    """`(values - center) / unit`, per column."""

    center: np.ndarray
    unit: np.ndarray

    def __call__(self, rows: Rows, xp: ModuleType = np) -> Any:
        return (rows.values - self.center) / self.unit

    def inverse(self, rows: Rows) -> np.ndarray:
        return self.center + rows.values * self.unit


class Blend(NamedTuple):
    """A weighted mean of rising maps."""

    scalers: tuple[Scaler, ...]
    weights: np.ndarray  # scalers x columns; those of a column add up to 1

    def __call__(self, rows: Rows, xp: ModuleType = np) -> Any:
        pairs = zip(self.weights, self.scalers, strict=True)
        return sum(weight * scale(rows, xp) for weight, scale in pairs)

    def inverse(self, rows: Rows) -> np.ndarray:
        """Come close by false position. The answer lies between those of the single maps."""
        singles = np.array([scale.inverse(rows) for scale in self.scalers])
        used = self.weights[:, None] > 0
        ends = np.array(
            [
                singles.min(0, where=used, initial=np.inf),
                singles.max(0, where=used, initial=-np.inf),
            ]
        )
        misses = np.array([self(rows.with_values(end)) - rows.values for end in ends])
        for _ in range(INVERSE_STEPS):
            rise = misses[1] - misses[0]
            guess = ends[0] - misses[0] / np.where(rise > 0, rise, np.inf) * (ends[1] - ends[0])
            miss = self(rows.with_values(guess)) - rows.values
            replaced = np.array([miss < 0, miss >= 0])
            ends, misses = np.where(replaced, guess, ends), np.where(replaced, miss, misses)
        return guess
