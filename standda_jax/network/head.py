"""A model's first layers along a line, kept up to date without passes.

Where the extractor starts with dense, ReLU, dense, the ReLU's knots are known from the start,
and crossing one changes the second product by a single row of its weights. In the paper's
architecture, that spares three fifths of a pass's arithmetic.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from standda_jax.kernels.xla import dense_xla, resolve_units
from standda_jax.network.layers import Dense, Layer, ReLU
from standda_jax.network.model import Model


class Heads(NamedTuple):
    """Several moving rows, each as far as the end of the head."""

    lines: Float[Array, "rows 2 outputs"]
    knots: Float[Array, "rows units"]  # of the ReLU; inf where none is ahead
    bends: Float[Array, "rows units"]  # how much a unit's slope grows at its knot


def split_head(model: Model) -> tuple[tuple[Layer, ...], Model]:
    """Return the head, which is empty if the model has none, and the rest."""
    match model.extractor:
        case (Dense(), ReLU(), Dense(), *rest):
            return model.extractor[:3], Model(rest, model.autoencoder, error=model.error)
    return (), model


def start_heads(
    head: tuple[Layer, ...], rows: Float[Array, "rows 2 d"], at: Float[Array, " rows"]
) -> Heads:
    """Return the heads of the moving rows `rows[:, 0] + z * rows[:, 1]`, around z = `at`."""
    match head:
        case (Dense() as first, _, Dense() as second):
            units = dense_xla(rows, first.weight, first.bias)
            gain, _, knots = resolve_units(units[:, 0], units[:, 1], at[:, None], leak=0.0)
            lines = dense_xla(units * gain[:, None], second.weight, second.bias)
            return Heads(lines, knots, jnp.abs(units[:, 1]))
    return Heads(rows, jnp.full((len(rows), 1), jnp.inf), jnp.zeros((len(rows), 1)))


def next_knots(heads: Heads, chosen: Int[Array, " n"]) -> tuple[Int[Array, " n"], Array]:
    """Find the unit that flips next in each of the `chosen` rows, and where it does."""
    # A minimum is vectorised and its place is not. So the units form a grid, of which only the
    # column with the least minimum is searched.
    width = heads.knots.shape[1]
    depth = max(n for n in range(1, math.isqrt(width) + 1) if width % n == 0)
    column = heads.knots[chosen].reshape(len(chosen), depth, -1).min(axis=1).argmin(axis=1)
    units = column[:, None] + jnp.arange(0, width, width // depth)
    unit = column + width // depth * heads.knots[chosen[:, None], units].argmin(axis=1)
    return unit, heads.knots[chosen, unit]


def cross_knots(
    head: tuple[Layer, ...],
    heads: Heads,
    chosen: Int[Array, " n"],
    unit: Int[Array, " n"],
    crosses: Bool[Array, " n"],
) -> tuple[Heads, Array | float]:
    """Flip `unit` in the `chosen` rows that have reached its knot. Return their lines' change."""
    match head:
        case (_, _, Dense() as second):
            knot, bend = heads.knots[chosen, unit], heads.bends[chosen, unit]
            change = jnp.where(crosses, jnp.stack([-knot * bend, bend]), 0.0).T
            knots = heads.knots.at[chosen, unit].max(jnp.where(crosses, jnp.inf, -jnp.inf))
            return heads._replace(knots=knots), change[:, :, None] * second.weight[unit][:, None]
    return heads, 0.0
