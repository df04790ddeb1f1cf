"""The size of the null and the weight of its tails, from the target's rows and the source's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from standda_jax.distributions.cells import Cells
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
from standda_jax.nulls.measuring import Sample
from standda_jax.scaling.column_maps import chance_if_normal
from standda_jax.tables.records import TrainingRows

BULK = np.linspace(0.5, 0.8, 7)  # the quantiles by which two tables' sizes are compared


class FarSettings(NamedTuple):
    """Which rows the tails are fitted to."""

    tail: TailSettings = TailSettings(slack=2.0, floor=1e-3)
    # The far rows are this share of all, or so many times the share of anomalies.
    share: float = 0.3
    share_over_anomalies: float = 4.0
    # The null's size puts this share of the rows outside its own quantile: close to the flagged
    # rows, but below the anomalies.
    matched: float = 0.06
    matched_over_anomalies: float = 1.2
    # A source cannot vouch for a light tail, so n target rows allow a dof of the first of
    # these + n / the second.
    first_dof: float = 3.0
    rows_per_dof: float = 25.0
    # No number of rows shows how a column goes on past its last value. So d columns allow a dof of
    # this + d times the next: one far value is a smaller part of a longer radius.
    most_dof: float = 10.0
    dof_per_column: float = 0.5
    # Neither limit applies, nor the slack, if all columns of both domains look Gaussian: at this
    # level for all together, and in enough rows to tell.
    gaussian_above: float = 0.01
    gaussian_rows: int = 500
    tests_cells: bool = True
    cell_dof: float = 4.0  # within the cell test's statistic
    cell_quantile: float = 0.98  # gives each column's unit


def bulk_ratio(own: np.ndarray, lent: np.ndarray) -> float:
    """Return how many times as large the bulk of the target's sizes is as that of the source's."""
    ours, theirs = (np.quantile(sizes, BULK).mean() for sizes in (own, lent))
    return float(ours / theirs) if ours > 0 and theirs > 0 else 1.0


class Tails(NamedTuple):
    """How far out normal rows and cells lie."""

    unit: float  # of the target's radii
    dof: float
    cells: CellTail | None


def allowed_tail(source: TrainingRows, target: TrainingRows, settings: FarSettings) -> TailSettings:
    """Say how light a tail these rows can vouch for."""
    tables = [x.usual.values for x in (source, target) if len(x)]
    chances = np.concatenate([chance_if_normal(Ordered.of(x)) for x in tables])
    looks_gaussian = (chances * len(chances) > settings.gaussian_above).all()
    if looks_gaussian and len(source) + len(target) >= settings.gaussian_rows:
        return settings.tail._replace(slack=0.0)
    by_rows = settings.first_dof + len(target) / settings.rows_per_dof
    by_columns = settings.most_dof + settings.dof_per_column * tables[0].shape[1]
    return settings.tail._replace(max_dof=min(by_rows, by_columns))


def fit_tails(
    samples: Sequence[Sample],
    own_share: float,
    allowed: TailSettings,
    anomalies: float,
    settings: FarSettings,
) -> Tails:
    """Fit to the target's sample, which comes first, and to any of the source."""
    tables = [Cells._make(x[sample.varied] for x in sample.cells) for sample in samples]
    share = max(settings.share, settings.share_over_anomalies * anomalies)
    matched = 1 - max(settings.matched, settings.matched_over_anomalies * anomalies)
    for_rows, for_cells = (
        x._replace(anomalies=anomalies / share) for x in (allowed, settings.tail)
    )
    unit, dof = _fit_radii(tables, own_share, share, matched, for_rows)
    cells = _fit_cells(tables, unit, share, for_cells, settings) if settings.tests_cells else None
    return Tails(unit, dof, cells)


def _fit_radii(
    tables: list[Cells], own_share: float, share: float, matched: float, tail: TailSettings
) -> tuple[float, float]:
    """Return the unit of the target's radii, and their degrees of freedom."""
    far, sizes = [], []
    for cells in tables:
        radii, counts = np.sqrt(cells.squares), cells.counts
        sizes.append(radii / radius_at(counts, 10.0, 1 - share))
        far.append(_far_rows(radii, counts, sizes[-1], share, units_at(radii, counts, matched)))
    if len(far) > 1:
        lent = far[1].units * bulk_ratio(*sizes)
        far[0] = far[0]._replace(units=far[0].units ** own_share * lent ** (1 - own_share))
    best = fit_tail(far, tail)
    return float(far[0].units[best]), float(DOFS[best])


def _fit_cells(
    tables: list[Cells], unit: float, share: float, tail: TailSettings, settings: FarSettings
) -> CellTail:
    """Fit a unit for each column, and one tail for all. `unit` is that of the target's radii."""
    dof, found = settings.cell_dof, []
    for cells in tables:
        own_unit = unit / bulk_ratio(np.sqrt(tables[0].squares), np.sqrt(cells.squares))
        others = (cells.squares[:, None] - cells.errors**2).clip(min=0.0) / own_unit**2
        sizes = np.abs(cells.errors) / own_unit / cells.error_scale(others, dof)
        found.append(np.where(cells.observed, sizes, np.nan))
    statistics = np.vstack(found)
    units = Ordered.of(statistics).quantile(settings.cell_quantile)
    units = units.clip(min=np.nanquantile(statistics, settings.cell_quantile) or 1.0)
    sizes = (statistics / units)[~np.isnan(statistics)]
    scales = 1 / radius_at(1, DOFS, settings.cell_quantile)
    far = _far_rows(
        sizes, np.ones(len(sizes), int), sizes, share * len(statistics) / len(sizes), scales
    )
    best = fit_tail([far], tail)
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
