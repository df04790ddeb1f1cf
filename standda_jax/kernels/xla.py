"""siReLU in plain XLA, and the per-unit arithmetic that the Triton kernel shares."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

Units = Float[Array, " width"]
# Row 0 holds each unit's value at t = 0, row 1 its slope in t.
Lines = Float[Array, "2 width"]


def resolve_units(
    value: Units, slope: Units, at: Scalar, leak: float
) -> tuple[Units, Units, Units]:
    """Each unit's gain (1 or `leak`) just past `at`, and the knots on either side of `at`."""
    moves = slope != 0
    knot = -value / jnp.where(moves, slope, 1.0)
    # The side is read off the knot, not off the rounded value + slope * at. A unit on its
    # knot so takes the side its slope points to, and the next knot is strictly ahead.
    passed = knot <= at
    active = jnp.where(moves, passed == (slope > 0), value > 0)
    behind = jnp.where(moves & passed, knot, -jnp.inf)
    ahead = jnp.where(moves & ~passed, knot, jnp.inf)
    return jnp.where(active, 1.0, leak), behind, ahead


def si_relu_xla(lines: Lines, at: Scalar, leak: float) -> tuple[Lines, Scalar, Scalar]:
    """The XLA twin of the kernel; see `si_relu`."""
    gain, behind, ahead = resolve_units(lines[0], lines[1], at, leak)
    return lines * gain, behind.max(), ahead.min()
