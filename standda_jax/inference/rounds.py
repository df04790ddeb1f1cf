"""Testing a list of flagged rows, several side by side."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Int

from standda_jax.inference.hypotheses import line_test
from standda_jax.inference.methods import lanes_and_slots, weigh
from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.result import Answer, Status, first_that_applies
from standda_jax.inference.search.line import Line
from standda_jax.inference.search.shortlist import Shortlist
from standda_jax.inference.selection import Selection, narrowed


def queue_length(rows: int, options: Options) -> int:
    """The shortest length of a queue for `answer_queue` that holds this many rows."""
    unit = lanes_and_slots()[0] * (1 if options.mesh is None else options.mesh.size)
    return -(-rows // unit) * unit


@partial(jax.jit, static_argnames="options")
def answer_queue(
    problem: Problem,
    selection: Selection,
    shortlist: Shortlist | None,
    queue: Int[Array, " queue"],
    options: Options,
) -> Answer:
    """Test the rows in `queue`, which ends in entries of -1. Those cost nothing."""
    if options.mesh is None:
        return _answer_on_device(queue, options, problem, selection, shortlist)

    axes = options.mesh.axis_names

    def answer_share(queue: Array, *shared: Any) -> Answer:
        # Dealt out in turns, so that each device's share also ends in its idle entries.
        share = queue.reshape(-1, jax.lax.axis_size(axes))[:, jax.lax.axis_index(axes)]
        answers = _answer_on_device(share, options, *shared)
        return jax.tree.map(lambda part: jax.lax.all_gather(part, axes, axis=1).ravel(), answers)

    whole = PartitionSpec()
    sharded = jax.shard_map(
        answer_share, mesh=options.mesh, in_specs=whole, out_specs=whole, check_vma=False
    )
    return sharded(queue, problem, selection, shortlist)


def _answer_on_device(
    queue: Array,
    options: Options,
    problem: Problem,
    selection: Selection,
    shortlist: Shortlist | None,
) -> Answer:
    kept = line_test(options.test).anchor(problem, selection)
    if shortlist is not None:
        kept = narrowed(problem, selection, shortlist.rows)
    reach = jnp.array(jnp.inf) if shortlist is None else shortlist.reach

    def test_round(index: Int[Array, ""], answers: Answer) -> Answer:
        lines = jax.vmap(partial(make_line, problem, selection, options))(rounds[index].clip(0))
        if shortlist is not None:
            lines = jax.vmap(shortlist.narrowed_line)(lines)
        log_p, status = weigh(*kept, lines, rounds[index] >= 0, reach, options)
        status = first_that_applies(
            (~lines.defined, Status.NO_DIFFERENCE),
            (status != Status.OK, status),
            (~jnp.isfinite(log_p), Status.UNSTABLE),
        )
        new = Answer(lines.statistic, log_p, lines.log_naive_p, status)
        return jax.tree.map(lambda old, part: old.at[index].set(part), answers, new)

    # The number of flagged rows is only a trip count, so it never causes a new compilation.
    rounds = queue.reshape(-1, lanes_and_slots()[0])
    blank = jnp.full(rounds.shape, jnp.nan, dtype=jnp.float64)
    start = Answer(blank, blank, blank, jnp.zeros(rounds.shape, dtype=jnp.int32))
    answers = jax.lax.fori_loop(0, (rounds[:, 0] >= 0).sum(), test_round, start)
    return jax.tree.map(jnp.ravel, answers)


def make_line(
    problem: Problem, selection: Selection, options: Options, row: Int[Array, ""]
) -> Line:
    """The test's line for one flagged row."""
    line = line_test(options.test).line(problem, selection, row)
    if problem.row_cov is None:
        return line
    (flagged,) = jnp.nonzero(selection.flagged, size=options.max_movers, fill_value=-1)
    return line._replace(movers=jnp.where(flagged < 0, row, flagged))
