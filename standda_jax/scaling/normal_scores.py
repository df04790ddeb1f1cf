"""A fixed, rising map of each column that makes its training values standard normal."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from standda_jax.tables.columns import Rows


class NormalScores(NamedTuple):
    """Per column, some training values and their normal scores, and the slopes beyond them.

    Past the training range the map goes on straight. scikit-learn's QuantileTransformer jumps to
    5.2 there, which would make every new record an anomaly, and all anomalies alike.
    """

    values: np.ndarray  # columns x knots; a knot may be repeated
    scores: np.ndarray
    slopes: np.ndarray  # columns x 2: below and above
    kinds: tuple[str, ...]  # which fitter made each column's map

    def __call__(self, rows: Rows, xp: ModuleType = np) -> Any:
        return _mapped(rows.values, self.values, self.scores, self.slopes, xp)

    def inverse(self, rows: Rows) -> np.ndarray:
        slopes = 1 / np.where(self.slopes > 0, self.slopes, np.inf)
        return _mapped(rows.values, self.scores, self.values, slopes, np)

    def is_any(self, *kinds: str) -> np.ndarray:
        """Mark the columns of these kinds."""
        return np.array([kind in kinds for kind in self.kinds])


class Tempered(NamedTuple):
    """Draws far scores in, as if each were a t with its column's `dof` and became a normal score.

    A few values show badly how a column goes on, and among hundreds of columns some always mislead.
    """

    dof: np.ndarray

    def __call__(self, rows: Rows, xp: ModuleType = np) -> Any:
        squares = rows.values.clip(-1e150, 1e150) ** 2
        return xp.sign(rows.values) * xp.sqrt(self.dof * xp.log1p(squares / self.dof))

    def inverse(self, rows: Rows) -> np.ndarray:
        return np.sign(rows.values) * np.sqrt(self.dof * np.expm1(rows.values**2 / self.dof))


def _mapped(
    rows: Any, knots: np.ndarray, heights: np.ndarray, slopes: np.ndarray, xp: ModuleType
) -> Any:
    beyond = rows - rows.clip(knots[:, 0], knots[:, -1])
    if xp is np:
        within = np.array(list(map(np.interp, rows.T, knots, heights))).T
    else:
        within = jax.vmap(xp.interp, (1, 0, 0), 1)(rows, knots, heights)
    return within + beyond * xp.where(beyond < 0, *slopes.T)
