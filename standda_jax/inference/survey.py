"""Certain bounds on every row's score along a line, which spare the search most of its steps.

The search is sequential, and a pass for one row is bound by reading the weights. Bounds
on a score over an interval need no order, so here many pieces share each pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from standda_jax.inference.line import Batch, Line
from standda_jax.inference.queue import Bounds, Tasks, work_off
from standda_jax.kernels.si_relu import Backend

CELLS = 48  # the tested row moves fastest, so its interval is bounded in this many parts
# For a far outlier the search skips most of the line, and a longer survey would be wasted.
MAX_SPAN = 20.0
HORIZONS = np.geomspace(1e-6, MAX_SPAN, 512)


class Survey(NamedTuple):
    """What is known of one line between `edges[0]`, its lower end, and `edges[-1]`."""

    edges: Float[Array, " cells+1"]
    cells: Bounds  # of the tested row, between neighbouring edges
    rows: Bounds  # of each other target row, on the whole stretch


def survey(
    batch: Batch, lines: Line, count: Int[Array, ""], slots: int, backend: Backend
) -> Survey:
    """Survey the first `count` of a stack of lines. The others' bounds mean nothing."""
    edges = jax.vmap(_cell_edges, (0, None))(lines, batch.rtol)
    lanes, room = lines.pace.shape
    # Each line has a task per row, then one per cell: short ones last, so that all end together.
    per_line = batch.size + CELLS

    def tasks_of(number: Int[Array, " tasks"]) -> Tasks:
        line, place = jnp.divmod(number, per_line)
        cell = place - batch.size
        row = jnp.where(cell < 0, place, lines.row[line])
        last = jnp.where(cell < 0, jnp.where(row == lines.row[line], 0, CELLS), cell + 1)
        slope = lines.pace[line, row][:, None] * lines.direction[line]
        rows = jnp.stack([batch.target[row], slope], axis=1)
        return Tasks(rows, edges[line, cell.clip(min=0)], edges[line, last])

    bounds = work_off(
        batch.model, tasks_of, count * per_line, lanes * (room + CELLS), slots, backend
    )
    first = per_line * jnp.arange(lanes)[:, None]
    rows, cells = first + jnp.arange(room), first + batch.size + jnp.arange(CELLS)
    unknown = (jnp.arange(room) == lines.row[:, None]) | (jnp.arange(room) >= batch.size)
    return Survey(
        edges,
        cells=Bounds(bounds.lowest[cells], bounds.highest[cells]),
        rows=Bounds(
            jnp.where(unknown, -jnp.inf, bounds.lowest[rows]),
            jnp.where(unknown, jnp.inf, bounds.highest[rows]),
        ),
    )


def _cell_edges(line: Line, rtol: Scalar) -> Float[Array, " cells+1"]:
    """Equal cells up to a little past where the search stops if the region has no upper end."""
    log_tail = line.tails(jnp.append(0.0, HORIZONS)).above
    negligible = log_tail[1:] < jnp.log(rtol) + log_tail[0] - 1
    horizon = jnp.minimum(jnp.where(negligible, HORIZONS, MAX_SPAN).min(), line.upper)
    span = jnp.minimum(horizon - line.lower, MAX_SPAN)
    edges = line.lower + span * np.linspace(0, 1, CELLS + 1)
    # Rounding must not leave a sliver before the line's end, for which every row needs a pass.
    return edges.at[-1].set(jnp.where(span < MAX_SPAN, horizon, edges[-1]))
