"""Reading scikit-learn's `MLPRegressor`, and the affine steps of a `Pipeline` before it."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn import decomposition, preprocessing
from sklearn.frozen import FrozenEstimator
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from standda_jax.importers import operations as ops
from standda_jax.importers import signal as sig
from standda_jax.importers.signal import Signal, Unsupported
from standda_jax.importers.traced import Traced, apply_rule, unchanged

ACTIVATIONS: dict[str, Callable[[Signal], Signal]] = {
    "identity": unchanged,
    "relu": ops.relu,
    "tanh": ops.tanh,
    "logistic": ops.sigmoid,
}


def _standardised(x: Signal, centre: Any, scale: Any) -> Signal:
    """Either may be None."""
    factor = 1 / np.asarray(1.0 if scale is None else scale, float)
    return x.scaled(factor, 0.0 if centre is None else -centre * factor)


def _min_max(scaler: Any, x: Signal) -> Signal:
    x = x.scaled(scaler.scale_, scaler.min_)
    return ops.clip(x, *scaler.feature_range) if scaler.clip else x


def _max_abs(scaler: Any, x: Signal) -> Signal:
    x = _standardised(x, None, scaler.scale_)
    return ops.clip(x, -1.0, 1.0) if getattr(scaler, "clip", False) else x


def _pca(pca: Any, x: Signal) -> Signal:
    x = sig.matmul(_standardised(x, getattr(pca, "mean_", None), None), pca.components_.T)
    spread = np.sqrt(pca.explained_variance_).clip(min=np.finfo(pca.components_.dtype).eps)
    return _standardised(x, None, spread) if getattr(pca, "whiten", False) else x


def _perceptron(network: Any, x: Signal) -> Signal:
    names = [network.activation] * (len(network.coefs_) - 1) + [network.out_activation_]
    for weight, bias, name in zip(network.coefs_, network.intercepts_, names, strict=True):
        x = apply_rule(ACTIVATIONS, name, sig.add(sig.matmul(x, weight), bias))
    return x


RULES: dict[type, Callable[[Any, Signal], Signal]] = {
    preprocessing.StandardScaler: lambda scaler, x: _standardised(
        x, scaler.mean_ if scaler.with_mean else None, scaler.scale_
    ),
    preprocessing.RobustScaler: lambda scaler, x: _standardised(x, scaler.center_, scaler.scale_),
    preprocessing.MinMaxScaler: _min_max,
    preprocessing.MaxAbsScaler: _max_abs,
    decomposition.PCA: _pca,
    decomposition.IncrementalPCA: _pca,
    decomposition.TruncatedSVD: _pca,
    MLPRegressor: _perceptron,
}


def trace_sklearn(model: Any) -> Traced:
    """Trace what its `predict` computes, or else its `transform`."""
    steps = list(_steps_of(model, type(model).__name__))
    for name, step in steps:
        with sig.at_place(f"The step {name!r}"):
            if type(step) not in RULES:
                raise Unsupported(type(step).__name__)
        check_is_fitted(step)
    if not steps:
        raise ValueError("The pipeline has no steps.")
    x = start = Signal((steps[0][1].n_features_in_,))
    for name, step in steps:
        with sig.at_place(f"The step {name!r}"):
            x = RULES[type(step)](step, x)

    def original(rows: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # that the rows have no names
            return (model.predict if hasattr(model, "predict") else model.transform)(rows.copy())

    return Traced(start.shape, x, original)


def _steps_of(model: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(model, FrozenEstimator):
        yield from _steps_of(model.estimator, name)
    elif isinstance(model, Pipeline):
        for inner, step in model.steps:
            yield from _steps_of(step, inner)
    elif model not in (None, "passthrough"):
        yield name, model
