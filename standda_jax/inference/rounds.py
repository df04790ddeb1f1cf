"""Testing a list of flagged rows, several side by side, on one device or a mesh."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Int, Scalar

from standda_jax.inference.hypotheses import line_test
from standda_jax.inference.methods import lanes_and_slots, weigh
from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.result import Answer
from standda_jax.inference.search.line import Line
from standda_jax.inference.search.shortlist import Shortlist
from standda_jax.inference.selection import Selection, narrowed


def queue_length(rows: int, options: Options) -> int:
    """The shortest length of a queue for `answer_queue` that holds this many rows."""
    unit = lanes_and_slots()[0] * (1 if options.mesh is None else options.mesh.size)
    return -(-rows // unit) * unit


def answer_queue(
    problem: Problem,
    selection: Selection,
    shortlist: Shortlist | None,
    reach: Scalar,
    queue: Int[Array, " queue"],
    options: Options,
) -> Answer:
    """Test the rows in `queue`, which ends in entries of -1. Those cost nothing.

    Each line ends about `reach` past its statistic.
    """
    if options.mesh is None:
        return _answer_on_device(problem, selection, shortlist, reach, queue, options)

    axes = options.mesh.axis_names

    def answer_share(queue: Array, shared: Any) -> Answer:
        # Dealt out in turns, so that each device's share also ends in its idle entries.
        share = queue.reshape(-1, jax.lax.axis_size(axes))[:, jax.lax.axis_index(axes)]
        answers = _answer_on_device(*shared, queue=share, options=options)  # type: ignore[misc]
        return jax.tree.map(lambda x: _joined(jax.lax.all_gather(x, axes, axis=1)), answers)

    whole = PartitionSpec()
    sharded = jax.shard_map(
        answer_share, mesh=options.mesh, in_specs=whole, out_specs=whole, check_vma=False
    )
    return sharded(queue, (problem, selection, shortlist, reach))


def _joined(parts: Array) -> Array:
    return parts.reshape(-1, *parts.shape[2:])


def _answer_on_device(
    problem: Problem,
    selection: Selection,
    shortlist: Shortlist | None,
    reach: Scalar,
    queue: Array,
    options: Options,
) -> Answer:
    kept, holds_to = line_test(options.test).anchor(problem, selection), jnp.array(jnp.inf)
    if shortlist is not None:
        kept, holds_to = narrowed(problem, selection, shortlist.rows), shortlist.reach

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def test_round(rows: Int[Array, " lanes"]) -> Answer:
        lines = jax.vmap(partial(make_line, problem, selection, reach, options))(rows.clip(0))
        if shortlist is not None:
            lines = jax.vmap(shortlist.narrowed_line)(lines)
        return weigh(*kept, lines, rows >= 0, holds_to, options)

    rounds = queue.reshape(-1, lanes_and_slots()[0])
    if len(rounds) == 1:
        return test_round(queue)

    def add_round(index: Int[Array, ""], answers: Answer) -> Answer:
        return jax.tree.map(lambda x, new: x.at[index].set(new), answers, test_round(rounds[index]))

    # The number of flagged rows is only a trip count, so it never causes a new compilation.
    shapes = jax.eval_shape(test_round, rounds[0])
    blank = jax.tree.map(lambda x: jnp.zeros((len(rounds), *x.shape), x.dtype), shapes)
    return jax.tree.map(_joined, jax.lax.fori_loop(0, (rounds[:, 0] >= 0).sum(), add_round, blank))


def make_line(
    problem: Problem, selection: Selection, reach: Scalar, options: Options, row: Int[Array, ""]
) -> Line:
    """The test's line for one flagged row."""
    test = line_test(options.test)
    line = test.line(problem, selection, row)
    line = line._replace(upper=test.region_end(line, reach))
    if problem.row_cov is None:
        return line
    (flagged,) = jnp.nonzero(selection.flagged, size=options.max_movers, fill_value=-1)
    return line._replace(movers=jnp.where(flagged < 0, row, flagged))
