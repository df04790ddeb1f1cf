"""What one search is handed: the target rows that matter, and the tested row's line."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, Scalar

from standda_jax.inference.chi import chi_line
from standda_jax.inference.contrast import contrast_of
from standda_jax.inference.flagging import Flags, Problem
from standda_jax.inference.l1 import l1_line
from standda_jax.inference.line import Batch, Line
from standda_jax.inference.plan import Plan


class Shortlist(NamedTuple):
    """The target rows that can matter for |t| <= `reach`: contenders, flagged rows, padding."""

    rows: Int[Array, " kept"]  # padding is past the target's end
    contenders: Int[Array, ""]
    reach: Scalar


def make_batch(problem: Problem, flags: Flags, shortlist: Shortlist | None) -> Batch:
    """The rows of the shortlist, or else all."""
    selection = flags.selection
    batch = Batch(
        problem.model, problem.target, problem.sizes[1], flags.score, selection, problem.rtol
    )
    if shortlist is None:
        return batch
    rows = shortlist.rows
    flagged, unflagged = (
        mask.at[rows].get(mode="fill", fill_value=False)
        for mask in (selection.flagged, selection.unflagged)
    )
    return batch._replace(
        target=batch.target[rows],
        size=shortlist.contenders,
        score=batch.score[rows],
        selection=selection._replace(flagged=flagged, unflagged=unflagged),
    )


def make_line(
    problem: Problem, flags: Flags, shortlist: Shortlist | None, plan: Plan, place: Int[Array, ""]
) -> Line:
    """The line for the row at `place` in the batch."""
    row = place if shortlist is None else shortlist.rows[place]
    contrast = contrast_of(row, problem.target, flags.selection.unflagged, problem.row_cov)
    assert problem.cov is not None
    if plan.test == "chi":
        line = chi_line(contrast, problem.cov, problem.cov_dof)
    else:
        line = l1_line(contrast, problem.cov)
    if shortlist is not None:
        return line._replace(row=place, movers=place[None], pace=line.pace[shortlist.rows])
    if problem.row_cov is not None:
        (flagged,) = jnp.nonzero(flags.selection.flagged, size=plan.max_movers, fill_value=-1)
        return line._replace(movers=jnp.where(flagged < 0, row, flagged))
    return line
