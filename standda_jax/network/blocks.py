"""Passes through a list of layers, and runs of equal layers as one compiled loop."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from standda_jax.kernels.si_relu import Backend, dense_si_relu
from standda_jax.network.enclosure import Enclosure
from standda_jax.network.layers import Dense, Layer, Piece, ReLU
from standda_jax.network.model import Model

# Shorter runs compile quickly as they are, and run a little faster so.
MIN_RUN = 4
# Layers up to this width cost next to nothing, so they are padded to one shape to form a run.
NARROW = 16


def apply_layers(layers: Sequence[Layer], rows: Float[Array, "... d"]) -> Float[Array, "... out"]:
    """Run the plain forward pass."""
    for layer in layers:
        rows = layer(rows)
    return rows


def layers_along_line(layers: Sequence[Layer], piece: Piece, at: Scalar, backend: Backend) -> Piece:
    """Run the parametric forward pass, with each dense layer fused to a ReLU after it."""
    for block in _blocks(layers):
        match block:
            case (Dense() as dense, ReLU(), *rest):
                masked = dense_si_relu(piece.lines, dense.weight, dense.bias, at, backend=backend)
                piece, block = piece.narrowed(*masked), tuple(rest)
        for layer in block:
            piece = layer.along_line(piece, at, backend)
    return piece


def enclose_layers(layers: Sequence[Layer], enclosure: Enclosure) -> Enclosure:
    """Run the forward pass for a whole set of rows."""
    for layer in layers:
        enclosure = layer.enclose(enclosure)
    return enclosure


class Repeat(Layer):
    """Blocks of one shape, with their arrays stacked. Compile time does not grow with them."""

    _arrays = ("block",)
    _starts_block = _bends = True

    def __init__(self, blocks: Sequence[tuple[Layer, ...]], xp: ModuleType) -> None:
        self.block = jax.tree.map(lambda *arrays: xp.stack(arrays), *blocks)

    def _scan(self, through: Callable[[Any, Any], Any], start: Any) -> Any:
        return jax.lax.scan(lambda state, block: (through(block, state), None), start, self.block)[
            0
        ]

    def __call__(self, rows: Float[Array, "... width"]) -> Float[Array, "... width"]:
        return self._scan(apply_layers, rows)

    def along_line(self, piece: Piece, at: Scalar, backend: Backend) -> Piece:
        return self._scan(lambda block, state: layers_along_line(block, state, at, backend), piece)

    def enclose(self, enclosure: Enclosure) -> Enclosure:
        return self._scan(enclose_layers, enclosure)


def fold_runs(model: Model, xp: ModuleType = np) -> Model:
    """Turn every long run of equal blocks into one `Repeat`."""

    def shape(block: tuple[Layer, ...]) -> Any:
        arrays, structure = jax.tree.flatten(block)
        return structure, [array.shape for array in arrays]

    def fold(layers: Sequence[Layer]) -> list[Layer]:
        folded: list[Layer] = []
        for _, group in groupby(_padded_funnels(_blocks(layers), xp), key=shape):
            run = list(group)
            folds = len(run) >= MIN_RUN and jax.tree.leaves(run)
            folded += [Repeat(run, xp)] if folds else [layer for block in run for layer in block]
        return folded

    return Model(fold(model.extractor), fold(model.autoencoder), error=model.error)


def _padded_funnels(blocks: list[tuple[Layer, ...]], xp: ModuleType) -> list[tuple[Layer, ...]]:
    """Pad runs of narrow layers to one shape, which saves a fifth of the compiling."""

    def is_narrow(block: Any) -> bool:
        return [type(x) for x in block] == [Dense, ReLU] and max(block[0].weight.shape) <= NARROW

    padded: list[tuple[Layer, ...]] = []
    for narrow, group in groupby(blocks, key=is_narrow):
        run: list[Any] = list(group)
        width = run[0][0].weight.shape[0] if narrow else 0
        # Its neighbours stay as they are, so it must be widest at both its ends.
        widths = [block[0].weight.shape[1] for block in run] if narrow else [0]
        if narrow and len(run) >= MIN_RUN and width == widths[-1] == max(widths):
            run = [(jax.tree.map(partial(_pad, width, xp), dense), relu) for dense, relu in run]
        padded += run
    return padded


def _pad(width: int, xp: ModuleType, array: Any) -> Any:
    if xp is jnp:
        return jnp.pad(array, [(0, width - size) for size in array.shape])
    padded = np.zeros((width,) * array.ndim)  # Thirty times as fast as np.pad.
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _blocks(layers: Sequence[Layer]) -> list[tuple[Layer, ...]]:
    """Cut before every dense or residual layer."""
    blocks: list[tuple[Layer, ...]] = []
    for layer in layers:
        if layer._starts_block or not blocks:
            blocks.append(())
        blocks[-1] += (layer,)
    return blocks
