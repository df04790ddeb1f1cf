"""Layers. Each maps rows, and carries a value and a slope along a line."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar
from numpy.typing import ArrayLike

from standda_jax.basics.precision import as_float64
from standda_jax.kernels.si_relu import Backend, si_relu
from standda_jax.kernels.xla import Lines, dense_xla
from standda_jax.network.enclosure import Enclosure


class Piece(NamedTuple):
    """One row's activations as linear functions of z, valid for lower <= z < upper."""

    lines: Lines
    lower: Scalar
    upper: Scalar

    def narrowed(self, lines: Lines, lower: Scalar, upper: Scalar) -> "Piece":
        """Return new lines, which hold where both this piece and the given interval do."""
        return Piece(lines, jnp.maximum(self.lower, lower), jnp.minimum(self.upper, upper))


def kink_along_line(piece: Piece, at: Scalar, backend: Backend, leak: float) -> Piece:
    """Send a piece through a kink at zero, shrinking its interval."""
    return piece.narrowed(*si_relu(piece.lines, at, backend=backend, leak=leak))


class Layer(ABC):
    """A piecewise-linear map. Every subclass is a pytree of the attributes in `_arrays`."""

    _arrays: tuple[str, ...] = ()
    _sizes: tuple[str, ...] = ()  # whole numbers that are fixed at compile time
    _starts_block = False  # runs of equal blocks compile as one loop
    _has_chord_bound = False  # see `chords`
    _bends = False  # whether it has knots

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._with_keys, cls._unflatten, cls._flatten)

    def _flatten(self) -> tuple[list[Any], tuple[int, ...]]:
        sizes = tuple([getattr(self, name) for name in self._sizes])
        return [getattr(self, name) for name in self._arrays], sizes

    def _with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[int, ...]]:
        arrays, sizes = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, self._arrays), arrays, strict=True)), sizes

    @classmethod
    def _unflatten(cls, sizes: tuple[int, ...], leaves: Any) -> "Layer":
        # JAX rebuilds pytrees from placeholders and stacked arrays, which __init__ would refuse.
        layer = object.__new__(cls)
        vars(layer).update(zip(cls._arrays + cls._sizes, (*leaves, *sizes), strict=True))
        return layer

    @abstractmethod
    def __call__(self, rows: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
        """Run the plain forward pass."""

    @abstractmethod
    def along_line(self, piece: Piece, at: Scalar, backend: Backend) -> Piece:
        """Run the parametric forward pass, which gives the output's piece around z = `at`."""

    @abstractmethod
    def enclose(self, enclosure: Enclosure) -> Enclosure:
        """Return an enclosure of the outputs for all inputs in `enclosure`."""

    def chord_gap(self, ends: Float[Array, "2 width"]) -> Float[Array, " width"] | None:
        """Bound each output's distance from its chord, while the inputs go between `ends`.

        None for an affine layer. Only a layer that `_has_chord_bound` needs this and `sensitivity`.
        """
        return None

    def sensitivity(self, later: Float[Array, " outputs"], power: int = 1) -> Array:
        """Bound, for each input, the sum of `later` times |each output's slope in it|^power."""
        raise NotImplementedError

    def output_width(self, width: int) -> int:
        """Return how many units come out when `width` go in."""
        return width


class Dense(Layer):
    """The affine layer `rows @ weight + bias`, with `weight` shaped inputs x outputs.

    The arrays are kept in float64, whatever JAX's global setting. No `bias` means zeros.

    >>> Dense([[1.0, 0.0, 2.0], [0.0, 1.0, 2.0]], [0.0, 0.0, 0.1])
    Dense(2 -> 3)
    """

    _arrays = ("weight", "bias")
    _starts_block = _has_chord_bound = True

    def __init__(self, weight: ArrayLike, bias: ArrayLike | None = None) -> None:
        self.weight = as_float64(weight, "weight")
        if self.weight.ndim != 2 or 0 in self.weight.shape:
            raise ValueError(
                f"weight must be a matrix, inputs x outputs, but has shape {self.weight.shape}."
            )
        outputs = self.weight.shape[1]
        self.bias = as_float64(np.zeros(outputs) if bias is None else bias, "bias")
        if self.bias.shape != (outputs,):
            raise ValueError(
                f"bias has shape {self.bias.shape}, but a weight of shape {self.weight.shape} "
                f"has {outputs} outputs. Weights are inputs x outputs: transpose PyTorch's."
            )

    def __repr__(self) -> str:
        return f"Dense({' -> '.join(map(str, np.shape(self.weight)[-2:]))})"

    def __call__(self, rows: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
        return rows @ self.weight + self.bias

    def along_line(self, piece: Piece, at: Scalar, backend: Backend) -> Piece:
        return piece._replace(lines=dense_xla(piece.lines, self.weight, self.bias))

    def enclose(self, enclosure: Enclosure) -> Enclosure:
        return enclosure.affine(self.weight, self.bias)

    def sensitivity(self, later: Float[Array, " outputs"], power: int = 1) -> Array:
        return jnp.abs(self.weight) ** power @ later

    def output_width(self, width: int) -> int:
        inputs, outputs = self.weight.shape
        if inputs != width:
            raise ValueError(f"takes {inputs} columns but is given {width}")
        return outputs


class ReLU(Layer):
    """The activation `max(rows, 0)`.

    >>> ReLU()
    ReLU()
    """

    _has_chord_bound = _bends = True

    def __repr__(self) -> str:
        return "ReLU()"

    def __call__(self, rows: Float[Array, "... width"]) -> Float[Array, "... width"]:
        return jnp.maximum(rows, 0.0)

    def along_line(self, piece: Piece, at: Scalar, backend: Backend) -> Piece:
        return kink_along_line(piece, at, backend, leak=0.0)

    def enclose(self, enclosure: Enclosure) -> Enclosure:
        return enclosure.kinked(leak=0.0)

    def chord_gap(self, ends: Float[Array, "2 width"]) -> Float[Array, " width"]:
        low, high = jnp.minimum(ends[0], ends[1]), jnp.maximum(ends[0], ends[1])
        return jnp.where((low < 0) & (high > 0), low / (low - high) * high, 0.0)

    def sensitivity(self, later: Float[Array, " outputs"], power: int = 1) -> Array:
        return later
