"""Whether two traced functions compute the same. Their names do not say so."""

from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from standda_jax.basics.precision import is_traced

# Operations that only wrap another jaxpr, and the parameter that holds it.
CALLS = dict.fromkeys(["jit", "remat2", "checkpoint"], "jaxpr")
CALLS |= dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr")


def wrapped_jaxpr(equation: JaxprEqn) -> Any:
    """Return the jaxpr that an operation stands for, or None if it is a basic one."""
    name, params = equation.primitive.name, equation.params
    if name != "call_hi_primitive":  # Newer versions of JAX define some functions so.
        return params[CALLS[name]] if name in CALLS else None
    primitive = params["_prim"]
    expand = jax.make_jaxpr(lambda *x: primitive.expand(*primitive.in_tree.unflatten(x)))
    shapes: list[Any] = [variable.aval for variable in equation.invars]
    return expand(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in shapes))


def is_softplus(equation: JaxprEqn) -> bool:
    """Say whether this is a call of JAX's `softplus`, whose parts could not be followed."""
    call = equation.primitive.name, equation.params.get("name"), len(equation.invars)
    if call != ("jit", "softplus", 1):
        return False
    (theirs,) = jax.make_jaxpr(jax.nn.softplus)(equation.invars[0].aval).eqns
    return identity_of(wrapped_jaxpr(equation)) == identity_of(wrapped_jaxpr(theirs))


def identity_of(jaxpr: Any) -> Hashable:
    """Return a key that jaxprs share only if they compute the same from their own constants."""
    return str(jaxpr), *_left_out_of_text(jaxpr)


def _left_out_of_text(jaxpr: Any) -> Iterator[Hashable]:
    """The text shortens arrays, and gives only the name of a function such as a callback."""
    for equation in jaxpr.eqns:
        yield from (_key_of(x.val) for x in equation.invars if isinstance(x, Literal))
        # A call's other parameters, such as its derivative, are new in every trace, and unused.
        inner = wrapped_jaxpr(equation)
        if inner is not None and equation.primitive.name not in CALLS:
            yield str(inner)
        for value in jax.tree.leaves(equation.params) if inner is None else [inner]:
            if hasattr(value, "eqns"):
                yield from map(_key_of, getattr(value, "consts", ()))
                yield from _left_out_of_text(value)
            else:
                yield _key_of(value)


def _key_of(value: Any) -> Hashable:
    """A key that is an `id` stays its own, since the compiled search keeps its jaxpr."""
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
    try:
        hash(value)
    except TypeError:
        return id(value)
    return id(value) if is_traced(value) else value
