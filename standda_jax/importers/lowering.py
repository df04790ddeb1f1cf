"""From traced steps to layers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from standda_jax.importers.approximation import approximate_curve
from standda_jax.importers.steps import Convolve, Curve, Mix, Product, Scale, Step, Sum
from standda_jax.network.activation import PiecewiseLinear
from standda_jax.network.layers import Dense, Layer, ReLU
from standda_jax.network.residual import Residual
from standda_jax.network.structured import NOTHING, Conv, Sparse

# A sparse matrix with up to so many entries, zeros included, is faster as a dense layer.
MAX_DENSE = 2**16
# Two maps become one unless that has this many times their entries.
MAX_GROWTH = 4
FAR_KNOT = 1e4
ROUGH_TOLERANCE = 0.1


class _Affine(NamedTuple):
    """`rows @ matrix + shift`: steps that wait to become part of a layer beside them.

    A framework that keeps channels first turns them around at every convolution. Held back and
    carried through the activations, those turns cancel.
    """

    matrix: sparse.csr_array
    shift: np.ndarray

    @classmethod
    def of(cls, matrix: Any, shift: Any = 0.0) -> "_Affine":
        matrix = sparse.csr_array(matrix)
        matrix.eliminate_zeros()
        return cls(matrix, np.broadcast_to(shift, matrix.shape[1]))

    def picks(self) -> np.ndarray | None:
        """If each output is one input or else zero: that input, or `NOTHING`."""
        columns = self.matrix.tocsc()
        counts = np.diff(columns.indptr)
        if self.shift.any() or (counts > 1).any() or (columns.data != 1).any():
            return None
        picks = np.full(len(counts), NOTHING)
        picks[counts == 1] = columns.indices
        return picks

    def order(self) -> np.ndarray | None:
        """Return the order of the units, if this only reorders them."""
        picks = self.picks()
        is_whole = picks is not None and np.array_equal(
            np.sort(picks), np.arange(self.matrix.shape[0])
        )
        return picks if is_whole else None

    def layers(self) -> list[Layer]:
        """It alone."""
        inputs, outputs = self.matrix.shape
        if (order := self.order()) is not None and (order == np.arange(inputs)).all():
            return []
        if inputs * outputs <= MAX_DENSE:
            return [Dense(self.matrix.toarray(), self.shift)]
        columns = self.matrix.tocsc()
        counts = np.diff(columns.indptr)
        is_real = np.arange(max(counts.max(), 1)) < counts[:, None]
        gains, reads = np.zeros(is_real.shape), np.full(is_real.shape, NOTHING)
        gains[is_real], reads[is_real] = columns.data, columns.indices
        return [Sparse(gains, self.shift, reads, inputs)]


class Lowering:
    """Makes layers. `replaced` collects the smooth activations that it meets, with their layers.

    With `any_width`, the steps treat all units alike, and so must the layers.
    """

    def __init__(self, tolerance: float | None, any_width: bool = False) -> None:
        self.tolerance, self.any_width = tolerance, any_width
        self.replaced: dict[Curve, PiecewiseLinear] = {}

    def layers(self, steps: Sequence[Step]) -> list[Layer]:
        """Make each scaling or move part of a layer beside it, where that is cheap."""
        return _finished(*self._lower(steps, None))

    def _lower(self, steps: Sequence[Step], held: _Affine | None) -> tuple[list[Layer], Any]:
        layers: list[Layer] = []
        for step in steps:
            order = held and held.order()
            if isinstance(step, Scale) and self.any_width:
                layers.append(PiecewiseLinear([0], [step.shift], left=step.scale, right=step.scale))
            elif isinstance(step, Scale):
                turned = (_before(x, order) for x in (step.scale, step.shift))
                if (held is None or order is not None) and _scale_last(layers, *turned):
                    continue
                scale = sparse.diags_array(np.broadcast_to(step.scale, step.width))
                held = _joined(layers, held, _Affine.of(scale, step.shift))
            elif isinstance(step, Mix):
                held = _joined(layers, held, _Affine.of(step.matrix))
            elif isinstance(step, Product | Convolve):
                layers, held = _with_linear(layers, held, step), None
            else:
                if order is None:
                    layers, held = _finished(layers, held), None
                if isinstance(step, Sum):
                    held = self._add_sum(layers, held, step)
                else:
                    layers.append(self._activation(step, order))
        return layers, held

    def _add_sum(self, layers: list[Layer], turn: _Affine | None, step: Sum) -> _Affine | None:
        paths = sorted((step.first, step.second), key=len, reverse=True)
        (branch, first), (shortcut, second) = (self._lower(path, turn) for path in paths)
        if not branch and not shortcut and first is not None:
            second = second or _Affine.of(sparse.eye_array(first.matrix.shape[0]))
            return _Affine.of(first.matrix + second.matrix, first.shift + second.shift)
        # The sum stays in the order that one of its parts has anyway.
        turn = next((x for x in (first, second) if x is not None and x.order() is not None), None)
        if turn is not None:
            back = _Affine.of(turn.matrix.T)
            first, second = _joined(branch, first, back), _joined(shortcut, second, back)
        layers.append(Residual(_finished(branch, first), _finished(shortcut, second)))
        return turn

    def _activation(self, curve: Curve, order: np.ndarray | None) -> Layer:
        if not curve.smooth:
            return _exact_activation(curve, order)
        if self.tolerance is None:
            approximate_curve(curve, ROUGH_TOLERANCE)  # It raises where the advice would not help.
            raise ValueError(
                f"{curve.place} applies {curve.smooth}, which is not piecewise linear. Set "
                "`approximate` to an error such as 0.001, and it is replaced by an activation "
                "that is. The p-values are then those of that detector."
            )
        if curve not in self.replaced:
            self.replaced[curve] = approximate_curve(curve, self.tolerance)
        return self.replaced[curve]


def _before(values: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """Values for each unit, in the order that the units have before a held turn."""
    return values if order is None or np.size(values) == 1 else values[np.argsort(order)]


def _scale_last(layers: list[Layer], scale: np.ndarray, shift: np.ndarray) -> bool:
    """Make a scaling part of the last layer, if it can be."""
    last = layers[-1] if layers else None
    if isinstance(last, Dense):
        layers[-1] = Dense(last.weight * scale, last.bias * scale + shift)
    elif isinstance(last, Conv):
        both = np.stack([np.broadcast_to(x, last.outputs) for x in (scale, shift)])
        both = both.reshape(2, -1, len(last.bias))
        if (both != both[:, :1]).any():
            return False
        scale, shift = both[:, 0]
        gains = last.gains * scale.reshape(len(last.gains), 1, 1, -1)
        layers[-1] = Conv(gains, last.bias * scale + shift, last.reads, last.inputs)
    return isinstance(last, Dense | Conv)


def _joined(layers: list[Layer], held: _Affine | None, later: _Affine) -> _Affine:
    """Return both as one; or `later` alone, with `held` added to `layers`."""
    if held is None:
        return later
    entries = np.diff(held.matrix.tocsc().indptr) @ np.diff(later.matrix.indptr).astype(float)
    if entries > MAX_GROWTH * (held.matrix.nnz + later.matrix.nnz):
        layers[:] = _finished(layers, held)
        return later
    return _Affine.of(held.matrix @ later.matrix, held.shift @ later.matrix + later.shift)


def _finished(layers: list[Layer], held: _Affine | None) -> list[Layer]:
    if held is None:
        return layers
    if layers and isinstance(last := layers[-1], Dense) and held.matrix.shape[1] <= len(last.bias):
        return [
            *layers[:-1],
            Dense(last.weight @ held.matrix, last.bias @ held.matrix + held.shift),
        ]
    return layers + held.layers()


def _with_linear(
    layers: list[Layer], held: _Affine | None, step: Product | Convolve
) -> list[Layer]:
    if isinstance(step, Product):
        if held is not None and held.matrix.shape[0] <= MAX_GROWTH * len(step.weight):
            return [*layers, Dense(held.matrix @ step.weight, held.shift @ step.weight)]
        return [*_finished(layers, held), Dense(step.weight)]
    groups, _, narrow, wide = step.gains.shape
    channels, bias = groups * narrow, np.zeros(groups * wide)
    # Padding, cropping and upsampling move whole positions, and so only change what is read.
    if held is not None and (picks := held.picks()) is not None:
        picks, inputs = picks.reshape(-1, channels), held.matrix.shape[0]
        places = picks[:, :1] // channels
        whole = np.where(places < 0, NOTHING, places * channels + np.arange(channels))
        if np.array_equal(picks, whole) and inputs % channels == 0:
            reads = np.append(places, NOTHING)[step.reads]
            return [*layers, Conv(step.gains, bias, reads, inputs)]
    return [*_finished(layers, held), Conv(step.gains, bias, step.reads, step.inputs)]


def _exact_activation(curve: Curve, order: np.ndarray | None) -> Layer:
    knots = np.array(curve.kinks)
    if np.abs(knots).min() > FAR_KNOT:  # Measured from such a knot, a value would keep no digits.
        knots = np.union1d(knots, 0.0)
    steps = np.maximum(1.0, np.abs(knots[[0, -1]]))
    heights = curve(np.concatenate([knots[:1] - steps[0], knots, knots[-1:] + steps[1]])[:, None])
    values = heights[1:-1]
    if (values != values[:, :1]).any() and np.isfinite(values).all():
        raise ValueError(f"{curve.place} applies an activation whose knots differ between units.")
    left, right = (np.diff(heights, axis=0)[[0, -1]] / steps[:, None]).squeeze()
    if curve.kinks == (0.0,) and not values.any() and not left.any() and (right == 1).all():
        return ReLU()
    return PiecewiseLinear(
        knots, values[:, 0], left=_before(left, order), right=_before(right, order)
    )
