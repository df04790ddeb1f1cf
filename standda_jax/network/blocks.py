"""Passes through a list of layers, and runs of equal layers as one compiled loop."""

from collections.abc import Callable, Sequence
from itertools import groupby
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Scalar

from standda_jax.kernels.si_relu import Backend, dense_si_relu
from standda_jax.network.enclosure import Enclosure
from standda_jax.network.layers import Dense, Layer, Piece, ReLU
from standda_jax.network.model import Model

# Shorter runs compile quickly as they are, and run a little faster so.
MIN_RUN = 4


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
        for _, group in groupby(_blocks(layers), key=shape):
            run = list(group)
            folds = len(run) >= MIN_RUN and jax.tree.leaves(run)
            folded += [Repeat(run, xp)] if folds else [layer for block in run for layer in block]
        return folded

    return Model(fold(model.extractor), fold(model.autoencoder), error=model.error)


def _blocks(layers: Sequence[Layer]) -> list[tuple[Layer, ...]]:
    """Cut before every dense or residual layer."""
    blocks: list[tuple[Layer, ...]] = []
    for layer in layers:
        if layer._starts_block or not blocks:
            blocks.append(())
        blocks[-1] += (layer,)
    return blocks
