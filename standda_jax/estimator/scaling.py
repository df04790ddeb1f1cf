"""The fixed map that brings a domain's rows to the networks' scale."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from standda_jax.basics.precision import is_constant
from standda_jax.estimator.context import Context, fit_context
from standda_jax.estimator.normal_scores import NormalScores
from standda_jax.tables.columns import Rows

Scaling = Literal["domain", "shared", "none", "normal-scores"]
ScalingChoice = Literal["auto", Scaling]
Domain = Literal["source", "target"]

FARTHEST = 1e280  # A scaled value stops here, so that no score overflows.
CONTEXT_LIMIT = 8.0  # No scaled value weighs more than this in its category's effect.
# Between these quantiles, a normal column's outer parts are about as long as its middle one.
TAILS, MAX_TAIL = (0.02, 0.25, 0.75, 0.98), 1.6


class Scaler(NamedTuple):
    """Per column, `(rows - center) / unit`; then perhaps its normal score, and its context."""

    center: Any = 0.0
    unit: Any = 1.0
    normal_scores: NormalScores | None = None
    context: Context | None = None

    def __call__(self, rows: Rows) -> np.ndarray:
        with np.errstate(over="ignore"):
            values = ((rows.values - self.center) / self.unit).clip(-1e305, 1e305)
            if self.normal_scores is not None:
                values = self.normal_scores(values)
            if self.context is not None:
                mean, sd = self.context.predict(rows.categories)
                values = (values - mean) / sd
        return values.clip(-FARTHEST, FARTHEST)

    def inverse(self, values: np.ndarray, categories: np.ndarray) -> np.ndarray:
        """Map scaled rows of these categories back to the data's units."""
        with np.errstate(over="ignore"):
            if self.context is not None:
                mean, sd = self.context.predict(categories)
                values = mean + values * sd
            if self.normal_scores is not None:
                values = self.normal_scores.inverse(values)
            return self.center + values * self.unit

    def with_context(self, rows: Rows, kept: np.ndarray) -> "Scaler":
        """Learn the categories' effects from the `kept` rows, if there are categories."""
        if not rows.categories.shape[1]:
            return self
        plain = self._replace(context=None)
        values = plain(rows).clip(-CONTEXT_LIMIT, CONTEXT_LIMIT)
        return plain._replace(context=fit_context(values, rows.categories, kept))

    def unscaled_cov(self, cov: np.ndarray) -> np.ndarray:
        """Give a covariance of scaled rows in the data's units. That of normal scores has none."""
        return cov * self.unit * self.unit[:, None] if self.normal_scores is None else cov.copy()


def robust_scaler(rows: Rows, kept: np.ndarray, other: Rows, central: bool = False) -> Scaler:
    """Fit the Student test's normal scores, and any context, to the `kept` rows of one domain."""
    width = rows.values.shape[1]
    maps = NormalScores.robust(rows.values, kept, other.values, central)
    scaler = Scaler(np.zeros(width), np.ones(width), maps).with_context(rows, kept)
    return scaler if scaler.context is None else _straightened(scaler, rows, kept)


def _straightened(scaler: Scaler, rows: Rows, kept: np.ndarray) -> Scaler:
    """Give a straight map to each column that is about normal within its categories.

    Normal scores close the gaps between categories, in which a row with a wrong one would show.
    """
    assert scaler.normal_scores is not None
    known = [column[~np.isnan(column)] for column in rows.values[kept].T]
    low, middle, high = _quantiles_of(known, [0.1, 0.5, 0.9])
    unit = np.where(high > low, high - low, 1.0) / (2 * ndtri(0.9))
    straight = Scaler(middle, unit).with_context(rows, kept)

    def residuals(scale: Scaler) -> tuple[np.ndarray, np.ndarray]:
        """Return the share of each column's spread that is left, and the weight of its tails."""
        assert scale.context is not None
        values = scale._replace(context=None)(rows[kept])
        left = values - scale.context.predict(rows.categories[kept])[0]
        whole, rest = (
            np.diff(_quantiles_of([x[~np.isnan(x)] for x in table.T], TAILS), axis=0)
            for table in (values, left)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return rest.sum(axis=0) / whole.sum(axis=0), rest[[0, -1]].max(axis=0) / rest[1]

    (left, tails), (left_by_scores, _) = residuals(straight), residuals(scaler)
    lines = zip(middle[:, None], np.zeros((len(unit), 1)), np.ones(2) / unit[:, None], strict=True)
    chosen = (high > low) & (left < left_by_scores) & (tails < MAX_TAIL)
    maps = zip(lines, zip(*scaler.normal_scores, strict=True), chosen, strict=True)
    mixed = NormalScores(*zip(*(line if x else curve for line, curve, x in maps), strict=True))
    return scaler._replace(normal_scores=mixed).with_context(rows, kept)


def _quantiles_of(columns: list[np.ndarray], shares: Sequence[float]) -> np.ndarray:
    return np.transpose([np.quantile(x if len(x) else [0.0], shares) for x in columns])


def fit_scalers(source: np.ndarray, target: np.ndarray, scaling: Scaling) -> dict[Domain, Scaler]:
    """Fit each domain's map to all of its training rows."""
    shared = Scaler(np.zeros(target.shape[1]), np.ones(target.shape[1]))
    if scaling != "none":
        shared = _standardiser(np.vstack([source, target]), shared.unit)
    if scaling in ("shared", "none"):
        return {"source": shared, "target": shared}
    for_target = _standardiser(target, shared.unit)
    scalers: dict[Domain, Scaler] = {
        "source": _standardiser(source, for_target.unit),
        "target": for_target,
    }
    if scaling == "normal-scores":
        for (domain, scale), rows in zip(scalers.items(), (source, target), strict=True):
            scalers[domain] = scale._replace(normal_scores=NormalScores.of(scale(Rows.of(rows))))
    return scalers


def mean_and_spread(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and standard deviation, which is 0 where it is constant."""
    if np.isnan(rows).any():
        known = (column[~np.isnan(column), None] for column in rows.T)
        return tuple(np.hstack([mean_and_spread(x if len(x) else np.zeros((1, 1))) for x in known]))
    # Squares of the values themselves could overflow or underflow.
    size = np.abs(rows).max(axis=0).clip(min=np.finfo(float).tiny)
    return rows.mean(axis=0), np.where(is_constant(rows), 0.0, (rows / size).std(axis=0) * size)


def _standardiser(rows: np.ndarray, unit_if_constant: np.ndarray) -> Scaler:
    mean, spread = mean_and_spread(rows)
    return Scaler(mean, np.where(spread > 0, spread, unit_if_constant))
