"""Constant stand-ins for scores whose surveyed bounds already settle their part in the selection.

Along the surveyed stretch, the highest unflagged score stays between a floor and a ceiling.
A row below the floor, or a flagged row above the ceiling, gives the same verdict wherever
exactly it is. The search takes a constant for it, and no pass through the network.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from standda_jax.inference.queue import Bounds
from standda_jax.inference.selection import Selection
from standda_jax.inference.standing import Scores
from standda_jax.inference.survey import Survey

# Far above ties and rounding. A row that is closer to a bound than this is traced exactly.
MARGIN = 1e-6


class StandIns(NamedTuple):
    """Constant scores, each with an `end` of -inf where it may not be used."""

    rows: Scores  # for every target row, from the line's lower end on
    cells: Scores  # for the tested row, from anywhere in each cell on
    cell_ends: Float[Array, " cells"]

    def for_tested_row(self, t: Scalar) -> Scores:
        """The stand-in that starts at t. Past the survey it is the last one, which has ended."""
        return self.cells.take((self.cell_ends[:-1] <= t).sum())


def find_stand_ins(survey: Survey, selection: Selection, degree: int) -> StandIns:
    """The stand-ins that `survey` justifies, as polynomials of this degree."""
    floor, ceiling = (
        bound.max(where=selection.unflagged, initial=0.0).clip(min=selection.source_below)
        for bound in survey.rows
    )

    def sides(bounds: Bounds) -> tuple[Array, Array]:
        return bounds.lowest > ceiling * (1 + MARGIN), bounds.highest < floor * (1 - MARGIN)

    above, below = sides(survey.rows)
    value = jnp.where(above, survey.rows.lowest, jnp.where(below, survey.rows.highest, 0.0))
    rows = Scores.constant(value, jnp.where(above | below, survey.edges[-1], -jnp.inf), degree)

    # Neighbouring cells on the same side share one stand-in, so the search crosses them at once.
    above, below = sides(survey.cells)
    value = jnp.where(above, survey.cells.lowest.min(where=above, initial=jnp.inf), 0.0)
    side = above.astype(int) - below
    ends_run = jnp.append(side[:-1] != side[1:], True)
    run_end = jax.lax.cummin(jnp.where(ends_run, survey.edges[1:], jnp.inf), reverse=True)
    cells = Scores.constant(value, jnp.where(above | below, run_end, -jnp.inf), degree)
    return StandIns(rows, cells, survey.edges[1:])
