"""Putting a domain's chain of steps together, from its own rows and from its source's."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from standda_jax.distributions.ordered import Ordered
from standda_jax.scaling.column_maps import (
    CONSTANT,
    GAUSSIAN,
    MOSTLY_ONE,
    SKEWED,
    MapSettings,
    fit_maps,
)
from standda_jax.scaling.groups import (
    GroupSettings,
    Moments,
    levels_of,
    robust_moments,
    with_groups,
)
from standda_jax.scaling.normal_scores import NormalScores, Tempered
from standda_jax.scaling.scaler import Blend, Scaler, Step
from standda_jax.tables.columns import Rows
from standda_jax.tables.records import TrainingRows

MIN_CONSTANT_ROWS = 10  # Fewer may be equal by chance.


class ScalingSettings(NamedTuple):
    """The tuned numbers of the Student test's scaling."""

    maps: MapSettings = MapSettings()
    groups: GroupSettings = GroupSettings()
    # A target of n rows takes n / (n + this) from itself, and the rest from its source.
    even_rows: float = 100.0
    # Groups may differ before the map or after it. Either alone suits some columns badly.
    before_map: float = 0.5
    # A scatter takes no column's scores to vary less, so that rare values are not far ones.
    min_variance: float = 0.4


class ScalingMethod(NamedTuple):
    """A way to scale for the Student test."""

    # Fits a scaler to each table. If there are several, the last is the source of the others.
    fit_scalers: Callable[[Sequence[TrainingRows]], list[Scaler]]
    least_variance: Callable[[np.ndarray], Any]  # of each column of these scores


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

    values: np.ndarray
    shape: Shape
    before: Moments  # of its rows, as they enter `map_of_rest`
    after: Moments  # and at the end of the other way


def normal_scores(settings: ScalingSettings) -> ScalingMethod:
    """Map each column to normal scores, with what a source shows of its shape."""

    def fit_scalers(tables: Sequence[TrainingRows]) -> list[Scaler]:
        *targets, last = tables
        if not targets:
            return [fit_shape(last, last.rows.values[:0], settings).scaler(settings)]
        source = fit_source(last, targets[0].rows.values, settings)
        return [*(fit_target(x, source, settings) for x in targets), source.shape.scaler(settings)]

    return ScalingMethod(fit_scalers, lambda scores: settings.min_variance)


def tempered(method: ScalingMethod) -> ScalingMethod:
    """Add the last step of a wide table. A column's commonest value shows nothing of its tails."""

    def fit_scalers(tables: Sequence[TrainingRows]) -> list[Scaler]:
        columns = (Ordered.of(x.usual.values) for x in tables)
        steps = (Tempered((x.counts - x.commonest()[1]).clip(min=1.0)) for x in columns)
        pairs = zip(method.fit_scalers(tables), steps, strict=True)
        return [Scaler((*scaler.steps, step)) for scaler, step in pairs]

    return method._replace(fit_scalers=fit_scalers)


def fit_shape(own: TrainingRows, others: np.ndarray, settings: ScalingSettings) -> Shape:
    """Fit to one domain. `others` are the values of another."""
    own = own.with_values(np.where(own.outlying, np.nan, own.rows.values))
    map_of_values = fit_maps(own.rows.values, own.kept, others, settings.maps)
    shape = Shape((), map_of_values, map_of_values, ())
    if not (levels := levels_of(own.rows)):
        return shape
    before = with_groups((), own.usual, levels, settings.groups)
    after = with_groups((map_of_values,), own.usual, levels, settings.groups, shape.least_spread)
    rest = Scaler(before)(own.rows)
    return Shape(
        before, fit_maps(rest, own.kept, rest[:0], settings.maps), map_of_values, after[1:]
    )


def fit_source(own: TrainingRows, target: np.ndarray, settings: ScalingSettings) -> Source:
    """Fit the source's shape, and measure where its rows lie on both ways."""
    shape, usual = fit_shape(own, target, settings), own.usual
    ways = (shape.before, 0.0), ((shape.map_of_values, *shape.after), shape.least_spread)
    one_group = np.zeros(len(usual), int)
    before, after = (
        robust_moments(Scaler(steps)(usual), one_group, settings.groups, least)
        for steps, least in ways
    )
    return Source(own.rows.values, shape, before, after)


def fit_target(target: TrainingRows, source: Source, settings: ScalingSettings) -> Scaler:
    """Mix the target's own maps with the source's, which are first moved and stretched onto it."""
    own, shape, usual = fit_shape(target, source.values, settings), source.shape, target.usual
    onto = usual, [(), *levels_of(usual)], settings.groups
    before = with_groups(shape.before, *onto, 0.0, source.before)
    after = with_groups(
        (shape.map_of_values, *shape.after), *onto, shape.least_spread, source.after
    )
    borrowed = shape._replace(before=before, after=after[1:])

    # Copies of a value that is common in the source too say little of the column's other values.
    columns = Ordered.of(usual.values)
    commonest, copies = columns.commonest()
    is_shared = (
        np.isclose(source.values, commonest, rtol=1e-6, atol=0).mean(axis=0)
        >= settings.maps.common_share
    )
    counts = columns.counts - copies * (is_shared | (copies < MIN_CONSTANT_ROWS))
    share = np.where(shape.map_of_values.is_any(CONSTANT), 1.0, own_share(counts, settings))
    scalers = own.scaler(settings), borrowed.scaler(settings)
    blend = Scaler((Blend(scalers, np.array([share, 1 - share])),))
    if usual.categories.shape[1]:
        return blend
    # Without groups the blend is one map, which is quicker to apply and has an exact inverse.
    moved = Scaler(before).inverse(Rows.of(shape.map_of_rest.values.T)).T
    knots = np.hstack([own.map_of_values.values, shape.map_of_values.values, moved])
    return Scaler((_as_one_map(blend, np.sort(knots), own.map_of_values.kinds),))


def _as_one_map(scaler: Scaler, knots: np.ndarray, kinds: tuple[str, ...]) -> NormalScores:
    size = np.abs(knots).max(axis=1, keepdims=True)
    size = np.where(size > 0, size, 1.0)
    points = np.hstack([knots[:, :1] - size, knots, knots[:, -1:] + size])
    scores = scaler(Rows.of(points.T)).T
    slopes = np.diff(scores)[:, [0, -1]] / size
    return NormalScores(knots, np.ascontiguousarray(scores[:, 1:-1]), slopes, kinds)


def own_share(rows: np.ndarray | int, settings: ScalingSettings) -> np.ndarray:
    """Return how much a target of so many rows takes from itself."""
    return np.divide(rows, rows + settings.even_rows)
