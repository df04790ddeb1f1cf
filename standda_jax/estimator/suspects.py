"""Finding the training rows that may be anomalies, so that they do not hide one another."""

import numpy as np
from scipy.special import fdtri

from standda_jax.distributions.conditional import fill_missing, lengths, whitening
from standda_jax.distributions.scatter import fit_scatter
from standda_jax.estimator.folds import is_common
from standda_jax.estimator.scaling import robust_scaler
from standda_jax.tables.columns import Rows

SET_ASIDE = 1.6  # times the share of anomalies that the rows may hold
# A row that was set aside is taken back if it lies within this quantile of a t with so many
# degrees of freedom.
KEPT_QUANTILE, KEPT_DOF = 0.995, 5
MATCHED_QUANTILE = 0.8
MAX_FITTED_ROWS = 2000
ROUGH_RTOL = 0.05
# Of a column's normal scores. Without it, every rare value of a column of zeros would be a suspect.
MIN_VARIANCE = 0.5


def find_suspects(rows: Rows, other_domain: Rows, share: float) -> np.ndarray:
    """Mark the rows of one domain that lie too far out, if up to `share` of them are anomalies."""
    # An idle machine's copies would make every other row look far out.
    judged = ~is_common(rows.values) & ~np.isnan(rows.values).all(axis=1)
    suspects, count = np.zeros(len(rows), bool), int(SET_ASIDE * share * judged.sum())
    if not count:
        return suspects
    central = robust_scaler(rows, ~suspects, other_domain, central=True)(rows)
    suspects[np.argsort(-_excess(central, judged) * judged, kind="stable")[:count]] = True
    scaled = robust_scaler(rows, ~suspects, other_domain)(rows)
    return suspects & (_excess(scaled, judged & ~suspects, judged) > 1)


def _excess(scaled: np.ndarray, fitted: np.ndarray, judged: np.ndarray | None = None) -> np.ndarray:
    """Divide each row's radius, by the `fitted` rows' scatter, by the largest that is kept."""
    sample = scaled[fitted][:: -(-fitted.sum() // MAX_FITTED_ROWS)]
    fit = fit_scatter(sample, ROUGH_RTOL, MIN_VARIANCE)
    cells = (~np.isnan(scaled)).sum(axis=1).clip(min=1)
    radii = lengths(fill_missing(scaled, fit.center, fit.shape) - fit.center, whitening(fit.shape))
    usual, farthest = (
        radius_at(np.arange(1, scaled.shape[1] + 1), KEPT_DOF, quantile)[cells - 1]
        for quantile in (MATCHED_QUANTILE, KEPT_QUANTILE)
    )
    scale = np.quantile((radii / usual)[fitted if judged is None else judged], MATCHED_QUANTILE)
    return radii / farthest / (scale or 1.0)


def radius_at(cells: np.ndarray, dof: np.ndarray | float, quantile: float) -> np.ndarray:
    """Return this quantile of the radius of a standard t in so many dimensions."""
    return np.sqrt(cells * fdtri(cells, dof, quantile))
