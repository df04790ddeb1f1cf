"""Certain bounds on every row's score along a line, which spare the search most of its steps.

The search is sequential, and a pass for one row is bound by reading the weights. Bounds
on a score over an interval need no order, so here many pieces share each pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from standda_jax.inference.line import Line
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.forward import just_past, residual_piece
from standda_jax.network.model import Model

SLOTS = 16  # rows per pass; a CPU's matrix products gain little from more
CELLS = 48  # the tested row moves fastest, so its interval is bounded in this many parts
# For a far outlier the search skips most of the line, and a longer survey would be wasted.
MAX_SPAN = 20.0
MAX_PIECES = 1_000  # an interval with more is left to the search
HORIZONS = np.geomspace(1e-6, MAX_SPAN, 512)


class Bounds(NamedTuple):
    """Lower and upper bounds of a score on some intervals; infinite where unknown."""

    lowest: Float[Array, "..."]
    highest: Float[Array, "..."]


class Survey(NamedTuple):
    """What is known of one line between `edges[0]`, its lower end, and `edges[-1]`."""

    edges: Float[Array, " cells+1"]
    cells: Bounds  # of the tested row, between neighbouring edges
    rows: Bounds  # of each other target row, on the whole stretch


class _Tasks(NamedTuple):
    """Intervals to bound: row `row` as it moves along line `line`, from `start` to `stop`."""

    line: Int[Array, " tasks"]
    row: Int[Array, " tasks"]
    start: Float[Array, " tasks"]
    stop: Float[Array, " tasks"]


class _Progress(NamedTuple):
    """The state of the queue."""

    task: Int[Array, " slots"]  # each slot's task; past the last one if it is idle
    t: Float[Array, " slots"]  # how far that task has come
    pieces: Int[Array, " slots"]  # and how many pieces that took
    handed_out: Int[Array, ""]  # the number of tasks that slots have taken
    bounds: Bounds  # of every task, so far


def survey(
    model: Model,
    target: Float[Array, "n_t d"],
    n_target: Int[Array, ""],
    lines: Line,
    count: Int[Array, ""],
    rtol: Scalar,
    backend: Backend,
) -> Survey:
    """Survey the first `count` of a stack of lines. Rows past `n_target` are padding."""
    edges = jax.vmap(_cell_edges, (0, None))(lines, rtol)
    lanes, room = lines.pace.shape
    # Each line has a task per cell, then one per row. Padding gets none.
    per_line = CELLS + n_target
    line, place = jnp.divmod(jnp.arange(lanes * (CELLS + room)), per_line)
    is_cell = place < CELLS
    row = jnp.where(is_cell, lines.row[line], place - CELLS)
    last = jnp.where(is_cell, place + 1, jnp.where(row == lines.row[line], 0, CELLS))
    tasks = _Tasks(line, row, edges[line, jnp.where(is_cell, place, 0)], edges[line, last])
    bounds = _work_off(model, target, lines, tasks, count * per_line, backend)

    task = per_line * jnp.arange(lanes)[:, None] + jnp.arange(CELLS + room)
    lowest, highest = bounds.lowest[task], bounds.highest[task]
    unknown = (jnp.arange(room) == lines.row[:, None]) | (jnp.arange(room) >= n_target)
    return Survey(
        edges,
        cells=Bounds(lowest[:, :CELLS], highest[:, :CELLS]),
        rows=Bounds(
            jnp.where(unknown, -jnp.inf, lowest[:, CELLS:]),
            jnp.where(unknown, jnp.inf, highest[:, CELLS:]),
        ),
    )


def _cell_edges(line: Line, rtol: Scalar) -> Float[Array, " cells+1"]:
    """Equal cells up to a little past where the search stops if the region has no upper end."""
    log_tail = line.log_tail(jnp.append(0.0, HORIZONS))
    negligible = log_tail[1:] < jnp.log(rtol) + log_tail[0] - 1
    horizon = jnp.minimum(jnp.where(negligible, HORIZONS, MAX_SPAN).min(), line.upper)
    span = jnp.minimum(horizon - line.lower, MAX_SPAN)
    edges = line.lower + span * np.linspace(0, 1, CELLS + 1)
    # Rounding must not leave a sliver before the line's end, for which every row needs a pass.
    return edges.at[-1].set(jnp.where(span < MAX_SPAN, horizon, edges[-1]))


def _work_off(
    model: Model,
    target: Float[Array, "n_t d"],
    lines: Line,
    tasks: _Tasks,
    count: Int[Array, ""],
    backend: Backend,
) -> Bounds:
    """Follow the first `count` tasks piece by piece. A slot that is done takes the next task.

    The bounds of the other tasks mean nothing.
    """

    def advance(task: Int[Array, ""], t: Scalar) -> tuple[Scalar, Float[Array, " 3"]]:
        line, row, _, stop = (part[task] for part in tasks)
        moving_row = jnp.stack([target[row], lines.pace[line, row] * lines.direction[line]])
        piece = residual_piece(model, moving_row, just_past(t), backend)
        end = jnp.minimum(piece.upper, stop)
        here, there = (piece.lines[0] + point * piece.lines[1] for point in (t, end))
        # On a piece of the residual the score is convex: below its ends, above its tangent.
        return end, jnp.stack([jnp.abs(here), jnp.abs(there), jnp.sign(here) * there]).sum(axis=1)

    def step(state: _Progress) -> _Progress:
        end, scores = jax.vmap(advance)(state.task, state.t)
        gives_up = ~jnp.isfinite(scores).all(axis=1) | (state.pieces >= MAX_PIECES)
        lowest = jnp.where(gives_up, -jnp.inf, scores.min(axis=1))
        highest = jnp.where(gives_up, jnp.inf, scores.max(axis=1))
        done = gives_up | (end >= tasks.stop[state.task])
        task = jnp.where(done, state.handed_out + jnp.cumsum(done) - 1, state.task)
        return _Progress(
            task=task,
            t=jnp.where(done, tasks.start[task], end),
            pieces=jnp.where(done, 0, state.pieces + 1),
            handed_out=state.handed_out + done.sum(),
            bounds=Bounds(
                state.bounds.lowest.at[state.task].min(lowest, mode="drop"),
                state.bounds.highest.at[state.task].max(highest, mode="drop"),
            ),
        )

    slots = jnp.arange(SLOTS)
    nothing = jnp.full_like(tasks.start, jnp.inf)
    start = _Progress(
        slots,
        tasks.start[slots],
        jnp.zeros_like(slots),
        jnp.array(SLOTS),
        Bounds(nothing, -nothing),
    )
    return jax.lax.while_loop(lambda state: (state.task < count).any(), step, start).bounds
