"""The rules for operations that take a branch.

Each takes the outcome that it has at z, and ends the piece where that could change.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from standda_jax.kernels.si_relu import si_relu
from standda_jax.selective.arithmetic import Rule, bind
from standda_jax.selective.moving import Moving, Piece, Refused, alike, is_moving, where


def _compared(operands: list[Any], piece: Piece) -> tuple[list[Moving], list[Array]]:
    values = alike(operands)
    if jnp.iscomplexobj(values[0].terms[0]):
        raise Refused("it takes the size of complex numbers. Add the squares of their two parts")
    piece.keep_order(*values)
    return values, [value.key(piece.z) for value in values]


def _compare(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Array:
    return bind(equation, *_compared(operands, piece)[1])


def _kink(value: Any, leak: float, piece: Piece) -> Moving | None:
    """Send straight lines through siReLU, and so through its kernel where that runs."""
    if (
        len(value.terms) > 2
        or value.outer
        or not value.terms[0].size
        or jnp.iscomplexobj(value.terms[0])
    ):
        return None
    lines = jnp.stack(value.terms)
    masked, *ends = si_relu(lines.reshape(2, -1), piece.z, backend=piece.backend, leak=leak)
    piece.narrow(*ends)
    # The kernel multiplies by 0, which would make NaN of an infinite constant.
    masked = jnp.where((lines[0] == -jnp.inf) & (leak == 0), 0.0, masked.reshape(lines.shape))
    return Moving(tuple(masked))


def _extreme(is_max: bool, operands: list[Any], piece: Piece) -> Moving:
    value, other = operands if is_moving(operands[0]) else operands[::-1]
    is_zero = not isinstance(other, Moving | jax.core.Tracer) and np.ndim(other) == 0 and other == 0
    if is_max and is_zero and (result := _kink(value, 0.0, piece)) is not None:
        return result
    values, (one, two) = _compared(operands, piece)
    return where((one >= two if is_max else one <= two) | jnp.isnan(one), *values)


def _clamp(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Moving:
    low, value, high = alike(operands)
    return _extreme(False, [_extreme(True, [value, low], piece), high], piece)


def _sign(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Array:
    output: Any = equation.outvars[0].aval
    return jnp.sign(jnp.subtract(*_compared([operands[0], 0.0], piece)[1])).astype(output.dtype)


def _abs(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Moving:
    (value,) = operands
    if value.outer:
        raise Refused("it follows a rising function. Compare with both limits instead")
    if (result := _kink(value, -1.0, piece)) is not None:
        return result
    sign = _sign(equation, operands, piece)
    return value.map(lambda term: sign * term)


def _taken(value: Any, places: Array, axis: int) -> Any:
    return jax.tree.map(
        lambda x: jnp.take_along_axis(x, places, axis, mode="promise_in_bounds"), value
    )


def _winner(
    value: Moving, axes: tuple[int, ...], is_max: bool, piece: Piece
) -> tuple[Moving, Array]:
    """Only the winner's lead over each other entry matters, and not their order."""
    last = range(-len(axes), 0)
    value = value.map(lambda x: jax.lax.collapse(jnp.moveaxis(x, axes, last), x.ndim - len(axes)))
    places = (jnp.argmax if is_max else jnp.argmin)(value.key(piece.z), axis=-1, keepdims=True)
    best = _taken(value, places, -1)
    piece.keep_order(best, value)
    return best.map(lambda x: x[..., 0]), places[..., 0]


def _reduce(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Any:
    name, params = equation.primitive.name, equation.params
    if not params["axes"]:
        return operands[0]
    best, places = _winner(operands[0], tuple(params["axes"]), name.endswith("max"), piece)
    return places.astype(params["index_dtype"]) if name.startswith("arg") else best


def _keep_neighbours(ordered: Moving, axis: int, piece: Piece) -> None:
    piece.keep_order(
        ordered.map(lambda x: jax.lax.slice_in_dim(x, 0, -1, axis=axis)),
        ordered.map(lambda x: jax.lax.slice_in_dim(x, 1, None, axis=axis)),
    )


def _sort(equation: JaxprEqn, operands: list[Any], piece: Piece) -> list[Any]:
    axis, count = equation.params["dimension"], equation.params["num_keys"]
    keys = [x.key(piece.z) if is_moving(x) else x for x in operands[:count]]
    places = jax.lax.broadcasted_iota(np.int32, keys[0].shape, axis)
    places = jax.lax.sort([*keys, places], axis, num_keys=count)[-1]
    ordered = _taken(operands, places, axis)
    for key in filter(is_moving, ordered[:count]):
        _keep_neighbours(key, axis, piece)
    return ordered


def _top_k(equation: JaxprEqn, operands: list[Any], piece: Piece) -> list[Any]:
    (value,), axis = operands, equation.params.get("axis", -1)
    places = bind(equation, value.key(piece.z))[1]
    top = _taken(value, places, axis)
    _keep_neighbours(top, axis, piece)
    piece.keep_order(top.map(lambda x: jax.lax.index_in_dim(x, -1, axis)), value)
    return [top, places]


def _pool(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Moving:
    params, is_max = equation.params, equation.primitive.name.endswith("max")
    output: Any = equation.outvars[0].aval
    value, edge = alike([operands[0], -np.inf if is_max else np.inf])
    padding = [
        (*ends, gap - 1)
        for ends, gap in zip(params["padding"], params["base_dilation"], strict=True)
    ]
    value = jax.tree.map(lambda x, fill: jax.lax.pad(x, fill, padding), value, edge)
    strides = np.array(params["window_strides"])

    def windows(term: Array) -> Array:
        taps = itertools.product(*map(range, params["window_dimensions"]))
        starts = (np.multiply(tap, params["window_dilation"]) for tap in taps)
        return jnp.stack(
            [
                jax.lax.slice(term, x, x + strides * (np.array(output.shape) - 1) + 1, [*strides])
                for x in starts
            ]
        )

    return _winner(value.map(windows), (0,), is_max, piece)[0]


def _wins(key: Array, extreme: Array) -> Array:
    """A NaN wins every maximum and minimum."""
    return (key == extreme) | jnp.isnan(key)


def _running(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Moving:
    (value,), axis, reverse = operands, equation.params["axis"], equation.params["reverse"]
    key = value.key(piece.z)
    places = jax.lax.broadcasted_iota(int, key.shape, axis)
    is_record = _wins(key, bind(equation, key))
    latest = jax.lax.cummin if reverse else jax.lax.cummax
    best = _taken(
        value,
        latest(jnp.where(is_record, places, key.shape[axis] - 1 if reverse else 0), axis, reverse),
        axis,
    )
    before = (places + (1 if reverse else -1)).clip(0, key.shape[axis] - 1)
    piece.keep_order(_taken(best, before, axis), value)
    return best


def _scatter_extreme(equation: JaxprEqn, operands: list[Any], piece: Piece) -> Moving:
    """As in `segment_max`. Each entry of the result is that of one update, or stays as it was."""
    (start, updates), indices = alike(operands[::2]), operands[1]
    options = {
        "dimension_numbers": equation.params["dimension_numbers"],
        "mode": equation.params["mode"],
    }
    blank, keys = jnp.zeros_like(start.terms[0]), updates.key(piece.z)
    spread = jax.linear_transpose(lambda x: jax.lax.scatter_add(blank, indices, x, **options), keys)

    def at_updates(values: Array) -> Array:
        return spread(values)[0]

    best = bind(equation, start.key(piece.z), indices, keys)
    numbers = jnp.where(
        _wins(keys, at_updates(best)), jnp.arange(keys.size).reshape(keys.shape), -1.0
    )
    winners = jax.lax.scatter_max(blank - 1, indices, numbers, **options)
    result = where(winners < 0, start, updates.map(lambda x: x.ravel()[winners.astype(int)]))
    piece.keep_order(result, start)
    piece.keep_order(result.map(at_updates), updates)
    return result


RULES: dict[str, Rule] = {
    **dict.fromkeys(["eq", "ne", "lt", "le", "gt", "ge", "lt_to", "le_to", "eq_to"], _compare),
    **dict.fromkeys(["argmax", "argmin", "reduce_max", "reduce_min"], _reduce),
    **dict.fromkeys(["reduce_window_max", "reduce_window_min"], _pool),
    **dict.fromkeys(["cummax", "cummin"], _running),
    **dict.fromkeys(["scatter-max", "scatter-min"], _scatter_extreme),
    "max": lambda _, operands, piece: _extreme(True, operands, piece),
    "min": lambda _, operands, piece: _extreme(False, operands, piece),
    "is_finite": lambda _, operands, piece: jnp.isfinite(operands[0].value(piece.z)),
    "abs": _abs,
    "clamp": _clamp,
    "sign": _sign,
    "sort": _sort,
    "top_k": _top_k,
}
