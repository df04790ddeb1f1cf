"""How heavy the tail of a multivariate t is, from the radii of the rows that lie furthest out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, fdtrc, fdtri, gammaln, logsumexp, xlogy

DOFS = np.geomspace(1, 200, 25)


class TailSettings(NamedTuple):
    """The defaults are for clean rows."""

    # The heaviest tail within this much of the best log likelihood is taken: a few dozen rows
    # leave much open, and too light a tail costs the level.
    slack: float = 1.0
    max_dof: float = np.inf
    # Under the density of log z^2, since a wild value may lie anywhere.
    floor: float = 0.01 / 30
    # The largest share of anomalies among the far rows. Those of one table lie about equally far
    # out: log z^2, from the start of their region, has a gamma distribution with one of the means.
    anomalies: float = 0.0
    anomaly_shape: float = 4.0
    anomaly_means: tuple[float, ...] = (1.0, 2.0, 4.0, 7.0)


class FarRows(NamedTuple):
    """The rows of one table that were picked for lying far out."""

    radii: np.ndarray
    cells: np.ndarray  # A row's observed cells are a t of that dimension.
    regions: np.ndarray  # rows x intervals x 2: the radii at which each would have been picked
    units: np.ndarray  # of the radii, for each of `DOFS`


def radius_at(cells: Any, dof: Any, quantile: float) -> np.ndarray:
    """Return this quantile of the radius of a standard t in so many dimensions."""
    distinct, places = np.unique(cells, return_inverse=True)
    distinct = distinct.reshape(-1, *[1] * np.ndim(dof))
    return np.sqrt(distinct * fdtri(distinct, dof, quantile))[places]


def units_at(radii: np.ndarray, cells: np.ndarray, quantile: float) -> np.ndarray:
    """Return, for each of `DOFS`, the unit in which the radii have the null's own quantile."""
    units = np.quantile(radii[:, None] / radius_at(cells, DOFS, quantile), quantile, axis=0)
    return np.where(units > 0, units, 1.0)


def fit_tail(tables: Sequence[FarRows], settings: TailSettings) -> int:
    """Return the position in `DOFS` of the tail that all tables share."""
    total = np.sum([_log_likelihoods(rows, settings) for rows in tables], axis=0)
    total = np.where(settings.max_dof >= DOFS, total, -np.inf)
    return int(np.argmax(total >= total.max() - settings.slack))


def _log_likelihoods(rows: FarRows, settings: TailSettings) -> np.ndarray:
    density = _density(rows)
    if not settings.anomalies:
        return np.log(density + settings.floor).sum(axis=0)
    excess = 2 * np.log(rows.radii / rows.regions[:, 0, 0])[:, None]
    shape = settings.anomaly_shape
    rates = shape / np.array(settings.anomaly_means)[:, None, None]
    anomalous = rates * np.exp(xlogy(shape - 1, rates * excess) - rates * excess - gammaln(shape))
    # The likelihood is averaged over the anomalies' share and their mean.
    shares = np.linspace(1 / 25, 1, 8)[:, None, None, None] * settings.anomalies
    mixed = (1 - shares) * density + shares * (anomalous + settings.floor)
    return logsumexp(np.log(mixed).sum(axis=2), axis=(0, 1))


def _density(rows: FarRows) -> np.ndarray:
    """Return the null's density of log z^2 within each row's region, for each of `DOFS`."""
    cells, a, b = rows.cells[:, None], rows.cells[:, None] / 2, DOFS / 2
    with np.errstate(all="ignore"):
        log_odds = 2 * np.log(rows.radii[:, None] / rows.units) - np.log(DOFS)
        log_density = a * log_odds - (a + b) * np.logaddexp(0.0, log_odds) - betaln(a, b)
        # Many rows share one region, and the tail is slow to compute.
        ends = np.stack(np.broadcast_arrays(rows.regions, cells[..., None]), axis=-1)
        distinct, places = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
        end, count = distinct.T[..., None]
        tails = fdtrc(count, DOFS, (end / rows.units) ** 2 / count)[places.reshape(ends.shape[:-1])]
        density = np.exp(log_density - np.log((tails[:, :, 0] - tails[:, :, 1]).sum(axis=1)))
    return np.where(np.isfinite(density), density, 0.0)
