"""The scalings that borrow no shape: straight lines, and the ranks of one domain."""

from collections.abc import Sequence

import numpy as np

from standda_jax.basics.precision import is_constant
from standda_jax.distributions.conditional import norms
from standda_jax.distributions.ordered import Ordered
from standda_jax.scaling.column_maps import MapSettings, fit_ranks
from standda_jax.scaling.fitting import ScalingMethod, ScalingSettings
from standda_jax.scaling.groups import levels_of, with_groups
from standda_jax.scaling.scaler import Affine, Domain, Scaler
from standda_jax.tables.columns import Rows
from standda_jax.tables.records import TrainingRows
from standda_jax.tables.widths import without_wild_rows

# The least variance of a column that is mostly one value, over the square of its largest step.
RARE_VARIANCE = 0.05


def fit_plain_scalers(source: np.ndarray, target: np.ndarray, scaling: str) -> dict[Domain, Scaler]:
    """Fit each domain's map to all its training rows. A source of none gets the target's."""
    shared = Affine(np.zeros(target.shape[1]), np.ones(target.shape[1]))
    if scaling != "none":
        shared = _standardiser(np.vstack([source, target]), shared.unit)
    if scaling in ("shared", "none"):
        return {"source": Scaler((shared,)), "target": Scaler((shared,))}

    def scaler_of(rows: np.ndarray, step: Affine) -> Scaler:
        if scaling != "normal-scores":
            return Scaler((step,))
        return Scaler((step, fit_ranks(step(Rows.of(rows)), MapSettings())))

    standardiser = _one_unit if scaling == "embedding" else _standardiser
    own, source = standardiser(target, shared.unit), source if len(source) else target
    return {
        "source": scaler_of(source, standardiser(source, own.unit)),
        "target": scaler_of(target, own),
    }


def mean_and_spread(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and standard deviation, which is 0 where it is constant."""
    columns = Ordered.of(rows)
    mean, spread = columns.mean_and_spread()
    return mean, np.where(is_constant(columns.values.T), 0.0, spread)


def _standardiser(rows: np.ndarray, unit_if_constant: np.ndarray) -> Affine:
    mean, spread = mean_and_spread(rows)
    return Affine(mean, np.where(spread > 0, spread, unit_if_constant))


def _one_unit(rows: np.ndarray, unit_if_constant: np.ndarray) -> Affine:
    """The sizes of an embedding's columns carry meaning, so none is enlarged beside the others."""
    mean, spread = mean_and_spread(without_wild_rows(rows))
    unit = norms(spread[None])[0] / np.sqrt(len(spread))
    return Affine(mean, np.full(len(mean), unit or unit_if_constant.max()))


def group_units(settings: ScalingSettings) -> ScalingMethod:
    """Take out the differences between any groups, and leave the values as they are otherwise."""

    def fit_scalers(tables: Sequence[TrainingRows]) -> list[Scaler]:
        return [
            Scaler(with_groups((), x.usual, levels_of(x.rows), settings.groups)) for x in tables
        ]

    return ScalingMethod(fit_scalers, lambda scores: RARE_VARIANCE * _rare_steps(scores) ** 2)


def rank_scores(settings: ScalingSettings) -> ScalingMethod:
    """Map as the Gaussian tests' normal scores do."""

    def fit_scalers(tables: Sequence[TrainingRows]) -> list[Scaler]:
        return [Scaler((fit_ranks(x.rows.values, MapSettings()),)) for x in tables]

    return ScalingMethod(fit_scalers, lambda scores: settings.min_variance)


def _rare_steps(rows: np.ndarray) -> np.ndarray:
    """Return the largest step from the median of each column that is mostly one value, or else 0.

    Like an image's border, such a column would else give its other values enormous radii.
    """
    steps = Ordered.of(np.abs(rows - Ordered.of(rows).median()))
    return np.where(steps.median() == 0, steps.values[:, -1], 0.0)
