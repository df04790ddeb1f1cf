"""Tracing a Flax module, through its jaxpr."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from flax import linen, nnx
from jax.extend.core import JaxprEqn, Literal

from standda_jax.importers import operations as ops
from standda_jax.importers import signal as sig
from standda_jax.importers.signal import Signal, Unsupported
from standda_jax.importers.steps import Product
from standda_jax.importers.traced import (
    TRACED_ROWS,
    Traced,
    any_recorded,
    apply_rule,
    find_width,
    steps_of,
    unchanged,
)

# Primitives that only wrap another jaxpr, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
RESHAPES = ("reshape", "squeeze", "broadcast_in_dim")
RULES: dict[str, Callable[..., Any]] = {
    **{"add": sig.add, "sub": sig.subtract, "mul": sig.multiply, "div": sig.divide},
    **{"max": sig.maximum, "min": sig.minimum, "abs": ops.absolute},
    **{"gt": sig.greater, "ge": sig.greater, "lt": sig.less, "le": sig.less},
    **{"tanh": ops.tanh, "logistic": ops.sigmoid, "expm1": ops.expm1},
    **{"erf": ops.erf, "erfc": ops.erfc, "pow": ops.power},
    **dict.fromkeys(["copy", "stop_gradient", "name"], unchanged),
    "neg": lambda x: sig.times(x, -1),
    "clamp": lambda low, x, high: ops.clip(x, low, high),
    "select_n": lambda condition, otherwise, chosen: sig.where(condition, chosen, otherwise),
}


def trace_flax(module: Any) -> Traced:
    """An nnx module, or a linen module that is bound to its variables."""
    function, arrays = _as_function(module)

    def original(rows: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(jax.jit(function)(rows))

    with jax.enable_x64(True):
        shapes = sorted((np.shape(array) for array in arrays), key=len, reverse=True)
        width = find_width(
            (shape[0] for shape in shapes if shape), lambda rows: jax.eval_shape(function, rows)
        )
        jaxpr = jax.make_jaxpr(function)(np.zeros((TRACED_ROWS, width)))
        outputs = _evaluate(jaxpr, [Signal((width,))], "")
    return Traced(width, steps_of(outputs[0] if len(outputs) == 1 else None), original)


def _as_function(module: Any) -> tuple[Callable[[Any], Any], list[Any]]:
    """A call of `module` that cannot change it, and the module's arrays."""
    if isinstance(module, linen.Module):
        if module.scope is None:
            raise ValueError("A linen module holds no weights. Pass module.bind(variables).")
        unbound, variables = module.unbind()

        def call_unbound(rows: Any) -> Any:
            # With keys and mutable state, a layer in training mode gets as far as being named.
            return unbound.apply(variables, rows, rngs=jax.random.key(0), mutable=True)[0]

        return call_unbound, jax.tree.leaves(variables)
    graph, state = nnx.split(module)
    return (lambda rows: nnx.merge(graph, state, copy=True)(rows)), jax.tree.leaves(state)


def _evaluate(closed: Any, arguments: Sequence[Any], caller: str) -> list[Any]:
    """Compute what is constant, and record the rest."""
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        operands, primitive = [read(variable) for variable in equation.invars], equation.primitive
        # JAX caches the jaxprs of its own functions, with the stack of their first caller.
        place = caller or _place_of(equation, operands)
        if primitive.name in CALLS and equation.params.get("name") != "softplus":
            inner = equation.params[CALLS[primitive.name]]
            results = _evaluate(inner, operands, place)
        elif any_recorded(operands):
            with sig.at_place(place):
                results = [_record(equation, operands)]
        else:
            result = primitive.bind(*operands, **equation.params)
            results = result if primitive.multiple_results else [result]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _record(equation: JaxprEqn, operands: list[Any]) -> Any:
    name, params, first = equation.primitive.name, equation.params, operands[0]
    output: Any = equation.outvars[0].aval
    if name == "jit":
        return ops.softplus(first)
    if name == "convert_element_type" and jax.dtypes.issubdtype(output.dtype, np.floating):
        return first
    if name in RESHAPES and isinstance(first, Signal):
        moves = name == "reshape" and params["dimensions"] is not None
        if output.shape[:1] == (TRACED_ROWS,) and not moves:
            return first.reshaped(output.shape[1:])
    if name == "dot_general":
        (left, right), batched = params["dimension_numbers"]
        if left != (output.ndim - 1,) or any(batched) or right not in ((0,), (1,)):
            raise Unsupported("a matrix product across other axes")
        weight = operands[1]
        return sig.matmul(first, weight if right == (0,) or sig.is_recorded(weight) else weight.T)
    if name == "integer_pow":
        return ops.power(first, params["y"])
    return apply_rule(RULES, name, *operands)


def _place_of(equation: JaxprEqn, operands: list[Any]) -> str:
    """linen names its layers. For nnx, the class is on the stack of the call."""
    signals = [getattr(x, "signal", x) for x in operands if sig.is_recorded(x)]
    if not signals:
        return ""
    frames = getattr(equation.source_info.traceback, "frames", [])
    names = (frame.function_name for frame in frames)
    layer = next((name for name in names if name.endswith(".__call__") and name[0] != "_"), "")
    name = str(equation.source_info.name_stack) or layer.removesuffix(".__call__").split(".")[-1]
    count = max(sum(isinstance(step, Product) for step in x.steps) for x in signals)
    return f"Layer {name!r}, after {count} dense layer{'s' * (count != 1)},"
