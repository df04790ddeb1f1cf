"""The second stage of `infer`: test a list of flagged rows, several side by side."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Int

from standda_jax.inference.flagging import Flags, Problem
from standda_jax.inference.methods import weigh
from standda_jax.inference.plan import Plan
from standda_jax.inference.result import Answer, Status, first_that_applies
from standda_jax.inference.setting import Shortlist, make_batch, make_line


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
    batch = make_batch(problem, flags, shortlist)
    reach = jnp.array(jnp.inf) if shortlist is None else shortlist.reach

    def test_round(index: Int[Array, ""], answers: Answer) -> Answer:
        lines = jax.vmap(partial(make_line, problem, flags, shortlist, plan))(rounds[index].clip(0))
        log_p, status = weigh(batch, lines, rounds[index] >= 0, problem.sizes.sum(), reach, plan)
        status = first_that_applies(
            (~lines.defined, Status.NO_DIFFERENCE),
            (status != Status.OK, status),
            (~jnp.isfinite(log_p), Status.UNSTABLE),
        )
        new = Answer(lines.statistic, log_p, lines.log_naive_p, status)
        return jax.tree.map(lambda old, part: old.at[index].set(part), answers, new)

    # The number of flagged rows is only a trip count, so it never causes a new compilation.
    rounds = queue.reshape(-1, plan.lanes)
    blank = jnp.full(rounds.shape, jnp.nan, dtype=jnp.float64)
    start = Answer(blank, blank, blank, jnp.zeros(rounds.shape, dtype=jnp.int32))
    answers = jax.lax.fori_loop(0, (rounds[:, 0] >= 0).sum(), test_round, start)
    return jax.tree.map(jnp.ravel, answers)
