"""A fixed, rising map of each column that makes its training values standard normal."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

OUTER_SHARE = 0.1


class NormalScores(NamedTuple):
    """Per column, the distinct training values and their normal scores.

    Past the training range the map goes on straight. scikit-learn's QuantileTransformer jumps to
    5.2 there, which would make every new record an anomaly, and all anomalies alike.
    """

    values: tuple[np.ndarray, ...]
    scores: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, rows: np.ndarray) -> "NormalScores":
        """Equal values share the score of their middle rank."""
        values, copies = zip(*(np.unique(x, return_counts=True) for x in rows.T), strict=True)
        return cls(values, tuple(ndtri((x.cumsum() - x / 2) / len(rows)) for x in copies))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return np.stack(list(map(_mapped, rows.T, self.values, self.scores)), axis=1)


def _mapped(column: np.ndarray, values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return column - values[0]
    outer = max(1, int(OUTER_SHARE * len(values)))
    low_slope = (scores[outer] - scores[0]) / (values[outer] - values[0])
    high_slope = (scores[-1] - scores[-1 - outer]) / (values[-1] - values[-1 - outer])
    beyond = column - column.clip(values[0], values[-1])
    return np.interp(column, values, scores) + beyond * np.where(beyond < 0, low_slope, high_slope)
