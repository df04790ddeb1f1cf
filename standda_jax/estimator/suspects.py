"""Finding the training rows that may be anomalies, so that they do not hide one another."""

import math

import numpy as np
from scipy.special import fdtri

from standda_jax.distributions.conditional import standardised
from standda_jax.distributions.expected import given_others
from standda_jax.distributions.scatter import ROUGH_RTOL, fit_scatter
from standda_jax.estimator.folds import is_common
from standda_jax.estimator.normal_scores import MIN_VARIANCE
from standda_jax.estimator.scaling import robust_scaler
from standda_jax.tables.columns import Rows

MAX_SUSPECTS = 1.6  # times the share of anomalies that the rows may hold
# A suspect lies past this quantile of a t with so many degrees of freedom.
KEPT_QUANTILE, KEPT_DOF = 0.995, 10
MATCHED_QUANTILE = 0.8
FARTHEST = 1e100  # Its square does not overflow.
# The other cells of a row explain a cell if they predict this share of its normal score.
EXPLAINED_SHARE = 0.8
MAX_GAP = 1.5  # In a long tail, each row is at most so many times as far out as the one before.
ROUGH_ROWS = 1000  # for the scatter behind those predictions


def find_suspects(rows: Rows, other_domain: Rows, share: float) -> np.ndarray:
    """Mark the rows of one domain that lie too far out, if up to `share` of them are anomalies."""
    # An idle machine's copies would make every other row look far out.
    judged = ~is_common(rows.values) & rows.has_cells
    everyone, count = np.ones(len(rows), bool), int(MAX_SUSPECTS * share * judged.sum())
    if not count:
        return ~everyone
    central = robust_scaler(rows, everyone, other_domain, central=True)(rows)
    limit = _longest_kept(central, judged)
    excess = judged * _lengths(central) / limit
    far = np.argsort(-excess, kind="stable")[: min(count, (excess > 1).sum())][::-1]
    suspects = np.isin(np.arange(len(rows)), far)
    if not len(far):
        return suspects

    # A long taxi trip is far out in distance, fare and total alike. Without such rows, each of
    # those maps would end on a slope of its own, and the next long trip would not fit together.
    scale, usual = robust_scaler(rows, everyone, other_domain), np.flatnonzero(judged & ~suspects)
    sample = scale(rows[usual[:: math.ceil(len(usual) / ROUGH_ROWS)]])
    fit = fit_scatter(sample, ROUGH_RTOL, MIN_VARIANCE)
    unit, precision = standardised(fit.shape)
    offsets = scale(rows[far]).clip(-FARTHEST, FARTHEST) - fit.center
    predicted = given_others(offsets / unit, precision)[0] * unit
    is_explained = predicted * offsets > EXPLAINED_SHARE * offsets**2
    tail = far[_lengths(np.where(is_explained, offsets - predicted, central[far])) <= limit[far]]
    # Rows in another unit fit together too, but they lie behind a gap.
    follows = excess[tail] <= MAX_GAP * np.append(1.0, excess[tail])[:-1]
    suspects[tail[np.logical_and.accumulate(follows)]] = False
    return suspects


def _lengths(scores: np.ndarray) -> np.ndarray:
    """Return the plain length of each row's normal scores.

    Correlations play no part. Only values that are far out in their columns bend the maps, and
    the scatter gives the other outliers little weight by itself.
    """
    return np.sqrt(np.nansum(scores.clip(-FARTHEST, FARTHEST) ** 2, axis=1))


def _longest_kept(scores: np.ndarray, judged: np.ndarray) -> np.ndarray:
    """Return the length past which each row is too far out, given its number of cells."""
    cells = (~np.isnan(scores)).sum(axis=1).clip(min=1)
    usual, farthest = (
        radius_at(np.arange(1, scores.shape[1] + 1), KEPT_DOF, quantile)[cells - 1]
        for quantile in (MATCHED_QUANTILE, KEPT_QUANTILE)
    )
    return farthest * (np.quantile((_lengths(scores) / usual)[judged], MATCHED_QUANTILE) or 1.0)


def radius_at(cells: np.ndarray, dof: np.ndarray | float, quantile: float) -> np.ndarray:
    """Return this quantile of the radius of a standard t in so many dimensions."""
    return np.sqrt(cells * fdtri(cells, dof, quantile))
