"""Reading a JAX function of a table of rows as a chain of layers, from its jaxpr."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from standda_jax.network.layers import Dense, Layer, ReLU

# Primitives that only wrap another jaxpr, and the parameter that holds it.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
ROWS_TIMES_MATRIX = (((1,), (0,)), ((), ()))


@dataclass(frozen=True)
class _Chain:
    """A value that depends on the rows, as the layers that compute it."""

    layers: tuple[Layer, ...] = ()

    def then(self, layer: Layer) -> "_Chain":
        return _Chain((*self.layers, layer))

    def affine(self, scale: np.ndarray, shift: np.ndarray) -> "_Chain":
        """Then `x * scale + shift` per unit, as part of the last dense layer where possible."""
        if self.layers and isinstance(last := self.layers[-1], Dense):
            return _Chain(self.layers[:-1]).then(
                Dense(last.weight * scale, last.bias * scale + shift)
            )
        return self.then(Dense(np.diag(scale), shift))


def layers_of(function: Callable[[Any], Any], rows: np.ndarray) -> list[Layer]:
    """The layers that `function` applies to tables shaped like `rows`."""
    outputs = _evaluate(jax.make_jaxpr(function)(rows), [_Chain()])
    if len(outputs) != 1 or not isinstance(outputs[0], _Chain):
        raise ValueError("The module must return one array, which depends on its input.")
    return list(outputs[0].layers)


def _evaluate(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    """Compute what is constant, and turn the rest into chains."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        operands, primitive = [read(variable) for variable in equation.invars], equation.primitive
        if primitive.name in CALLS:
            results = _evaluate(equation.params[CALLS[primitive.name]], operands)
        elif any(isinstance(operand, _Chain) for operand in operands):
            results = [_extend(equation, operands)]
        else:
            result = primitive.bind(*operands, **equation.params)
            results = result if primitive.multiple_results else [result]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _extend(equation: JaxprEqn, operands: list[Any]) -> _Chain:
    """The chain that `equation` makes of its operands, or an error that names the operation."""
    name = equation.primitive.name
    chains = [operand for operand in operands if isinstance(operand, _Chain)]
    chain, comes_first = chains[0], chains[0] is operands[0]
    output: Any = equation.outvars[0].aval
    if len(chains) > 1:
        raise _unsupported(f"{name} of two branches", chain)
    if name == "convert_element_type" and jax.dtypes.issubdtype(output.dtype, np.floating):
        return chain
    if len(operands) != 2 or output.ndim != 2:
        raise _unsupported(name, chain)

    constant = np.asarray(operands[1 if comes_first else 0], dtype=np.float64)
    if name == "dot_general" and comes_first:
        if equation.params["dimension_numbers"] == ROWS_TIMES_MATRIX:
            return chain.then(Dense(constant))
    elif name == "max" and not constant.any():
        return chain.then(ReLU())
    elif name in ("add", "sub", "mul", "div") and (comes_first or name != "div"):
        if constant.ndim and len(constant) != 1:
            raise _unsupported(f"{name} that differs from row to row", chain)
        units = np.broadcast_to(constant, (1, output.shape[1]))[0]
        ones, sign = np.ones_like(units), 1.0 if comes_first else -1.0
        if name in ("mul", "div"):
            return chain.affine(units if name == "mul" else 1 / units, np.zeros_like(units))
        return (
            chain.affine(ones, units) if name == "add" else chain.affine(sign * ones, -sign * units)
        )
    raise _unsupported(name, chain)


def _unsupported(operation: str, chain: _Chain) -> ValueError:
    place = f"after {list(chain.layers)}" if chain.layers else "on its input"
    return ValueError(
        f"The module applies '{operation}' {place}. Only a chain of dense layers and ReLUs can be "
        "read. If it has dropout or batch normalisation, put it in evaluation mode."
    )
