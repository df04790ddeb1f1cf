"""Certain bounds on every row's score along a line, which spare the walk most of its steps.

The walk is sequential, and a pass for one row is bound by reading the weights. Bounds
on a score over an interval need no order, so here many pieces share each pass.

On the bounded stretch, the highest unflagged score stays between a floor and a ceiling. A row
below the floor, or above the ceiling, is settled: it gives the same verdict wherever exactly it
is. The walk takes a constant for it, and no pass through the network.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, Scalar

from standda_jax.inference.problem import Problem
from standda_jax.inference.search.line import Line
from standda_jax.inference.search.order import Scores
from standda_jax.inference.search.queue import Bounds, Tasks, work_off
from standda_jax.inference.selection import Selection
from standda_jax.kernels.si_relu import Backend

CELLS = 48  # the tested row moves fastest, so its interval is bounded in this many parts
# For a far outlier the search skips most of the line, and longer bounds would be wasted.
MAX_SPAN = 20.0
HORIZONS = np.geomspace(1e-6, MAX_SPAN, 512)
# Far above ties and rounding. A row that is closer to a bound than this is traced exactly.
MARGIN = 1e-6


class LineBounds(NamedTuple):
    """What is known of one line between `edges[0]`, its lower end, and `edges[-1]`."""

    edges: Float[Array, " cells+1"]
    cells: Bounds  # of the tested row, between neighbouring edges
    rows: Bounds  # of each other target row, on the whole stretch


def bound_lines(
    problem: Problem,
    selection: Selection,
    lines: Line,
    count: Int[Array, ""],
    slots: int,
    backend: Backend,
) -> LineBounds:
    """Bound the first `count` of a stack of lines. The others' bounds mean nothing."""
    edges, (lanes, room) = lines.edges, lines.pace.shape
    size = jnp.where(selection.unflagged, jnp.arange(room) + 1, 0).max()  # later rows get no bounds
    # Each line has a task per row, then one per cell: short ones last, so that all end together.
    per_line = size + CELLS

    def tasks_of(number: Int[Array, " tasks"]) -> Tasks:
        line, place = jnp.divmod(number, per_line)
        cell = place - size
        row = jnp.where(cell < 0, place, lines.row[line])
        last = jnp.where(cell < 0, jnp.where(row == lines.row[line], 0, CELLS), cell + 1)
        slope = lines.pace[line, row][:, None] * lines.direction[line]
        rows = jnp.stack([problem.target[row], slope], axis=1)
        return Tasks(rows, edges[line, cell.clip(min=0)], edges[line, last])

    bounds = work_off(
        problem.model, tasks_of, count * per_line, lanes * (room + CELLS), slots, backend
    )
    first = per_line * jnp.arange(lanes)[:, None]
    rows, cells = first + jnp.arange(room), first + size + jnp.arange(CELLS)
    unknown = (jnp.arange(room) == lines.row[:, None]) | (jnp.arange(room) >= size)
    return LineBounds(
        edges,
        cells=Bounds(bounds.lowest[cells], bounds.highest[cells]),
        rows=Bounds(
            jnp.where(unknown, -jnp.inf, bounds.lowest[rows]),
            jnp.where(unknown, jnp.inf, bounds.highest[rows]),
        ),
    )


def even_cells(
    tails: Partial, lower: Scalar, upper: Scalar, rtol: Scalar
) -> Float[Array, " cells+1"]:
    """Equal cells up to a little past where the search stops if the region has no upper end."""
    log_tail = tails(jnp.append(0.0, HORIZONS)).above
    negligible = log_tail[1:] < jnp.log(rtol) + log_tail[0] - 1
    horizon = jnp.minimum(jnp.where(negligible, HORIZONS, MAX_SPAN).min(), upper)
    span = jnp.minimum(horizon - lower, MAX_SPAN)
    edges = lower + span * np.linspace(0, 1, CELLS + 1)
    # Rounding must not leave a sliver before the line's end, for which every row needs a pass.
    return edges.at[-1].set(jnp.where(span < MAX_SPAN, horizon, edges[-1]))


class Settled(NamedTuple):
    """Constant scores, each with an `end` of -inf where it may not be used."""

    rows: Scores  # for every target row, from the line's lower end on
    cells: Scores  # for the tested row, from anywhere in each cell on
    cell_ends: Float[Array, " cells"]

    def for_tested_row(self, t: Scalar) -> Scores:
        """The constant that starts at t. Past the bounds it is the last one, which has ended."""
        return self.cells.take((self.cell_ends[:-1] <= t).sum())


def settle(known: LineBounds, selection: Selection, degree: int) -> Settled:
    """The constants that the bounds justify, as polynomials of this degree."""
    floor, ceiling = (
        bound.max(where=selection.unflagged, initial=0.0).clip(min=selection.source_below)
        for bound in known.rows
    )

    def sides(bounds: Bounds) -> tuple[Array, Array]:
        return bounds.lowest > ceiling * (1 + MARGIN), bounds.highest < floor * (1 - MARGIN)

    above, below = sides(known.rows)
    value = jnp.where(above, known.rows.lowest, jnp.where(below, known.rows.highest, 0.0))
    rows = Scores.constant(value, jnp.where(above | below, known.edges[-1], -jnp.inf), degree)

    # Neighbouring cells on the same side share one constant, so the walk crosses them at once.
    above, below = sides(known.cells)
    value = jnp.where(above, known.cells.lowest.min(where=above, initial=jnp.inf), 0.0)
    side = above.astype(int) - below
    ends_run = jnp.append(side[:-1] != side[1:], True)
    run_end = jax.lax.cummin(jnp.where(ends_run, known.edges[1:], jnp.inf), reverse=True)
    cells = Scores.constant(value, jnp.where(above | below, run_end, -jnp.inf), degree)
    return Settled(rows, cells, known.edges[1:])
