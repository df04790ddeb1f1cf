"""The networks, as Flax nnx modules."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from standda_jax.network.layers import Dense, Layer, ReLU
from standda_jax.network.scores import Error
from standda_jax.training.initial import Weights


class Perceptron(nnx.Module):
    """Dense layers with a ReLU between each two, in float32."""

    def __init__(self, weights: Weights) -> None:
        self.linears = nnx.List([_linear(weight, bias) for weight, bias in weights])

    def __call__(self, rows: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
        for index, linear in enumerate(self.linears):
            rows = linear(nnx.relu(rows) if index else rows)
        return rows

    def to_layers(self) -> list[Layer]:
        """Return the same function as layers for inference."""
        layers: list[Layer] = []
        for linear in self.linears:
            layers += [ReLU(), Dense(np.asarray(linear.kernel), np.asarray(linear.bias))]
        return layers[1:]


class Extractor(Perceptron):
    """Maps rows of either domain to features that should not reveal the domain."""


class Critic(Perceptron):
    """Rates features; its gap between the domains estimates their Wasserstein distance."""

    def __call__(self, rows: Float[Array, "... features"]) -> Float[Array, "..."]:
        return super().__call__(rows)[..., 0]


class Autoencoder(Perceptron):
    """Reconstructs features through a bottleneck."""

    def error(self, features: Float[Array, "... features"], kind: Error) -> Float[Array, "..."]:
        """Return each row's reconstruction error."""
        residual = features - self(features)
        return (jnp.abs(residual) if kind == "absolute" else residual**2).sum(axis=-1)


def _linear(weight: np.ndarray, bias: np.ndarray) -> nnx.Linear:
    linear = jax.tree.map(lambda leaf: leaf, _blank_linear(*weight.shape))
    linear.kernel = nnx.Param(weight.astype(np.float32))
    linear.bias = nnx.Param(bias.astype(np.float32))
    return linear


@cache
def _blank_linear(inputs: int, outputs: int) -> nnx.Linear:
    """Build a layer without arrays, since even drawing a random key would compile a program."""
    blank: dict[str, Any] = {
        "kernel_init": nnx.initializers.zeros,
        "bias_init": nnx.initializers.zeros,
    }
    return nnx.eval_shape(lambda: nnx.Linear(inputs, outputs, **blank, rngs=nnx.Rngs(0)))
