"""Floats that depend on the data, as polynomials in the step z along the line."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from standda_jax.inference.search.order import sign_changes
from standda_jax.kernels.si_relu import Backend
from standda_jax.selective.rising import RISING, Outer

NOISE = 4 * 2.0**-52  # of a difference, relative to what was subtracted


class Refused(Exception):
    """An operation that is not piecewise linear or quadratic, and a way out."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Moving:
    """`outer(terms[0] + terms[1] * z + terms[2] * z**2)`, where the last term may be absent."""

    terms: tuple[Array, ...]
    outer: tuple[Outer, ...] = field(default=(), metadata={"static": True})

    def map(self, function: Callable[[Array], Array]) -> "Moving":
        """Apply a linear function to the polynomials."""
        return Moving(tuple(map(function, self.terms)), self.outer)

    def then(self, step: Outer) -> "Moving":
        """Extend the outer function."""
        return Moving(self.terms, (*self.outer, step))

    def inner(self, z: Scalar) -> Array:
        """Return the polynomials' values."""
        value = self.terms[-1]
        for term in self.terms[-2::-1]:
            value = term + z * value
        return value

    def key(self, z: Scalar) -> Array:
        """Return values that are in the order of the true ones."""
        value = self.inner(z)
        for step in self.outer:
            value = value * jnp.sign(step.number) if step.name == "times" else value
        return jnp.where(value == 0, 0.0, value)  # top_k would rank -0.0 lower.

    def value(self, z: Scalar) -> Array:
        """Return the true values."""
        value = self.inner(z)
        for step in self.outer:
            value = step.forward(value)
        return value


def is_moving(value: Any) -> bool:
    """Say whether a value changes within a piece. All others are plain arrays."""
    return isinstance(value, Moving)


def where(condition: Array, one: Moving, other: Moving) -> Moving:
    """Choose between values that are `alike`."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), one, other)


def widened(value: Any) -> Any:
    """Return a constant in 64 bits, if it is a float."""
    kind = jnp.result_type(value)
    return (
        jnp.asarray(value, jnp.promote_types(kind, jnp.float64))
        if jnp.issubdtype(kind, jnp.inexact)
        else value
    )


def alike(
    values: Sequence[Any], count: int = 0, outer: tuple[Outer, ...] | None = None
) -> list[Moving]:
    """Give values one number of terms and one outer function, so that they can be mixed."""
    moving = list(filter(is_moving, values))
    outer = moving[0].outer if outer is None else outer
    if any(value.outer != outer for value in moving):
        names = " and ".join(sorted({step.name for x in moving for step in x.outer} & set(RISING)))
        raise Refused(
            f"it mixes values that went through {names} with others that did not in the same way. "
            "Compare or mix them before that function, as squared distances for example"
        )
    count = max([count, *(len(value.terms) for value in moving)])

    def lifted(value: Any) -> Moving:
        if not is_moving(value):
            value = jnp.asarray(widened(value))
            for step in reversed(outer):
                value = step.inverse(value)
        terms = value.terms if is_moving(value) else (value,)
        return Moving((*terms, *[jnp.zeros_like(terms[0])] * (count - len(terms))), outer)

    return list(map(lifted, values))


class Piece:
    """The interval around z on which all branches so far stay the same."""

    def __init__(self, z: Scalar, backend: Backend, ends: Any = (-np.inf, np.inf)) -> None:
        self.z, self.backend = z, backend
        self.lower, self.upper = (jnp.asarray(end, jnp.float64) for end in ends)

    @property
    def ends(self) -> tuple[Scalar, Scalar]:
        """The lower and the upper one."""
        return self.lower, self.upper

    def narrow(self, lower: Scalar, upper: Scalar) -> None:
        """Intersect with another interval."""
        self.lower, self.upper = jnp.maximum(self.lower, lower), jnp.minimum(self.upper, upper)

    def keep_order(self, one: Moving, other: Moving) -> None:
        """End the piece where any of these entries meets its partner. They must be `alike`."""
        sizes = [jnp.abs(u) + jnp.abs(v) for u, v in zip(one.terms, other.terms, strict=True)]
        gap = [u - v for u, v in zip(one.terms, other.terms, strict=True)]
        gap = [
            jnp.where(jnp.abs(x) < NOISE * size, 0.0, x) for x, size in zip(gap, sizes, strict=True)
        ]
        z, lower, upper = self.z, jnp.array(-jnp.inf), jnp.array(jnp.inf)
        for root in sign_changes(gap)[0]:
            lower = jnp.maximum(lower, jnp.where(root <= z, root, -jnp.inf))
            upper = jnp.minimum(upper, jnp.where(root > z, root, jnp.inf))
        # Within rounding of a root, the values may still show the old order. So the piece ends as
        # soon as they can tell, and the order is read again.
        noise = NOISE * Moving(tuple(sizes)).inner(jnp.abs(z))
        bend = gap[2] if len(gap) > 2 else 0.0
        slope = jnp.abs(gap[1] + 2 * z * bend) + jnp.sqrt(noise * jnp.abs(bend))
        is_unsure = (
            (jnp.abs(Moving(tuple(gap)).inner(z)) <= noise) & (slope > 0) & (noise < jnp.inf)
        )
        upper = jnp.where(is_unsure, jnp.minimum(upper, z + 2 * noise / slope), upper)
        self.narrow(lower.max(initial=-jnp.inf), upper.min(initial=jnp.inf))
