"""Finding the training rows that may be anomalies, so that they do not hide one another."""

import numpy as np
from scipy.special import fdtri

from standda_jax.estimator.folds import is_common
from standda_jax.estimator.scaling import robust_scaler
from standda_jax.tables.columns import Rows

MAX_SUSPECTS = 1.6  # times the share of anomalies that the rows may hold
# A suspect lies past this quantile of a t with so many degrees of freedom.
KEPT_QUANTILE, KEPT_DOF = 0.995, 10
MATCHED_QUANTILE = 0.8
FARTHEST = 1e100  # Its square does not overflow.


def find_suspects(rows: Rows, other_domain: Rows, share: float) -> np.ndarray:
    """Mark the rows of one domain that lie too far out, if up to `share` of them are anomalies."""
    # An idle machine's copies would make every other row look far out.
    judged = ~is_common(rows.values) & rows.has_cells
    suspects, count = np.zeros(len(rows), bool), int(MAX_SUSPECTS * share * judged.sum())
    if not count:
        return suspects
    excess = _excess(robust_scaler(rows, ~suspects, other_domain, central=True)(rows), judged)
    suspects[np.argsort(-excess * judged, kind="stable")[:count]] = True
    return suspects & (excess > 1)


def _excess(scores: np.ndarray, judged: np.ndarray) -> np.ndarray:
    """Divide the length of each row's normal scores by the largest that is kept.

    Correlations play no part. Only values that are far out in their columns bend the maps, and
    the scatter gives the other outliers little weight by itself.
    """
    cells = (~np.isnan(scores)).sum(axis=1).clip(min=1)
    radii = np.sqrt(np.nansum(scores.clip(-FARTHEST, FARTHEST) ** 2, axis=1))
    usual, farthest = (
        radius_at(np.arange(1, scores.shape[1] + 1), KEPT_DOF, quantile)[cells - 1]
        for quantile in (MATCHED_QUANTILE, KEPT_QUANTILE)
    )
    return radii / farthest / (np.quantile((radii / usual)[judged], MATCHED_QUANTILE) or 1.0)


def radius_at(cells: np.ndarray, dof: np.ndarray | float, quantile: float) -> np.ndarray:
    """Return this quantile of the radius of a standard t in so many dimensions."""
    return np.sqrt(cells * fdtri(cells, dof, quantile))
