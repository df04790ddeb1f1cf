"""The fixed map that brings a domain's rows to the networks' scale."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from standda_jax.basics.precision import is_constant
from standda_jax.estimator.normal_scores import NormalScores, tame
from standda_jax.inference.hypotheses.student_null import MAX_NULL_ROWS

Scaling = Literal["domain", "shared", "none", "normal-scores"]
ScalingChoice = Literal["auto", Scaling]
Domain = Literal["source", "target"]

PARTS = 10
FARTHEST = 1e130  # A scaled value stops here, so that no score overflows, even a squared one.


class Scaler(NamedTuple):
    """Per column, `(rows - centre) / unit`, and then perhaps its normal score."""

    centre: Any
    unit: Any
    normal_scores: NormalScores | None = None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            rows = (rows - self.centre) / self.unit
            rows = rows if self.normal_scores is None else self.normal_scores(rows)
        return rows.clip(-FARTHEST, FARTHEST)

    def unscaled_cov(self, cov: np.ndarray) -> np.ndarray:
        """A covariance of scaled rows in the data's units. That of normal scores has none."""
        return cov * self.unit * self.unit[:, None] if self.normal_scores is None else cov.copy()


def fit_scalers(
    source: np.ndarray, target: np.ndarray, scaling: Scaling, robustly: bool = False
) -> dict[Domain, Scaler]:
    """Each domain's map, from training rows. `robustly` leaves wild values out."""
    shared = Scaler(np.zeros(target.shape[1]), np.ones(target.shape[1]))
    if robustly and scaling == "normal-scores":
        return {
            "source": shared._replace(normal_scores=NormalScores.robust(source, target)),
            "target": shared._replace(normal_scores=NormalScores.robust(target, source)),
        }
    if scaling != "none":
        shared = _standardiser(np.vstack([source, target]), shared.unit, robustly)
    if scaling in ("shared", "none"):
        return {"source": shared, "target": shared}
    for_target = _standardiser(target, shared.unit, robustly)
    scalers: dict[Domain, Scaler] = {
        "source": _standardiser(source, for_target.unit, robustly),
        "target": for_target,
    }
    if scaling == "normal-scores":
        for (domain, scale), rows in zip(scalers.items(), (source, target), strict=True):
            scalers[domain] = scale._replace(normal_scores=NormalScores.of(scale(rows)))
    return scalers


def scaled_as_new(
    rows: np.ndarray, size: int, scaler_from: Callable[[np.ndarray], Scaler]
) -> np.ndarray:
    """Training rows as new ones would be scaled: each by a map from up to `size` other rows.

    A map that has seen a row never sends it far out. A null fitted to that has too light a tail.
    """
    rng = np.random.default_rng(0)
    chosen = rng.permutation(len(rows))[:MAX_NULL_ROWS]
    parts = []
    for part in np.array_split(chosen, min(PARTS, len(chosen))):
        others = rng.permutation(np.setdiff1d(np.arange(len(rows)), part))[:size]
        parts.append(scaler_from(rows[others])(rows[part]))
    return np.vstack(parts)


def mean_and_spread(rows: np.ndarray, robustly: bool) -> tuple[np.ndarray, np.ndarray]:
    """Of each column. The standard deviation is 0 where that is constant."""
    if robustly:
        pairs = [mean_and_spread(tame(column)[:, None], robustly=False) for column in rows.T]
        return tuple(np.hstack(pairs))
    # Squares of the values themselves could overflow or underflow.
    size = np.abs(rows).max(axis=0).clip(min=np.finfo(float).tiny)
    return rows.mean(axis=0), np.where(is_constant(rows), 0.0, (rows / size).std(axis=0) * size)


def _standardiser(rows: np.ndarray, unit_if_constant: np.ndarray, robustly: bool) -> Scaler:
    mean, spread = mean_and_spread(rows, robustly)
    return Scaler(mean, np.where(spread > 0, spread, unit_if_constant))
