"""The second stage of `infer`: test a list of flagged rows, several side by side."""

import math
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Int, Scalar

from standda_jax.inference.flagging import Flags, Problem
from standda_jax.inference.l1 import l1_line
from standda_jax.inference.line import Batch, Line
from standda_jax.inference.result import Status, first_that_applies
from standda_jax.inference.search import Walk, has_tail_left, search
from standda_jax.inference.stand_ins import find_stand_ins
from standda_jax.inference.survey import Survey, survey
from standda_jax.inference.tails import log_share
from standda_jax.kernels.si_relu import Backend

Alternative = Literal["greater", "two-sided"]

# Never reaches a user: the row is tested again, with a longer reach.
OUT_OF_REACH = -1


class Plan(NamedTuple):
    """The choices that are fixed at compile time."""

    alternative: Alternative
    backend: Backend
    lanes: int  # flagged rows searched side by side
    slots: int  # rows in each pass of the survey
    max_movers: int  # an upper bound on the flagged target rows; only used with row_cov
    mesh: Mesh | None


class Shortlist(NamedTuple):
    """The target rows that can matter for |t| <= `reach`: contenders, flagged rows, padding."""

    rows: Int[Array, " kept"]  # padding is past the target's end
    contenders: Int[Array, ""]
    reach: Scalar


class Answer(NamedTuple):
    """The outcome of one row's test, or of several."""

    statistic: Array
    log_p: Array
    log_naive_p: Array
    status: Array


def queue_length(rows: int, plan: Plan) -> int:
    """The shortest length of a queue for `answer_queue` that holds this many rows."""
    unit = plan.lanes * (1 if plan.mesh is None else plan.mesh.size)
    return -(-rows // unit) * unit


@partial(jax.jit, static_argnames="plan")
def answer_queue(
    problem: Problem,
    flags: Flags,
    shortlist: Shortlist | None,
    queue: Int[Array, " queue"],
    plan: Plan,
) -> Answer:
    """Test the rows in `queue`, which ends in entries of -1. Those cost nothing.

    With a shortlist, an entry is a place in that list.
    """
    if plan.mesh is None:
        return _answer_on_device(queue, plan, problem, flags, shortlist)

    axes = plan.mesh.axis_names

    def answer_share(queue: Array, *shared: Any) -> Answer:
        # Dealt out in turns, so that each device's share also ends in its idle entries.
        share = queue.reshape(-1, jax.lax.axis_size(axes))[:, jax.lax.axis_index(axes)]
        answers = _answer_on_device(share, plan, *shared)
        return jax.tree.map(lambda part: jax.lax.all_gather(part, axes, axis=1).ravel(), answers)

    whole = PartitionSpec()
    sharded = jax.shard_map(
        answer_share, mesh=plan.mesh, in_specs=whole, out_specs=whole, check_vma=False
    )
    return sharded(queue, problem, flags, shortlist)


def _answer_on_device(
    queue: Array, plan: Plan, problem: Problem, flags: Flags, shortlist: Shortlist | None
) -> Answer:
    batch = _batch(problem, flags, shortlist)
    reach = jnp.inf if shortlist is None else shortlist.reach
    if problem.row_cov is not None:
        (flagged_rows,) = jnp.nonzero(batch.selection.flagged, size=plan.max_movers, fill_value=-1)

    def line_of(place: Int[Array, ""]) -> Line:
        row = place if shortlist is None else shortlist.rows[place]
        line = l1_line(row, problem.target, flags.selection.unflagged, problem.cov, problem.row_cov)
        return (
            line if shortlist is None else line._replace(row=place, pace=line.pace[shortlist.rows])
        )

    def test_row(line: Line, bounds: Survey, is_row: Bool[Array, ""]) -> Answer:
        # Among independent rows the tested one is the only flagged row that moves.
        movers = line.row[None]
        if problem.row_cov is not None:
            movers = jnp.where(flagged_rows < 0, line.row, flagged_rows)
        starts_within = line.lower >= -reach
        walk = search(
            batch,
            line._replace(upper=jnp.minimum(line.upper, reach)),
            find_stand_ins(bounds, batch.selection),
            movers,
            is_row & line.defined & starts_within,
            plan.backend,
        )
        cut_short = (walk.t < line.upper) & has_tail_left(walk, batch.rtol)
        log_p = _log_p_value(walk, plan.alternative)
        status = first_that_applies(
            (~line.defined, Status.NO_DIFFERENCE),
            (walk.status != Status.OK, walk.status),
            (jnp.isfinite(reach) & (cut_short | ~starts_within), OUT_OF_REACH),
            (~jnp.isfinite(log_p), Status.UNSTABLE),
        )
        return Answer(line.statistic, log_p, line.log_naive_p, status)

    def test_round(index: Int[Array, ""], answers: Answer) -> Answer:
        is_row = rounds[index] >= 0
        lines = jax.vmap(line_of)(rounds[index].clip(min=0))
        bounds = survey(batch, lines, is_row.sum(), plan.slots, plan.backend)
        new = jax.vmap(test_row)(lines, bounds, is_row)
        return jax.tree.map(lambda old, part: old.at[index].set(part), answers, new)

    # The number of flagged rows is only a trip count, so it never causes a new compilation.
    rounds = queue.reshape(-1, plan.lanes)
    blank = jnp.full(rounds.shape, jnp.nan, dtype=jnp.float64)
    start = Answer(blank, blank, blank, jnp.zeros(rounds.shape, dtype=jnp.int32))
    answers = jax.lax.fori_loop(0, (rounds[:, 0] >= 0).sum(), test_round, start)
    return jax.tree.map(jnp.ravel, answers)


def _batch(problem: Problem, flags: Flags, shortlist: Shortlist | None) -> Batch:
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


def _log_p_value(walk: Walk, alternative: Alternative) -> Scalar:
    upper = log_share(walk.log_above, walk.log_below)
    if alternative == "greater":
        return upper
    lower = log_share(walk.log_below, walk.log_above)
    return jnp.minimum(math.log(2) + jnp.minimum(upper, lower), 0.0)
