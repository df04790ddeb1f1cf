"""Affine layers whose matrix is nearly all zeros: convolutions, and weighted picks of units.

Each holds a table of what every output reads. That one form covers every stride, dilation and
padding in any number of dimensions, and XLA has no fast float64 convolution for CPUs anyway.
"""

from abc import abstractmethod
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar
from numpy.typing import ArrayLike

from standda_jax.basics.precision import as_float64
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.enclosure import Enclosure
from standda_jax.network.layers import Layer, Piece

NOTHING = -1  # in a table: padding, which reads as zero
# A product of two numbers costs about this share of moving one.
PRODUCT_COST = 0.1


class Structured(Layer):
    """`apply(rows) + offsets()`, where `apply` is linear in the rows and in the `gains`."""

    _arrays = ("gains", "bias", "reads")
    _sizes = ("inputs",)
    _starts_block = _has_chord_bound = True

    def __init__(self, gains: ArrayLike, bias: ArrayLike, reads: ArrayLike, inputs: int) -> None:
        self.gains, self.bias = as_float64(gains, "gains"), as_float64(bias, "bias")
        self.reads, self.inputs = np.array(reads, dtype=np.int32), int(inputs)

    @abstractmethod
    def apply(self, rows: Float[Array, "... inputs"], gains: Array) -> Float[Array, "... outputs"]:
        """Return the linear part, with these gains."""

    @abstractmethod
    def offsets(self) -> Float[Array, " outputs"]:
        """Return the bias of each output."""

    @property
    @abstractmethod
    def outputs(self) -> int:
        """How many units come out."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.inputs} -> {self.outputs})"

    def __call__(self, rows: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
        return self.apply(rows, self.gains) + self.offsets()

    def along_line(self, piece: Piece, at: Scalar, backend: Backend) -> Piece:
        offsets = jnp.where(jnp.arange(2)[:, None] == 0, self.offsets(), 0.0)
        return piece._replace(lines=self.apply(piece.lines, self.gains) + offsets)

    def enclose(self, enclosure: Enclosure) -> Enclosure:
        axes, noise = (self.apply(part, self.gains) for part in enclosure[1:3])
        error = self.apply(enclosure.error, jnp.abs(self.gains))
        return Enclosure(self(enclosure.center), axes, noise, error, enclosure.used)

    def sensitivity(self, later: Float[Array, " outputs"], power: int = 1) -> Array:
        # An output may read one input twice, so the power is taken of the sum, which bounds it.
        absolute = partial(self.apply, gains=jnp.abs(self.gains))
        return jax.vjp(absolute, jnp.zeros(self.inputs))[1](later ** (1 / power))[0] ** power

    def output_width(self, width: int) -> int:
        if width != self.inputs:
            raise ValueError(f"takes {self.inputs} columns but is given {width}")
        return self.outputs


def _read(values: Array, reads: Array | np.ndarray, axis: int) -> Array:
    past_the_end = jnp.where(reads == NOTHING, values.shape[axis], reads)
    return jnp.take(values, past_the_end, axis=axis, mode="fill", fill_value=0)


class Sparse(Structured):
    """Output i is `gains[i] @ rows[reads[i]] + bias[i]`: a slice, a transpose, an average."""

    def apply(self, rows: Float[Array, "... inputs"], gains: Array) -> Float[Array, "... outputs"]:
        return (_read(jnp.asarray(rows), self.reads, -1) * gains).sum(axis=-1)

    def offsets(self) -> Float[Array, " outputs"]:
        return self.bias

    @property
    def outputs(self) -> int:
        return self.reads.shape[-2]


class Conv(Structured):
    """A convolution, or a transposed one. A row holds one position's channels after another's.

    `gains` is groups x taps x a group's inputs x its outputs, and `bias` has one entry for each
    channel. `reads` gives, for each position of the output and each tap, a position of the input.
    """

    def apply(self, rows: Float[Array, "... inputs"], gains: Array) -> Float[Array, "... outputs"]:
        groups, taps, narrow, wide = gains.shape
        stack, before, after = rows.shape[:-1], self.inputs // (groups * narrow), len(self.reads)
        rows = jnp.reshape(rows, (-1, before, groups, narrow))
        work = PRODUCT_COST * narrow * wide
        if after * (narrow + work) <= before * (wide + work) + after * wide:
            sums = jnp.einsum("nptgi,gtio->npgo", _read(rows, self.reads, 1), gains)
        else:  # Fewer positions go in, or fewer channels come out, so the products come first.
            products = jnp.einsum("npgi,gito->npgto", rows, gains.swapaxes(1, 2)).swapaxes(2, 3)
            places = jnp.where(self.reads == NOTHING, NOTHING, self.reads * taps + np.arange(taps))
            sums = _read(products.reshape(len(rows), before * taps, -1), places, 1).sum(axis=2)
        return sums.reshape(*stack, self.outputs)

    def offsets(self) -> Float[Array, " outputs"]:
        return jnp.tile(self.bias, len(self.reads))

    @property
    def outputs(self) -> int:
        return self.reads.shape[-2] * self.bias.shape[-1]
