"""Records that only files of earlier format versions have."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from standda_jax.nulls.threshold import Threshold
from standda_jax.scaling.relations import Relations
from standda_jax.tables.columns import Rows


class Effects(NamedTuple):
    """A context as a sum of one effect for each of its columns, as version 3 stored it.

    Its tables have a line for each code, and one for others.
    """

    mean: np.ndarray
    variance: np.ndarray  # of the residuals
    overall: np.ndarray  # the variance without the context
    effects: tuple[np.ndarray, ...]
    uncertainty: tuple[np.ndarray, ...]  # the effects' variances

    def __call__(self, rows: Rows, xp: ModuleType = np) -> Any:
        mean, spread = self._lines(rows.categories, xp)
        return (rows.values - mean) / spread

    def inverse(self, rows: Rows) -> np.ndarray:
        mean, spread = self._lines(rows.categories, np)
        return mean + rows.values * spread

    def _lines(self, codes: Any, xp: ModuleType) -> tuple[Any, Any]:
        mean, variance = self.mean, self.variance
        for own, effects, uncertainty in zip(codes.T, self.effects, self.uncertainty, strict=True):
            places = own.clip(-1, len(effects) - 1)
            mean = mean + xp.asarray(effects)[places]
            variance = variance + xp.asarray(uncertainty)[places]
        return mean, xp.sqrt(variance / self.overall)


class BoundedThreshold(NamedTuple):
    """A threshold of version 3, which stays within some multiples of the target's own."""

    own: np.ndarray
    lent: np.ndarray
    own_share: float
    ratio: float
    bounds: tuple[float, float]

    def at(self, contamination: float) -> float:
        """See `Threshold`."""
        mixed, own = (Threshold(*self[:2], x, self.ratio) for x in (self.own_share, 1.0))
        ends = np.multiply(self.bounds, own.at(contamination))
        return float(np.clip(mixed.at(contamination), *ends))


def threshold(bounds: Any = None, **fields: Any) -> Threshold | BoundedThreshold:
    """Version 4 stored every threshold with `bounds`, which only one of version 3 has."""
    return Threshold(**fields) if bounds is None else BoundedThreshold(**fields, bounds=bounds)


def relations(**fields: Any) -> Relations:
    """Version 4 allowed every rule its columns' rounding, and knew no column's range."""
    rules, columns = fields["coefficients"].shape
    ranges = np.full((2, columns), 1e200) * [[-1], [1]]
    lacking: dict[str, Any] = {
        "is_exact": np.zeros(rules, bool),
        "coarsest": np.zeros(rules),
        "ranges": ranges,
    }
    return Relations(**lacking | fields)
