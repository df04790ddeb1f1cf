"""The fixed map that brings a domain's rows to the networks' scale."""

from typing import Literal, NamedTuple

import numpy as np

from standda_jax.basics.precision import is_constant
from standda_jax.estimator.normal_scores import NormalScores

Scaling = Literal["domain", "shared", "none", "normal-scores"]
ScalingChoice = Literal["auto", Scaling]
Domain = Literal["source", "target"]


class Scaler(NamedTuple):
    """Per column, `(rows - centre) / unit`, and then perhaps its normal score."""

    centre: np.ndarray
    unit: np.ndarray
    normal_scores: NormalScores | None = None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        rows = (rows - self.centre) / self.unit
        return rows if self.normal_scores is None else self.normal_scores(rows)

    def unscaled_cov(self, cov: np.ndarray) -> np.ndarray:
        """A covariance of scaled rows in the data's units. That of normal scores has none."""
        return cov * self.unit * self.unit[:, None] if self.normal_scores is None else cov.copy()


def fit_scalers(source: np.ndarray, target: np.ndarray, scaling: Scaling) -> dict[Domain, Scaler]:
    """Each domain's map, from training rows."""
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
            scalers[domain] = scale._replace(normal_scores=NormalScores.of(scale(rows)))
    return scalers


def spread_of(rows: np.ndarray) -> np.ndarray:
    """Each column's standard deviation."""
    # Squares of the values themselves could overflow or underflow.
    size = np.abs(rows).max(axis=0).clip(min=np.finfo(float).tiny)
    return (rows / size).std(axis=0) * size


def _standardiser(rows: np.ndarray, unit_if_constant: np.ndarray) -> Scaler:
    return Scaler(rows.mean(axis=0), np.where(is_constant(rows), unit_if_constant, spread_of(rows)))
