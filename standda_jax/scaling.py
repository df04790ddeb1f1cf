"""The fixed affine map that brings a domain's rows to the networks' scale."""

from typing import Literal, NamedTuple

import numpy as np

Scaling = Literal["domain", "shared", "none"]
Domain = Literal["source", "target"]

# A range this small, relative to the values, is rounding.
CONSTANT_RTOL = 1e-14


class Scaler(NamedTuple):
    """Per column, `(rows - centre) / unit`."""

    centre: np.ndarray
    unit: np.ndarray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return (rows - self.centre) / self.unit


def is_constant(rows: np.ndarray) -> np.ndarray:
    """Which columns are constant. Their computed variance need not be zero."""
    return np.ptp(rows, axis=0) <= CONSTANT_RTOL * np.abs(rows).max(axis=0)


def fit_scalers(source: np.ndarray, target: np.ndarray, scaling: Scaling) -> dict[Domain, Scaler]:
    """Each domain's map, from training rows."""
    shared = Scaler(np.zeros(target.shape[1]), np.ones(target.shape[1]))
    if scaling != "none":
        shared = _standardiser(np.vstack([source, target]), shared.unit)
    if scaling != "domain":
        return {"source": shared, "target": shared}
    for_target = _standardiser(target, shared.unit)
    return {"source": _standardiser(source, for_target.unit), "target": for_target}


def _standardiser(rows: np.ndarray, unit_if_constant: np.ndarray) -> Scaler:
    # Squares of the values themselves could overflow or underflow.
    size = np.abs(rows).max(axis=0).clip(min=np.finfo(float).tiny)
    spread = (rows / size).std(axis=0) * size
    return Scaler(rows.mean(axis=0), np.where(is_constant(rows), unit_if_constant, spread))
