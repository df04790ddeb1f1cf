"""How one column varies within and between subjects, and what that says of a value."""

from typing import Any, Literal, NamedTuple

import numpy as np

from standda_jax.tables.rounding import RELATIVE_ROUNDING
from standda_jax.visits.windows import Prediction

COLUMN_WEIGHT = 3.0  # A window's own spread is mixed with the column's, as so many values.
TAIL = 4.0  # degrees of freedom, of the errors and of the subjects' levels
FINEST_ROUNDING = 1e-7
FARTHEST = 1e6  # departure. A further one says no more, and its square could overflow.


class Levels(NamedTuple):
    """Where some straightened values lie."""

    center: float = 0.0
    spread: float = 1.0


class Variation(NamedTuple):
    """Times count in usual steps between visits. From `levels` on, values are `straightened`."""

    # "constant" is within subjects, and "single" says that too few subjects have several values.
    kind: Literal["varying", "constant", "single"] = "single"
    bend: float | None = None  # Well above this size, values count by their logarithms.
    rounding: float = 0.0  # the step that they were recorded in
    small_change: float = 0.0  # In a column that seldom changes, it acts as such a step.
    levels: Levels = Levels()  # of all values
    first_levels: Levels = Levels()  # of each subject's first
    starts_alike: bool = False  # as a count from 0 does. First values then show no odd subject.
    drift: float = 0.0  # the usual change in one step
    unit: Any = 1.0  # the spread of the noise; while it is fitted, one for each point of the grid
    walk: float = 0.0  # the variance that a random walk adds in one step, over the noise's
    slope: float = 0.0  # and that of the subjects' own slopes

    def straightened(self, values: np.ndarray) -> np.ndarray:
        """Return the values on the scale on which they vary evenly."""
        return values if self.bend is None else np.arcsinh(values / self.bend)

    def restored(self, straightened: Any) -> np.ndarray:
        """Undo that."""
        if self.bend is None:
            return straightened
        return self.bend * np.sinh(np.clip(straightened, -700, 700))

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """Round values as the column's were, if those have few decimals."""
        if self.rounding < FINEST_ROUNDING:
            return values
        return values.round(round(-np.log10(self.rounding)))

    def stretch(self, values: np.ndarray) -> Any:
        """Return the derivative of `straightened`."""
        return 1.0 if self.bend is None else 1 / np.hypot(values, self.bend)

    def resolution(self, straightened: Any) -> np.ndarray:
        """Return the smallest change that these values can show."""
        values, step = self.restored(straightened), max(self.rounding, self.small_change)
        return (step + RELATIVE_ROUNDING * np.abs(values)) * self.stretch(values)


class Expectation(NamedTuple):
    """What its subject's other visits say of each value. It is NaN for one without any."""

    center: np.ndarray
    spread: np.ndarray
    widening: np.ndarray  # of that, because those visits vary more than most subjects'


def expect(variation: Variation, found: Prediction, trend: np.ndarray) -> Expectation:
    """Complete a prediction from which the drift's `trend` was taken out."""
    center, (usual, between) = found.mean + trend, variation.levels
    rounding_error = variation.resolution(center) / np.sqrt(12)
    noise = np.hypot(variation.unit, rounding_error)
    with np.errstate(over="ignore"):
        squares = np.minimum(found.squares / noise / noise, FARTHEST**2)
        away = ((center - usual) / between).clip(-FARTHEST, FARTHEST)
    widening = np.sqrt((COLUMN_WEIGHT + squares) / (COLUMN_WEIGHT + found.dof))
    noise = np.maximum(noise * widening, rounding_error)
    # The level is drawn towards all subjects', but hardly if it is plainly one of its own.
    unsure = (noise / between).clip(max=FARTHEST) ** 2 * found.variance
    pull = unsure / (unsure + (TAIL + away**2 / (1 + unsure)) / (TAIL + 1))
    spread = noise * np.sqrt(1 + found.variance * (1 - pull))
    return Expectation(center + pull * (usual - center), spread, widening)


def in_spreads(straightened: np.ndarray, center: Any, spread: Any) -> np.ndarray:
    """Return departures."""
    with np.errstate(over="ignore"):
        return ((straightened - center) / spread).clip(-FARTHEST, FARTHEST)
