"""The rules for operations that take no branch: linear maps, products and rising functions."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from standda_jax.selective.moving import Moving, Piece, Refused, alike, is_moving, where, widened
from standda_jax.selective.rising import RISING, Outer, saturations

Rule = Callable[[JaxprEqn, list[Any], Piece], Any]

# These only move values about, so they may follow a rising function too.
MOVES = (
    *("broadcast_in_dim", "concatenate", "copy", "copy_p", "device_put", "dynamic_slice", "gather"),
    *("dynamic_update_slice", "name", "optimization_barrier", "pad", "pvary", "reshape", "rev"),
    *("scatter", "select_n", "sharding_constraint", "slice", "split", "squeeze", "stack"),
    *("stop_gradient", "tile", "transpose", "unstack"),
)
SUMS = (
    *("add", "add_any", "complex", "conj", "cumsum", "fft", "imag", "neg", "real", "reduce_sum"),
    *("reduce_window_sum", "scatter-add", "scatter-sub", "sub"),
)
PRODUCTS = ("conv_general_dilated", "dot_general", "mul")
# Each is linear in the operands at these places, while the others stay as they are.
LINEAR_IN = {"div": slice(1), "scatter-mul": slice(1), "triangular_solve": slice(1, 2)}


def bind(equation: JaxprEqn, *operands: Any, **changes: Any) -> Any:
    """Run an operation in float64, whatever precision it was traced in."""
    params = equation.params | changes
    params |= {
        x: None for x in ("preferred_element_type", "out_dtype") if params.get(x) is not None
    }
    if params.get("update_jaxpr") is not None:
        scatter = getattr(jax.lax, equation.primitive.name.replace("-", "_"))
        return scatter(*map(widened, operands), params["dimension_numbers"], mode=params["mode"])
    return equation.primitive.bind(*map(widened, operands), **params)


def _gathered(equation: JaxprEqn, results: list[Any], outer: tuple[Outer, ...] = ()) -> Any:
    if equation.primitive.multiple_results:
        return [Moving(terms, outer) for terms in zip(*results, strict=True)]
    return Moving(tuple(results), outer)


def _check_plain(operands: list[Any]) -> None:
    for value in operands:
        if is_moving(value) and value.outer:
            name = next(step.name for step in reversed(value.outer) if step.name in RISING)
            raise Refused(
                f"it computes on the result of {name}, which may only be compared, sorted, moved "
                f"about, or scaled and shifted by one number. Leave {name} out, apply it last, or "
                "replace it by a piecewise-linear function such as jnp.interp gives"
            )


def _move(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Any:
    """Apply an operation that is linear in all of its floats together."""
    update = getattr(equation.params.get("update_jaxpr"), "eqns", ())
    if equation.primitive.name == "scatter" and update:
        raise Refused("it hides a function. Read the entries, apply it, and set them")
    floats = [
        i
        for i, x in enumerate(operands)
        if is_moving(x) or jnp.issubdtype(jnp.result_type(x), jnp.inexact)
    ]
    values = dict(zip(floats, alike([operands[i] for i in floats]), strict=True))
    first = values[floats[0]]
    results = []
    for power in range(len(first.terms)):
        terms = (values[i].terms[power] if i in values else x for i, x in enumerate(operands))
        results.append(bind(equation, *terms, **_filling(equation, power, first.outer)))
    return _gathered(equation, results, first.outer)


def _filling(equation: JaxprEqn, power: int, outer: tuple[Outer, ...]) -> dict[str, float]:
    """What a gather gives for a place outside its array is a constant."""
    if (fill := equation.params.get("fill_value")) is None:
        return {}
    with jax.ensure_compile_time_eval():
        return {"fill_value": 0.0 if power else float(alike([float(fill)], 1, outer)[0].terms[0])}


def _with_number(name: str, operands: list[Any], piece: Piece) -> Moving | None:
    """Extend a rising function by a step with a single number, if the operation is one."""
    first = operands[0]
    if name == "neg" and first.outer:
        return first.then(Outer.of("times", -1.0))
    if name not in ("add", "sub", "mul", "div") or all(map(is_moving, operands)):
        return None
    value, number = operands if is_moving(first) else operands[::-1]
    if not value.outer or np.size(number) != 1 or (name == "div" and not is_moving(first)):
        return None
    value = value.map(lambda term: jnp.broadcast_arrays(term, number)[0])
    if name == "sub" and not is_moving(first):
        return value.then(Outer.of("times", -1.0)).then(Outer.of("plus", number))
    if name in ("add", "sub"):
        return value.then(Outer.of("plus", number if name == "add" else -number))
    factor = number if name == "mul" else 1 / number
    product = value.then(Outer.of("times", factor))
    return where(factor == 0, *alike([0 * value.value(piece.z), product]))


def _arithmetic(rule: Rule) -> Rule:
    def checked(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Any:
        if (extended := _with_number(equation.primitive.name, operands, piece)) is not None:
            return extended
        _check_plain(operands)
        return rule(equation, operands, piece)

    return checked


def _multiplied(times: Callable[[Any, Any], Any], one: Any, other: Any) -> Moving:
    left, right = (x.terms if is_moving(x) else (x,) for x in (one, other))
    if (count := len(left) + len(right) - 1) > 3:
        raise Refused(
            f"its result is of degree {count - 1} in the data, and at most 2 can be followed. "
            "Compare the factors apart, or take one from other data"
        )
    pairs = [
        [(u, right[power - i]) for i, u in enumerate(left) if 0 <= power - i < len(right)]
        for power in range(count)
    ]
    return Moving(tuple(reduce(jnp.add, (times(*pair) for pair in each)) for each in pairs))


def _product(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Moving:
    return _multiplied(partial(bind, equation), *operands)


def _linear_in_part(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Any:
    name = equation.primitive.name
    part = LINEAR_IN.get(name) or slice(sum(equation.params["const_lengths"]), None)
    places = range(len(operands))[part]
    if any(is_moving(x) for i, x in enumerate(operands) if i not in places):
        raise Refused(
            "it divides by something that depends on the data. Multiply both sides of the "
            "comparison by it, as in `x > 3 * scale`, or take it from other data"
        )
    results, values = [], alike(operands[part])
    for power in range(len(values[0].terms)):
        terms = list(operands)
        terms[part] = [value.terms[power] for value in values]
        results.append(bind(equation, *terms))
    return _gathered(equation, results)


def rising(name: str, value: Moving, piece: Piece) -> Moving:
    """Put a rising function on top. Its results are NaN, or tie, where the plain ones do."""
    if (least := RISING[name].least_argument) > -np.inf:
        # Rounding must not take a sum of squares out of the domain.
        lifted = (x + 1e-12 * jnp.abs(x) * (power != 1) for power, x in enumerate(value.terms))
        inside, edge = alike([Moving(tuple(lifted), value.outer), least])
        piece.keep_order(inside, edge)
        is_defined = inside.key(piece.z) >= edge.key(piece.z)
        value = value.map(lambda term: jnp.where(is_defined, term, jnp.nan))
    for side, argument, _ in saturations(name):
        value, edge = alike([value, argument])
        piece.keep_order(value, edge)
        value = where(side * value.key(piece.z) > side * edge.key(piece.z), edge, value)
    return value.then(Outer(name))


def _power(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Moving:
    value, exponent = operands[0], equation.params.get("y", operands[-1])
    exponent = 2 if equation.primitive.name == "square" else exponent
    is_known = not isinstance(exponent, Moving | jax.core.Tracer) and np.size(exponent) == 1
    if not is_known or float(exponent) not in (0.5, 1, 2):
        raise Refused(
            "only the powers 0.5, 1 and 2 of the data can be followed. Compare the base itself"
        )
    if exponent < 2:
        return value if exponent == 1 else rising("sqrt", value, piece)
    if value.outer[-1:] == (Outer("sqrt"),):
        return Moving(value.terms, value.outer[:-1])
    _check_plain([value])
    return _multiplied(jnp.multiply, value, value)


def _convert(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Moving:
    kind = np.dtype(equation.params["new_dtype"])
    if kind.kind not in "fc" or kind.itemsize < 4:
        raise Refused(f"it rounds the data to {kind}. Compare them with fixed limits instead")
    return operands[0].map(lambda term: term.astype(jnp.promote_types(kind, jnp.float64)))


RULES: dict[str, Rule] = {
    **dict.fromkeys(MOVES, _move),
    **dict.fromkeys(SUMS, _arithmetic(_move)),
    **dict.fromkeys(PRODUCTS, _arithmetic(_product)),
    **dict.fromkeys([*LINEAR_IN, "custom_linear_solve"], _arithmetic(_linear_in_part)),
    **dict.fromkeys(["integer_pow", "pow", "square"], _power),
    **dict.fromkeys(
        RISING, lambda x, operands, piece: rising(x.primitive.name, operands[0], piece)
    ),
    "convert_element_type": _convert,
}
