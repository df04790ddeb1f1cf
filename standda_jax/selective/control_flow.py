"""The rules for `scan`, `while_loop` and `cond`. Each stays one loop or branch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from standda_jax.basics.loops import varying, while_loop
from standda_jax.selective.moving import Refused, alike, is_moving

# Interprets a jaxpr from a piece's two ends, and returns its results and the narrowed ends.
Run = Callable[[Any, Sequence[Any], Any], tuple[list[Any], Any]]


def _checked(values: list[Any]) -> list[Any]:
    steps = (step for value in values if is_moving(value) for step in value.outer)
    if any(isinstance(step.given, jax.core.Tracer) for step in steps):
        raise Refused("a rising function leaves it scaled by a computed number. Scale it outside")
    return values


def _like(values: Sequence[Any], forms: Sequence[Any]) -> list[Any]:
    """Give each value the degree and the outer function of its form, where that is moving."""
    return [
        alike([value], len(form.terms), form.outer)[0] if is_moving(form) else value
        for value, form in zip(values, forms, strict=True)
    ]


def _with_settled_forms(carry: list[Any], step: Callable[[list[Any]], list[Any]]) -> list[Any]:
    """Raise the carry's degrees until a step no longer does. That ends, since 2 is the most."""
    while True:
        raised = _like(carry, jax.eval_shape(lambda x: _checked(step(x)), carry))
        if len({jax.tree.structure(raised), jax.tree.structure(carry)}) == 1:
            return carry
        carry = raised


def _scan(equation: JaxprEqn, operands: list[Any], ends: Any, run: Run) -> tuple[list[Any], Any]:
    params, body = equation.params, equation.params["jaxpr"]

    def count_stacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        """The names of the parameters that say so differ between versions of JAX."""
        return sum(x.aval.ndim > y.ndim for x, y in zip(outside, inside, strict=True))

    carried = len(equation.outvars) - count_stacked(equation.outvars, body.out_avals)
    first_stacked = len(operands) - count_stacked(equation.invars, body.in_avals)
    constants, stacks = operands[: first_stacked - carried], operands[first_stacked:]

    def step(state: tuple[list[Any], Any], items: list[Any]) -> tuple[Any, list[Any]]:
        results, narrowed = run(body, [*constants, *state[0], *items], state[1])
        return varying((_like(results[:carried], state[0]), narrowed)), _checked(results[carried:])

    def try_step(carry: list[Any]) -> list[Any]:
        items = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), stacks)
        return run(body, [*constants, *carry, *items], ends)[0][:carried]

    carry = _with_settled_forms(operands[first_stacked - carried : first_stacked], try_step)
    (carry, ends), stacked = jax.lax.scan(
        step, varying((carry, ends)), stacks, params["length"], params["reverse"]
    )
    return [*carry, *stacked], ends


def _while(equation: JaxprEqn, operands: list[Any], ends: Any, run: Run) -> tuple[list[Any], Any]:
    params = equation.params
    middle, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def body(carry: list[Any], ends: Any) -> tuple[list[Any], Any]:
        return run(params["body_jaxpr"], [*operands[middle:last], *carry], ends)

    def judged(carry: list[Any], ends: Any) -> tuple[Any, list[Any], Any]:
        (goes_on,), ends = run(params["cond_jaxpr"], [*operands[:middle], *carry], ends)
        if jnp.ndim(goes_on):
            raise Refused("its condition differs within a vmap. Use jax.lax.map in place of that")
        return jnp.asarray(goes_on), carry, ends

    def step(state: tuple[Any, list[Any], Any]) -> tuple[Any, list[Any], Any]:
        carry, narrowed = body(*state[1:])
        return judged(_like(carry, state[1]), narrowed)

    carry = _with_settled_forms(operands[last:], lambda x: body(x, ends)[0])
    return while_loop(lambda state: state[0], step, judged(carry, ends))[1:]


def _cond(equation: JaxprEqn, operands: list[Any], ends: Any, run: Run) -> tuple[list[Any], Any]:
    (index, *arguments), branches = operands, equation.params["branches"]
    found = [jax.eval_shape(lambda x=x: _checked(run(x, arguments, ends)[0])) for x in branches]
    forms = [
        max(each, key=lambda x: len(x.terms) if is_moving(x) else 0)
        for each in zip(*found, strict=True)
    ]

    def branch(jaxpr: Any) -> tuple[list[Any], Any]:
        results, narrowed = run(jaxpr, arguments, ends)
        return varying((_like(results, forms), narrowed))

    return jax.lax.switch(index, [partial(branch, jaxpr) for jaxpr in branches])


RULES = {"scan": _scan, "while": _while, "cond": _cond}
