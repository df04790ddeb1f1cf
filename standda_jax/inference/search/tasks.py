"""Bounding scores on many intervals, with a queue that keeps the matrix products full."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from standda_jax.kernels.si_relu import Backend
from standda_jax.network.chords import bound_stretch, split_last_layers
from standda_jax.network.forward import just_past
from standda_jax.network.head import Heads, cross_knots, next_knots, split_head, start_heads
from standda_jax.network.model import Model, width_after

MAX_STRETCHES = 10_000  # an interval with more is left to the search


class Bounds(NamedTuple):
    """Lower and upper bounds of a score on some intervals; infinite where unknown."""

    lowest: Float[Array, "..."]
    highest: Float[Array, "..."]


class Tasks(NamedTuple):
    """Intervals on which to bound the scores of moving rows."""

    rows: Float[Array, "tasks 2 d"]  # the value at z = 0, and the slope
    start: Float[Array, " tasks"]
    stop: Float[Array, " tasks"]


class TaskBuffer(NamedTuple):
    """The tasks under way, followed by those that are ready to be taken."""

    number: Int[Array, " buffer"]
    z: Float[Array, " buffer"]  # how far each has come
    stop: Float[Array, " buffer"]
    stretches: Int[Array, " buffer"]  # and how many that took
    heads: Heads


class Progress(NamedTuple):
    buffer: TaskBuffer
    place: Int[Array, " slots"]  # of each slot's task in the buffer
    lines: Float[Array, "slots 2 outputs"]  # of their heads. Updating the buffer's would be slow.
    busy: Bool[Array, " slots"]
    taken: Int[Array, ""]  # the number of tasks that slots have taken
    buffered: Int[Array, ""]  # and that have been put in the buffer
    bounds: Bounds  # of every task, so far


def bound_intervals(
    model: Model,
    tasks_of: Callable[[Int[Array, " tasks"]], Tasks],
    count: Int[Array, ""],
    max_tasks: int,
    slots: int,
    backend: Backend,
) -> Bounds:
    """Bound the tasks numbered below `count`, `slots` at a time. Later ones get no bounds.

    `max_tasks` is the largest possible `count`, and the length of the result.
    """
    head, rest = split_head(model)
    columns = jax.eval_shape(tasks_of, jnp.arange(1)).rows.shape[-1]
    body, last = split_last_layers(rest, width_after(model.extractor, columns, "extractor"))
    fresh = 2 * slots

    def new_tasks(first: Int[Array, ""]) -> TaskBuffer:
        number = first + jnp.arange(fresh)
        rows, start, stop = tasks_of(number)
        heads = start_heads(head, rows, just_past(start))
        return TaskBuffer(number, start, stop, jnp.zeros_like(number), heads)

    def refill(state: Progress) -> Progress:
        buffer = jax.tree.map(
            lambda old, new: jnp.concatenate([old[state.place], new]),
            state.buffer,
            new_tasks(state.buffered),
        )
        state = state._replace(
            buffer=buffer, place=jnp.arange(slots), buffered=state.buffered + fresh
        )
        return jax.lax.while_loop(needs_no_refill, step, state)

    def has_work(state: Progress) -> Bool[Array, ""]:
        return (state.taken < count) | state.busy.any()

    def needs_no_refill(state: Progress) -> Bool[Array, ""]:
        return has_work(state) & ((state.taken < state.buffered) | (state.buffered >= count))

    def step(state: Progress) -> Progress:
        buffer = state.buffer
        offered = state.taken + jnp.cumsum(~state.busy) - 1
        takes = ~state.busy & (offered < jnp.minimum(state.buffered, count))
        place = jnp.where(takes, len(buffer.z) + offered - state.buffered, state.place)
        busy = state.busy | takes
        lines = jnp.where(takes[:, None, None], buffer.heads.lines[place], state.lines)

        unit, knot = next_knots(buffer.heads, place)
        end, lowest, highest = jax.vmap(partial(bound_stretch, body, last, backend=backend))(
            lines, buffer.z[place], jnp.minimum(knot, buffer.stop[place])
        )
        gives_up = ~jnp.isfinite(highest - lowest) | (buffer.stretches[place] >= MAX_STRETCHES)
        number = jnp.where(busy, buffer.number[place], max_tasks)
        bounds = Bounds(
            state.bounds.lowest.at[number].min(jnp.where(gives_up, -jnp.inf, lowest), mode="drop"),
            state.bounds.highest.at[number].max(jnp.where(gives_up, jnp.inf, highest), mode="drop"),
        )
        busy &= ~gives_up & (end < buffer.stop[place])
        heads, change = cross_knots(head, buffer.heads, place, unit, busy & (end >= knot))
        buffer = buffer._replace(
            z=buffer.z.at[place].set(end),
            stretches=buffer.stretches.at[place].add(1),
            heads=heads,
        )
        taken = state.taken + takes.sum()
        return Progress(buffer, place, lines + change, busy, taken, state.buffered, bounds)

    none = jnp.array(0)
    empty = jax.tree.map(
        lambda part: jnp.zeros((slots + fresh, *part.shape[1:]), part.dtype),
        jax.eval_shape(new_tasks, none),
    )
    nothing = jnp.full(max_tasks, jnp.inf, dtype=jnp.float64)
    idle = jnp.zeros(slots, dtype=bool)
    start = Progress(
        empty,
        jnp.arange(slots),
        empty.heads.lines[:slots],
        idle,
        none,
        none,
        Bounds(nothing, -nothing),
    )
    return jax.lax.while_loop(has_work, refill, start).bounds
