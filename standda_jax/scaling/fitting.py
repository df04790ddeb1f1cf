"""Putting a domain's chain of steps together, from its own rows and from its source's."""

from typing import Literal, NamedTuple

import numpy as np

from standda_jax.basics.precision import is_constant
from standda_jax.distributions.ordered import Ordered
from standda_jax.scaling.column_maps import (
    CONSTANT,
    GAUSSIAN,
    MOSTLY_ONE,
    SKEWED,
    MapSettings,
    fit_maps,
    fit_ranks,
)
from standda_jax.scaling.groups import GroupSettings, Moments, fit_groups, levels_of, robust_moments
from standda_jax.scaling.normal_scores import NormalScores
from standda_jax.scaling.scaler import Affine, Blend, Scaler, Step
from standda_jax.tables.columns import Rows

Scaling = Literal["domain", "shared", "none", "normal-scores"]
Domain = Literal["source", "target"]

MIN_CONSTANT_ROWS = 10  # Fewer may be equal by chance.


class ScalingSettings(NamedTuple):
    """The tuned numbers of the Student test's scaling."""

    maps: MapSettings = MapSettings()
    groups: GroupSettings = GroupSettings()
    # A target of n rows takes n / (n + this) from itself, and the rest from its source.
    even_rows: float = 100.0
    # Groups may differ before the map or after it. Either alone suits some columns badly.
    before_map: float = 0.5


class Shape(NamedTuple):
    """The shape that one domain's groups share, as two ways to its normal scores."""

    before: tuple[Step, ...]  # takes the groups' differences out of the values
    map_of_rest: NormalScores
    map_of_values: NormalScores
    after: tuple[Step, ...]  # takes them out of the scores

    def scaler(self, settings: ScalingSettings) -> Scaler:
        """Return the mean of both ways."""
        if not self.after:
            return Scaler((self.map_of_values,))
        first = Scaler((*self.before, self.map_of_rest))
        second = Scaler((self.map_of_values, *self.after))
        # Moving the values of the other kinds would move a pile of them off its knot.
        can_move = self.map_of_values.is_any(GAUSSIAN, SKEWED) & self.map_of_rest.is_any(
            GAUSSIAN, SKEWED
        )
        share = settings.before_map * can_move
        return Scaler((Blend((first, second), np.array([share, 1 - share])),))

    @property
    def least_spread(self) -> np.ndarray:
        """Of a group's scores. Narrowing a column of mostly one value makes the others wild."""
        return 1.0 * self.map_of_values.is_any(MOSTLY_ONE, CONSTANT)


class Source(NamedTuple):
    """What a target can borrow."""

    shape: Shape
    before: Moments  # of its rows, as they enter `map_of_rest`
    after: Moments  # and at the end of the other way


def fit_shape(rows: Rows, kept: np.ndarray, others: np.ndarray, settings: ScalingSettings) -> Shape:
    """Fit to the `kept` rows of one domain. `others` are the values of another."""
    map_of_values = fit_maps(rows.values, kept, others, settings.maps)
    shape = Shape((), map_of_values, map_of_values, ())
    if not (levels := levels_of(rows.categories)):
        return shape
    before = with_groups((), rows[kept], levels, settings)
    after = with_groups((map_of_values,), rows[kept], levels, settings, shape.least_spread)[1:]
    rest = Scaler(before)(rows.values, rows.categories)
    return Shape(before, fit_maps(rest, kept, rest[:0], settings.maps), map_of_values, after)


def fit_source(
    rows: Rows, kept: np.ndarray, target: np.ndarray, settings: ScalingSettings
) -> Source:
    """Fit the source's shape, and measure where its rows lie on both ways."""
    shape, usual = fit_shape(rows, kept, target, settings), rows[kept]
    ways = (shape.before, 0.0), ((shape.map_of_values, *shape.after), shape.least_spread)
    one_group = np.zeros(len(usual), int)
    moments = (
        robust_moments(
            Scaler(steps)(usual.values, usual.categories), one_group, settings.groups, least
        )
        for steps, least in ways
    )
    return Source(shape, *moments)


def fit_target(
    rows: Rows,
    kept: np.ndarray,
    source: Source | None,
    others: np.ndarray,
    settings: ScalingSettings,
) -> Scaler:
    """Mix the target's own maps with the source's, which are first moved and stretched onto it."""
    own = fit_shape(rows, kept, others, settings)
    if source is None:
        return own.scaler(settings)
    shape, usual, levels = source.shape, rows[kept], [(), *levels_of(rows.categories)]
    before = with_groups(shape.before, usual, levels, settings, 0.0, source.before)
    after = with_groups(
        (shape.map_of_values, *shape.after),
        usual,
        levels,
        settings,
        shape.least_spread,
        source.after,
    )
    borrowed = shape._replace(before=before, after=after[1:])

    # Copies of a value that is common in the source too say little of the column's other values.
    columns = Ordered.of(usual.values)
    commonest, copies = columns.commonest()
    is_shared = (
        np.isclose(others, commonest, rtol=1e-6, atol=0).mean(axis=0) >= settings.maps.common_share
    )
    counts = columns.counts - copies * (is_shared | (copies < MIN_CONSTANT_ROWS))
    share = np.where(shape.map_of_values.is_any(CONSTANT), 1.0, own_share(counts, settings))
    scalers = own.scaler(settings), borrowed.scaler(settings)
    blend = Scaler((Blend(scalers, np.array([share, 1 - share])),))
    if rows.categories.shape[1]:
        return blend
    # Without groups the blend is one map, which is quicker to apply and has an exact inverse.
    moved = Scaler(before).inverse(shape.map_of_rest.values.T, rows.categories).T
    knots = np.hstack([own.map_of_values.values, shape.map_of_values.values, moved])
    return Scaler((_as_one_map(blend, np.sort(knots), own.map_of_values.kinds),))


def _as_one_map(scaler: Scaler, knots: np.ndarray, kinds: tuple[str, ...]) -> NormalScores:
    size = np.abs(knots).max(axis=1, keepdims=True)
    size = np.where(size > 0, size, 1.0)
    points = np.hstack([knots[:, :1] - size, knots, knots[:, -1:] + size])
    scores = scaler(points.T, np.empty((points.shape[1], 0), int)).T
    slopes = np.diff(scores)[:, [0, -1]] / size
    return NormalScores(knots, np.ascontiguousarray(scores[:, 1:-1]), slopes, kinds)


def own_share(rows: np.ndarray | int, settings: ScalingSettings) -> np.ndarray:
    """Return how much a target of so many rows takes from itself."""
    return np.divide(rows, rows + settings.even_rows)


def with_groups(
    steps: tuple[Step, ...],
    rows: Rows,
    levels: list[tuple[int, ...]],
    settings: ScalingSettings,
    least: np.ndarray | float = 0.0,
    reference: Moments | None = None,
) -> tuple[Step, ...]:
    """Add a step for each level of groups, which takes out what those before it have left."""
    values = Scaler(steps)(rows.values, rows.categories)
    for by in levels:
        step = fit_groups(values, rows.categories, by, settings.groups, least, reference)
        steps, values = (*steps, step), Scaler((step,))(values, rows.categories)
    return steps


def fit_plain_scalers(
    source: np.ndarray, target: np.ndarray, scaling: Scaling
) -> dict[Domain, Scaler]:
    """Fit each domain's map to all its training rows. A source of none gets the target's."""
    shared = Affine(np.zeros(target.shape[1]), np.ones(target.shape[1]))
    if scaling != "none":
        shared = _standardiser(np.vstack([source, target]), shared.unit)
    if scaling in ("shared", "none"):
        return {"source": Scaler((shared,)), "target": Scaler((shared,))}

    def scaler_of(rows: np.ndarray, step: Affine) -> Scaler:
        if scaling == "domain":
            return Scaler((step,))
        return Scaler((step, fit_ranks(step(rows, None), MapSettings())))

    own, source = _standardiser(target, shared.unit), source if len(source) else target
    return {
        "source": scaler_of(source, _standardiser(source, own.unit)),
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
