"""Bounding scores on many intervals, with a queue that keeps the matrix products full."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from standda_jax.kernels.si_relu import Backend
from standda_jax.network.forward import just_past
from standda_jax.network.head import Heads, cross_knots, next_knots, split_head, start_heads
from standda_jax.network.model import Model, width_after
from standda_jax.network.tail import bound_stretch, split_tail

MAX_STRETCHES = 10_000  # an interval with more is left to the search


class Bounds(NamedTuple):
    """Lower and upper bounds of a score on some intervals; infinite where unknown."""

    lowest: Float[Array, "..."]
    highest: Float[Array, "..."]


class Tasks(NamedTuple):
    """Intervals on which to bound the scores of moving rows."""

    rows: Float[Array, "tasks 2 d"]  # the value at t = 0, and the slope
    start: Float[Array, " tasks"]
    stop: Float[Array, " tasks"]


class _Shelf(NamedTuple):
    """The tasks under way, followed by those that are ready to be taken."""

    number: Int[Array, " shelf"]
    t: Float[Array, " shelf"]  # how far each has come
    stop: Float[Array, " shelf"]
    stretches: Int[Array, " shelf"]  # and how many that took
    heads: Heads


class _Queue(NamedTuple):
    shelf: _Shelf
    place: Int[Array, " slots"]  # of each slot's task on the shelf
    busy: Bool[Array, " slots"]
    taken: Int[Array, ""]  # the number of tasks that slots have taken
    shelved: Int[Array, ""]  # and that have been put on the shelf
    bounds: Bounds  # of every task, so far


def work_off(
    model: Model,
    tasks_of: Callable[[Int[Array, " tasks"]], Tasks],
    count: Int[Array, ""],
    room: int,
    slots: int,
    backend: Backend,
) -> Bounds:
    """Bound the tasks numbered below `count`, `slots` at a time. Later ones get no bounds.

    `room` is the largest possible `count`, and the length of the result.
    """
    head, rest = split_head(model)
    columns = jax.eval_shape(tasks_of, jnp.arange(1)).rows.shape[-1]
    body, tail = split_tail(rest, width_after(model.extractor, columns, "extractor"))
    fresh = 2 * slots

    def shelve(first: Int[Array, ""]) -> _Shelf:
        number = first + jnp.arange(fresh)
        rows, start, stop = tasks_of(number)
        heads = start_heads(head, rows, just_past(start))
        return _Shelf(number, start, stop, jnp.zeros_like(number), heads)

    def restock(queue: _Queue) -> _Queue:
        shelf = jax.tree.map(
            lambda old, new: jnp.concatenate([old[queue.place], new]),
            queue.shelf,
            shelve(queue.shelved),
        )
        queue = queue._replace(shelf=shelf, place=jnp.arange(slots), shelved=queue.shelved + fresh)
        return jax.lax.while_loop(needs_no_stock, step, queue)

    def has_work(queue: _Queue) -> Bool[Array, ""]:
        return (queue.taken < count) | queue.busy.any()

    def needs_no_stock(queue: _Queue) -> Bool[Array, ""]:
        return has_work(queue) & ((queue.taken < queue.shelved) | (queue.shelved >= count))

    def step(queue: _Queue) -> _Queue:
        shelf = queue.shelf
        offered = queue.taken + jnp.cumsum(~queue.busy) - 1
        takes = ~queue.busy & (offered < jnp.minimum(queue.shelved, count))
        place = jnp.where(takes, len(shelf.t) + offered - queue.shelved, queue.place)
        busy = queue.busy | takes

        unit, knot = next_knots(shelf.heads, place)
        end, lowest, highest = jax.vmap(partial(bound_stretch, body, tail, backend=backend))(
            shelf.heads.lines[place], shelf.t[place], jnp.minimum(knot, shelf.stop[place])
        )
        gives_up = ~jnp.isfinite(highest - lowest) | (shelf.stretches[place] >= MAX_STRETCHES)
        number = jnp.where(busy, shelf.number[place], room)
        bounds = Bounds(
            queue.bounds.lowest.at[number].min(jnp.where(gives_up, -jnp.inf, lowest), mode="drop"),
            queue.bounds.highest.at[number].max(jnp.where(gives_up, jnp.inf, highest), mode="drop"),
        )
        busy &= ~gives_up & (end < shelf.stop[place])
        shelf = shelf._replace(
            t=shelf.t.at[place].set(end),
            stretches=shelf.stretches.at[place].add(1),
            heads=cross_knots(head, shelf.heads, place, unit, busy & (end >= knot)),
        )
        return _Queue(shelf, place, busy, queue.taken + takes.sum(), queue.shelved, bounds)

    none = jnp.array(0)
    empty = jax.tree.map(
        lambda part: jnp.zeros((slots + fresh, *part.shape[1:]), part.dtype),
        jax.eval_shape(shelve, none),
    )
    nothing = jnp.full(room, jnp.inf, dtype=jnp.float64)
    idle = jnp.zeros(slots, dtype=bool)
    start = _Queue(empty, jnp.arange(slots), idle, none, none, Bounds(nothing, -nothing))
    return jax.lax.while_loop(has_work, restock, start).bounds
