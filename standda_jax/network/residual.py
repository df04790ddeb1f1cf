"""Residual connections."""

from collections.abc import Iterable

from jaxtyping import Array, Float, Scalar

from standda_jax.kernels.si_relu import Backend
from standda_jax.network.blocks import apply_layers, enclose_layers, layers_along_line
from standda_jax.network.enclosure import Enclosure
from standda_jax.network.layers import Layer, Piece
from standda_jax.network.model import as_layers, width_after


class Residual(Layer):
    """The sum `branch(rows) + shortcut(rows)` of two lists of layers. No shortcut is `rows` itself.

    >>> import numpy as np, standda_jax as sd
    >>> sd.Residual([sd.Dense(np.ones((3, 3))), sd.ReLU()])
    Residual([Dense(3 -> 3), ReLU()])
    """

    _arrays = ("branch", "shortcut")
    _starts_block = True

    def __init__(self, branch: Iterable[Layer], shortcut: Iterable[Layer] = ()) -> None:
        self.branch, self.shortcut = as_layers(branch, "branch"), as_layers(shortcut, "shortcut")

    def __repr__(self) -> str:
        shortcut = f", {list(self.shortcut)}" if self.shortcut else ""
        return f"Residual({list(self.branch)}{shortcut})"

    def __call__(self, rows: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
        return apply_layers(self.branch, rows) + apply_layers(self.shortcut, rows)

    def along_line(self, piece: Piece, at: Scalar, backend: Backend) -> Piece:
        branch = layers_along_line(self.branch, piece, at, backend)
        shortcut = layers_along_line(self.shortcut, piece, at, backend)
        return branch.narrowed(branch.lines + shortcut.lines, shortcut.lower, shortcut.upper)

    def enclose(self, enclosure: Enclosure) -> Enclosure:
        branch = enclose_layers(self.branch, enclosure)
        # The two paths must not give one symbol two meanings.
        return branch.plus(enclose_layers(self.shortcut, enclosure._replace(used=branch.used)))

    def output_width(self, width: int) -> int:
        try:
            branch = width_after(self.branch, width, "branch")
            shortcut = width_after(self.shortcut, width, "shortcut")
        except ValueError as error:
            raise ValueError(f"does not fit: {str(error).removesuffix('.')}") from None
        if branch != shortcut:
            raise ValueError(f"adds {branch} columns to {shortcut}")
        return branch
