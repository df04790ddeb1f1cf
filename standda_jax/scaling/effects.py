"""A context as a sum of one effect for each of its columns, as format version 3 stored it."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


class Effects(NamedTuple):
    """A step that is only loaded. Its tables have a line for each code, and one for others."""

    mean: np.ndarray
    variance: np.ndarray  # of the residuals
    overall: np.ndarray  # the variance without the context
    effects: tuple[np.ndarray, ...]
    uncertainty: tuple[np.ndarray, ...]  # the effects' variances

    def __call__(self, values: Any, codes: Any, xp: ModuleType = np) -> Any:
        mean, spread = self._lines(codes, xp)
        return (values - mean) / spread

    def inverse(self, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
        mean, spread = self._lines(codes, np)
        return mean + values * spread

    def _lines(self, codes: Any, xp: ModuleType) -> tuple[Any, Any]:
        mean, variance = self.mean, self.variance
        for own, effects, uncertainty in zip(codes.T, self.effects, self.uncertainty, strict=True):
            places = own.clip(-1, len(effects) - 1)
            mean = mean + xp.asarray(effects)[places]
            variance = variance + xp.asarray(uncertainty)[places]
        return mean, xp.sqrt(variance / self.overall)
