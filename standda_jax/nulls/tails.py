"""The size of the null and the weight of its tails, from the target's rows and the source's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from standda_jax.distributions.ordered import Ordered
from standda_jax.distributions.tail_fit import (
    DOFS,
    FarRows,
    TailSettings,
    fit_tail,
    radius_at,
    units_at,
)
from standda_jax.inference.problem import CellTail
from standda_jax.nulls.held_out import Sample

BULK = np.linspace(0.5, 0.8, 7)  # the quantiles by which two tables' sizes are compared


class FarSettings(NamedTuple):
    """Which rows the tails are fitted to."""

    tail: TailSettings = TailSettings(slack=2.5, floor=1e-3)
    # The far rows are this share of all, or so many times the share of anomalies.
    share: float = 0.3
    share_over_anomalies: float = 4.0
    # The null's size puts this share of the rows outside its own quantile: close to the flagged
    # rows, but below the anomalies.
    matched: float = 0.06
    matched_over_anomalies: float = 1.2
    # A source cannot vouch for a light tail, so n target rows allow a dof of 3 + n / this.
    rows_per_dof: float = 25.0
    cell_dof: float = 4.0  # within the cell test's statistic
    cell_quantile: float = 0.98  # gives each column's unit


def bulk_ratio(own: np.ndarray, lent: np.ndarray) -> float:
    """Return how many times as large the bulk of the target's sizes is as that of the source's."""
    ours, theirs = (np.quantile(sizes, BULK).mean() for sizes in (own, lent))
    return float(ours / theirs) if ours > 0 and theirs > 0 else 1.0


def fit_radii(
    samples: Sequence[Sample], rows: int, own_share: float, anomalies: float, settings: FarSettings
) -> tuple[float, float]:
    """Return the unit of the target's radii, and their degrees of freedom.

    The target has so many `rows`, and its sample comes first. The source's rows are measured as the
    target's would be.
    """
    share = max(settings.share, settings.share_over_anomalies * anomalies)
    matched = 1 - max(settings.matched, settings.matched_over_anomalies * anomalies)
    tables, sizes = [], []
    for sample in samples:
        radii, cells = sample.radii[sample.varied], sample.cells[sample.varied]
        sizes.append(radii / radius_at(cells, 10.0, 1 - share))
        tables.append(_far_rows(radii, cells, sizes[-1], share, units_at(radii, cells, matched)))
    if len(tables) > 1:
        lent = tables[1].units * bulk_ratio(*sizes)
        tables[0] = tables[0]._replace(units=tables[0].units ** own_share * lent ** (1 - own_share))
    most = 3 + rows / settings.rows_per_dof
    best = fit_tail(tables, settings.tail._replace(anomalies=anomalies / share, max_dof=most))
    return float(tables[0].units[best]), float(DOFS[best])


def fit_cells(
    samples: Sequence[Sample], unit: float, anomalies: float, settings: FarSettings
) -> CellTail:
    """Fit a unit for each column, and one tail for all. `unit` is that of the target's radii."""
    dof, found = settings.cell_dof, []
    for sample in samples:
        own_unit = unit / bulk_ratio(samples[0].radii, sample.radii)
        errors, radii, cells = (
            x[sample.varied] for x in (sample.cell_errors, sample.radii, sample.cells)
        )
        rest = ((radii[:, None] ** 2 - errors**2) / own_unit**2).clip(min=0.0)
        found.append(np.abs(errors / own_unit) / np.sqrt((dof + rest) / (dof + cells[:, None] - 1)))
    statistics = np.vstack(found)
    units = Ordered.of(statistics).quantile(settings.cell_quantile)
    units = units.clip(min=np.nanquantile(statistics, settings.cell_quantile) or 1.0)
    sizes = (statistics / units)[~np.isnan(statistics)]
    share = max(settings.share, settings.share_over_anomalies * anomalies)
    scales = 1 / radius_at(1, DOFS, settings.cell_quantile)
    far = _far_rows(
        sizes, np.ones(len(sizes), int), sizes, share * len(statistics) / len(sizes), scales
    )
    best = fit_tail([far], settings.tail._replace(anomalies=anomalies / share))
    return CellTail(np.float64(dof), units * scales[best], np.float64(DOFS[best]))


def _far_rows(
    radii: np.ndarray, cells: np.ndarray, sizes: np.ndarray, share: float, units: np.ndarray
) -> FarRows:
    """Pick the `share` of the rows with the largest `sizes`, which are comparable radii."""
    cut = np.quantile(sizes, 1 - share, method="lower")
    far = np.flatnonzero((sizes > cut) & (cut > 0))
    starts = radii[far] * cut / sizes[far]
    regions = np.column_stack([starts, np.full(len(far), np.inf)])[:, None]
    return FarRows(radii[far], cells[far], regions, units)
