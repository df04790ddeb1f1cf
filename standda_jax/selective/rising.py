"""Rising functions, which keep the order of their arguments, and chains of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array


class Rising(NamedTuple):
    """A rising function, with its inverse."""

    forward: Callable[[Any], Array]
    inverse: Callable[[Any], Array]
    least_argument: float = -np.inf


class Saturation(NamedTuple):
    """From this argument outwards, float64 gives a function's limit."""

    side: float  # -1 below, and 1 above
    argument: float
    limit: float


RISING = {
    # Odd, so that a sum of squares which rounds to just below 0 keeps its place.
    "sqrt": Rising(lambda x: jnp.sign(x) * jnp.abs(x) ** 0.5, lambda x: x * jnp.abs(x), 0.0),
    "cbrt": Rising(jnp.cbrt, lambda x: x**3),
    "exp": Rising(jnp.exp, jnp.log),
    "exp2": Rising(jnp.exp2, jnp.log2),
    "expm1": Rising(jnp.expm1, jnp.log1p),
    "log": Rising(jnp.log, jnp.exp, 0.0),
    "log2": Rising(jnp.log2, jnp.exp2, 0.0),
    "log1p": Rising(jnp.log1p, jnp.expm1, -1.0),
    "softplus": Rising(jax.nn.softplus, lambda x: x + jnp.log(-jnp.expm1(-x))),
    "logistic": Rising(jax.nn.sigmoid, special.logit),
    "tanh": Rising(jnp.tanh, jnp.arctanh),
    "erf": Rising(special.erf, special.erfinv),
    "atan": Rising(jnp.arctan, jnp.tan),
    "sinh": Rising(jnp.sinh, jnp.arcsinh),
    "asinh": Rising(jnp.arcsinh, jnp.sinh),
}


@cache
def saturations(name: str) -> list[Saturation]:
    """Find where a function's values begin to tie. That depends on XLA and on the device."""
    found, sides = [], np.array([-1.0, 1.0])
    with jax.core.eval_context(), jax.enable_x64(True):
        forward = jax.jit(RISING[name].forward)
        limits = np.asarray(forward(sides * np.inf))
        # Positive floats have the order of their bits, so this bisection ends between neighbours.
        near, far = np.zeros(2, np.int64), np.full(2, np.inf).view(np.int64)
        while (far - near > 1).any():
            middle = near + (far - near) // 2
            ties = np.asarray(forward(sides * middle.view(np.float64))) == limits
            near, far = np.where(ties, near, middle), np.where(ties, middle, far)
    for side, size, limit in zip(sides, far.view(np.float64), limits, strict=True):
        if size < np.inf:
            found.append(Saturation(float(side), float(side * size), float(limit)))
    return found


@dataclass(frozen=True)
class Outer:
    """One function of a chain that follows the polynomials: of `RISING`, "times" or "plus".

    The data stop where a function saturates. Past that it goes on straight, so that any constant
    can stand beside its results, as in `where(mask, tanh(x), -2)`.
    """

    name: str
    key: Any = None  # the number if it is known, and else the identity of its tracer
    given: Any = field(default=None, compare=False)  # keeps that identity from being reused

    @classmethod
    def of(cls, name: str, number: Any) -> "Outer":
        """Make a step that takes a single number."""
        if isinstance(number, jax.core.Tracer):
            return cls(name, id(number), number)
        return cls(name, value := float(np.asarray(number).item()), value)

    @property
    def number(self) -> Array:
        """A factor of 0 has no inverse. It counts as 1, and its product is held as a constant."""
        number = jnp.reshape(self.given, ())
        return jnp.where(number == 0, 1, number) if self.name == "times" else number

    def forward(self, x: Array) -> Array:
        if self.name not in RISING:
            return x * self.number if self.name == "times" else x + self.number
        y = RISING[self.name].forward(x)
        for side, argument, limit in saturations(self.name):
            y = jnp.where(side * x > side * argument, limit + side * (x / argument - 1), y)
        return y

    def inverse(self, y: Array) -> Array:
        if self.name not in RISING:
            return y / self.number if self.name == "times" else y - self.number
        x = RISING[self.name].inverse(y)
        for side, argument, limit in saturations(self.name):
            excess = jnp.where(y == limit, 0.0, side * (y - limit))
            x = jnp.where(side * y >= side * limit, argument * (1 + excess), x)
        return x
