"""Sharing the flagged rows out between lanes, rounds, cores and devices."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Int

from standda_jax.basics.compiling import Program
from standda_jax.basics.loops import varying
from standda_jax.basics.threads import in_parallel, platform, thread_count
from standda_jax.inference.hypotheses import line_test
from standda_jax.inference.methods import Batch, Lanes, bounds_of, p_values
from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.result import Answer
from standda_jax.inference.search.bounds import LineBounds, joined
from standda_jax.inference.search.line_search import OUT_OF_REACH
from standda_jax.inference.search.shortlist import make_shortlist, padded_length
from standda_jax.inference.selection import Selection
from standda_jax.network.forward import largest_array
from standda_jax.network.model import Model

WIDE = 128  # From so many columns on, one row fills a CPU's products.
COPIES = 4  # of a pass's largest array, that one lane holds at once
MEMORY_SHARE, USUAL_MEMORY = 0.25, 8e9  # of a GPU, for one call; and its bytes, if it does not say
INWARD_ROUNDS = 6  # in one call from the host, since a round is over in a few milliseconds


def lanes_for(method: str, model: Model, columns: int) -> int:
    """Choose how many rows one device searches side by side.

    An idle lane costs a CPU as much as a busy one, and the line search's bounds fill its products
    anyway. On a GPU every trip of a loop waits for the host, so it takes as many rows as fit.
    """
    if platform() == "cpu":
        return 6 if method == "inward" and columns < WIDE else 1
    # XLA keeps its own copies of a pass's values and slopes, as `memory_analysis` shows.
    lane = 2 * COPIES * largest_array(model, columns) * np.dtype(np.float64).itemsize
    stats = jax.local_devices()[0].memory_stats() or {}
    room = MEMORY_SHARE * stats.get("bytes_limit", USUAL_MEMORY)
    return int(np.clip(room // lane, 1, 1024 if method == "inward" else 32))


def queue_length(rows: int, options: Options) -> int:
    """Round a number of rows up to whole rounds on all devices."""
    unit = options.lanes * (1 if options.mesh is None else options.mesh.size)
    return -(-rows // unit) * unit


def answer_queue(batch: Batch, queue: Lanes, bounds: LineBounds | None, options: Options) -> Answer:
    """Test the rows of a queue round by round, on one device or a mesh."""
    if options.mesh is not None:
        return _on_mesh(batch, queue, options)
    if len(queue.wanted) == options.lanes:
        return p_values(batch, queue, bounds, options)
    rounds = jax.tree.map(lambda x: x.reshape(-1, options.lanes, *x.shape[1:]), queue)

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def answer_round(index: Int[Array, ""]) -> Answer:
        return p_values(batch, jax.tree.map(itemgetter(index), rounds), None, options)

    def add_round(index: Int[Array, ""], answers: Answer) -> Answer:
        return jax.tree.map(lambda x, new: x.at[index].set(new), answers, answer_round(index))

    # The number of flagged rows is only a trip count, so it never causes a new compilation.
    count = rounds.wanted[:, 0].sum()
    shapes = jax.eval_shape(answer_round, count)
    blank = jax.tree.map(lambda x: jnp.zeros((len(rounds.wanted), *x.shape), x.dtype), shapes)
    answers = jax.lax.fori_loop(
        jnp.zeros_like(count),
        count,
        lambda index, answers: varying(add_round(index, answers)),
        varying(blank),
    )
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), answers)


def _on_mesh(batch: Batch, queue: Lanes, options: Options) -> Answer:
    mesh: Any = options.mesh
    axes = mesh.axis_names

    def answer_share(batch: Batch, queue: Lanes) -> Answer:
        # Rows are dealt out in turns, so that each device's share also ends in its idle entries.
        own = jnp.arange(0, len(queue.wanted), mesh.size) + jax.lax.axis_index(axes)
        share = jax.tree.map(itemgetter(own), queue)
        answers = answer_queue(batch, share, None, options._replace(mesh=None))
        gather = partial(jax.lax.all_gather, axis_name=axes, axis=1)
        return jax.tree.map(lambda x: jax.lax.collapse(gather(x), 0, 2), answers)

    whole = PartitionSpec()
    return jax.shard_map(answer_share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(
        batch, queue
    )


_answer_queue, _bounds_of = Program(answer_queue), Program(bounds_of)
_answer_on_mesh = jax.jit(answer_queue, static_argnames="options")


def search_rows(
    problem: Problem,
    selection: Selection,
    rows: np.ndarray,
    options: Options,
    reaches: Sequence[float] = (math.inf,),
    is_settled: Callable[[int, Answer, float], bool] | None = None,
    advance: Callable[[float], object] = lambda share: None,
) -> dict[int, Answer]:
    """Test these flagged rows from the host. Between its calls, progress shows and Ctrl-C works.

    A row is searched again if it outruns its shortlist, if its region has more endpoints than were
    recorded, or, with the next of `reaches`, unless `is_settled(row, answer, reach)`.
    """
    test, answers = line_test(options.test), {}
    options = options._replace(test=test.draws_like or options.test, missing="error")
    uses_shortlist, last = options.method == "stand-da" and test.reaches, reaches[-1]
    longer = [x for x in (*test.reaches, last) if x >= last or math.isinf(last)]
    attempts = [(reach, reach) for reach in reaches[:-1]]
    attempts += [(last, x) for x in sorted({*(longer if uses_shortlist else ()), math.inf})]
    # Lanes wait for their slowest, and rows of like scores take like numbers of steps.
    pending = rows[np.argsort(-selection.score[rows], kind="stable")]
    while len(pending):
        reach, holds_to = attempts[0]
        shared, own = test.batch(problem, selection, pending, np)
        batch = Batch._make([problem.model, shared, problem.rtol, np.float64(reach), None])
        if uses_shortlist and holds_to < math.inf:
            shortlist = make_shortlist(problem.model, shared, len(pending), holds_to)
            batch = batch._replace(shortlist=shortlist)
        retried, most = [], 0
        for place, answer in _answers(batch, own, options):
            row = int(pending[place])
            answers[row], most = answer, max(most, int(answer.crossings or 0))
            cut_off = (
                answer.status == OUT_OF_REACH or (answer.crossings or 0) > options.max_endpoints
            )
            if cut_off or (is_settled and not is_settled(row, answer, reach) and reach < last):
                retried.append(row)
            else:
                advance(1 / len(rows))
        pending = np.array(retried, dtype=int)
        if most > options.max_endpoints:
            options = options._replace(max_endpoints=padded_length(most, 256))
        else:
            del attempts[0]
    return answers


def _answers(batch: Batch, own: Any, options: Options) -> Iterator[tuple[int, Answer]]:
    """Yield each row's place and answer. All calls have one shape, so a batch changes no digit."""
    count, threads = len(jax.tree.leaves(own)[0]), 1 if options.mesh else thread_count()
    lanes, is_quick = queue_length(1, options), options.method == "inward" and platform() == "cpu"
    length = lanes * (INWARD_ROUNDS if is_quick else 1)
    calls = min(math.ceil(count / lanes), threads * math.ceil(count / (threads * length)))
    # Rounds are dealt out in turns, since the first ones take by far the longest.
    call_of = np.arange(count) // lanes % calls
    places = np.split(np.argsort(call_of, kind="stable"), np.bincount(call_of).cumsum()[:-1])
    slots: Any = np.arange(length)
    queues = [
        Lanes(jax.tree.map(itemgetter(x[slots % len(x)]), own), slots < len(x)) for x in places
    ]
    # Arrays on the host can go to any mesh, also one that spans processes.
    with jax.enable_x64(True):
        move: Any = jax.device_get if options.mesh else jax.device_put
        batch = move(batch) if options.mesh or calls > 2 * threads else batch

    def bound(job: tuple[int, int], parts: int = threads) -> LineBounds:
        shares = np.int64(job[1]), np.int64(parts)
        found = _bounds_of(batch, queues[job[0]], *shares, options=options)
        return found if parts == 1 else jax.tree.map(np.asarray, found)

    def answer(call: int) -> list[tuple[int, Answer]]:
        if options.mesh:
            found = _answer_on_mesh(batch, queues[call], None, options=options)
        else:
            bounds = (shared.get(call) or bound((call, 0), 1)) if has_bounds else None
            found = _answer_queue(batch, queues[call], bounds, options=options)
        size = len(places[call])
        fields = (np.asarray(x)[:size] if x is not None else [None] * size for x in found)
        return list(zip(places[call], map(Answer, *fields), strict=True))

    # The cores share the bounds of a last few rows, for which some of them would be idle.
    has_bounds = options.method == "stand-da" and not options.mesh
    odd = range(calls - calls % threads, calls) if has_bounds and calls < 4 * threads else range(0)
    parts = list(in_parallel(bound, list(product(odd, range(threads)))))
    shared = {call: joined(parts[i * threads : (i + 1) * threads]) for i, call in enumerate(odd)}
    for answers in in_parallel(answer, range(calls), 1 if options.mesh else None):
        yield from answers
