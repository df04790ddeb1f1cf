"""From traced steps to layers."""

from collections.abc import Sequence

import numpy as np

from standda_jax.importers.approximation import approximate_curve
from standda_jax.importers.steps import Curve, Product, Scale, Step, Sum
from standda_jax.network.activation import PiecewiseLinear
from standda_jax.network.layers import Dense, Layer, ReLU
from standda_jax.network.residual import Residual


class Lowering:
    """Makes layers. `replaced` collects the names of the smooth activations that it meets."""

    def __init__(self, tolerance: float | None) -> None:
        self.tolerance = tolerance
        self.replaced: list[str] = []

    def layers(self, steps: Sequence[Step]) -> list[Layer]:
        """Each scaling becomes part of a dense layer beside it, where there is one."""
        layers: list[Layer] = []
        pending: Scale | None = None  # one that follows no dense layer
        for step in steps:
            if isinstance(step, Scale):
                if layers and isinstance(last := layers[-1], Dense):
                    layers[-1] = Dense(last.weight * step.scale, step(last.bias))
                elif pending is None:
                    pending = step
                else:
                    pending = Scale(pending.scale * step.scale, step(pending.shift), step.width)
                continue
            if isinstance(step, Product):
                layers.append(_dense(pending, step.weight))
            else:
                layers += [*_alone(pending), self._layer(step)]
            pending = None
        return layers + _alone(pending)

    def _layer(self, step: Curve | Sum) -> Layer:
        if isinstance(step, Sum):
            longer, shorter = sorted((step.first, step.second), key=len, reverse=True)
            return Residual(self.layers(longer), self.layers(shorter))
        if not step.smooth:
            return _activation(step)
        if self.tolerance is None:
            raise ValueError(
                f"{step.place} applies {step.smooth}, which is not piecewise linear. Set "
                "`approximate` to an error such as 0.001, and it is replaced by an activation "
                "that is. The p-values are then those of that detector."
            )
        self.replaced.append(step.smooth)
        return approximate_curve(step, self.tolerance)


def _dense(before: Scale | None, weight: np.ndarray) -> Dense:
    if before is None:
        return Dense(weight)
    shift = np.broadcast_to(before.shift, len(weight))
    return Dense(np.reshape(before.scale, (-1, 1)) * weight, shift @ weight)


def _alone(scale: Scale | None) -> list[Layer]:
    return [] if scale is None else [_dense(scale, np.eye(scale.width))]


def _activation(curve: Curve) -> Layer:
    knots = np.array(curve.kinks)
    step = max(1.0, np.abs(knots).max())
    heights = curve(np.concatenate([knots[:1] - step, knots, knots[-1:] + step])[:, None])
    values = heights[1:-1]
    if (values != values[:, :1]).any() and np.isfinite(values).all():
        raise ValueError(f"{curve.place} applies an activation whose knots differ between units.")
    left, right = (np.diff(heights, axis=0)[[0, -1]] / step).squeeze()
    if curve.kinks == (0.0,) and not values.any() and not left.any() and (right == 1).all():
        return ReLU()
    return PiecewiseLinear(knots, values[:, 0], left=left, right=right)
