"""Layers as plain values. The names here are part of the format, and never change."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from standda_jax.network.activation import PiecewiseLinear
from standda_jax.network.layers import Dense, Layer, ReLU
from standda_jax.network.residual import Residual
from standda_jax.network.structured import Conv, Sparse

KINDS: dict[str, tuple[type[Layer], tuple[str, ...]]] = {
    "dense": (Dense, ("weight", "bias")),
    "relu": (ReLU, ()),
    "piecewise-linear": (PiecewiseLinear, ("knots", "values", "left", "right")),
    "residual": (Residual, ("branch", "shortcut")),
    "convolution": (Conv, ("gains", "bias", "reads", "inputs")),
    "sparse": (Sparse, ("gains", "bias", "reads", "inputs")),
}


def encode_layers(layers: Iterable[Layer]) -> list[dict[str, Any]]:
    """Return each layer's kind, and the arguments that build it."""
    encoded = []
    for layer in layers:
        kind = next((kind for kind, (cls, _) in KINDS.items() if type(layer) is cls), None)
        if kind is None:
            raise ValueError(f"A layer of the class {type(layer).__name__} cannot be saved.")
        encode: Any = encode_layers if kind == "residual" else np.asarray
        arguments = {name: encode(getattr(layer, name)) for name in KINDS[kind][1]}
        encoded.append({"kind": kind, **arguments})
    return encoded


def decode_layers(encoded: Iterable[dict[str, Any]]) -> list[Layer]:
    """Undo the encoding above."""
    layers = []
    for entry in encoded:
        cls, names = KINDS[entry["kind"]]
        decode: Any = decode_layers if cls is Residual else np.asarray
        layers.append(cls(**{name: decode(entry[name]) for name in names}))
    return layers
