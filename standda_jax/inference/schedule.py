"""Running `infer`'s stages: all inside a caller's trace, or driven from the host."""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from standda_jax.basics.compiling import Program
from standda_jax.basics.threads import in_parallel, platform, thread_count
from standda_jax.inference.hypotheses import line_test, look_up
from standda_jax.inference.hypotheses.base import DirectTest
from standda_jax.inference.methods import OUT_OF_REACH
from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.result import Answer, Result, Status
from standda_jax.inference.rounds import answer_queue, queue_length
from standda_jax.inference.search.shortlist import Shortlist, make_shortlist, padded_rows
from standda_jax.inference.selection import Selection, narrowed, select
from standda_jax.network.blocks import fold_runs
from standda_jax.network.forward import on_device

MIN_ROOM = 64  # for the target's rows

_answer_round = Program(answer_queue)
_answer_on_mesh = jax.jit(answer_queue, static_argnames="options")


@partial(jax.jit, static_argnames="options")
def run_traced(problem: Problem, options: Options) -> Result:
    """With static shapes throughout, and so without a shortlist."""
    test = look_up(options.test)

    def run(problem: Problem) -> Result:
        selection = select(problem, test.faults(problem), jnp)
        if isinstance(test, DirectTest):
            return _result(selection, test.answer(problem, selection, options.method, jnp), jnp)
        wanted = selection.status == Status.OK
        (queue,) = jnp.nonzero(wanted, size=queue_length(len(wanted), options), fill_value=-1)
        answers = answer_queue(problem, selection, None, jnp.array(jnp.inf), queue, options)
        place = jnp.cumsum(wanted) - 1
        return _result(selection, jax.tree.map(lambda part: part[place], answers), jnp)

    # One data set fills a CPU's matrix products. Side by side, all would wait for the slowest.
    on_cpu = platform() == "cpu"
    problem = problem._replace(model=fold_runs(problem.model, jnp))
    return sequential_vmap(run)(problem) if on_cpu else run(problem)


def run_eagerly(
    problem: Problem, options: Options, advance: Callable[[float], object]
) -> tuple[Result, Selection]:
    """In NumPy arrays. `advance` is told each share of the tests that is done."""
    test, problem = look_up(options.test), problem._replace(model=on_device(problem.model))
    selection = select(problem, [], np)
    if isinstance(test, DirectTest):
        answers = test.answer(problem, selection, options.method, np)
    else:
        rows = np.flatnonzero(selection.status == Status.OK)
        found = search_rows(problem, selection, rows, options, advance=advance)
        fields: Any = [*np.full((3, len(selection.status)), np.nan), np.array(selection.status)]
        for field, values in zip(fields, found, strict=False):
            field[rows] = values
        answers = Answer(*fields)
    result = _result(selection, answers, np)
    overflows = result.status == Status.NOT_FINITE
    if overflows.all() or (isinstance(test, DirectTest) and overflows.any()):
        raise ValueError("The model's scores overflow on these rows. Rescale the data.")
    return result, selection


def search_rows(
    problem: Problem,
    selection: Selection,
    rows: np.ndarray,
    options: Options,
    reach: float = math.inf,
    advance: Callable[[float], object] = lambda share: None,
) -> Answer:
    """The answers for these flagged rows, a few to a call, so that the cores can share them.

    Between calls, progress shows and Ctrl-C works. Each line ends about `reach` past its statistic.
    """
    count, test = len(rows), line_test(options.test)
    kinds = (float, float, float, np.int32, (float, options.room), int, float, float)
    answers: Any = Answer._make(np.zeros(count, kind) for kind in kinds)
    if not count:
        return answers
    problem, selection = _for_search(problem, selection, options)
    # A search that outruns its shortlist of rows is done again, with a longer list.
    tries = [x for x in (*test.reaches, reach) if x >= reach or math.isinf(reach)]
    if options.method != "stand-da" or not test.reaches:
        tries = []
    pending = np.arange(count)
    for holds_to in sorted({*tries, math.inf}):
        if not len(pending):
            break
        shortlist = make_shortlist(problem, selection, len(pending), holds_to)
        jobs = _jobs(pending, options)
        answer = _answerer(problem, selection, shortlist, reach, options)
        spread: Any = in_parallel if options.mesh is None else map
        for job, new in zip(jobs, spread(answer, [rows[job] for job in jobs]), strict=True):
            for old, part in zip(answers, new, strict=True):
                old[job] = part[: len(job)]
            advance((answers.status[job] != OUT_OF_REACH).sum() / count)
        pending = pending[answers.status[pending] == OUT_OF_REACH]
    return answers


def _for_search(
    problem: Problem, selection: Selection, options: Options
) -> tuple[Problem, Selection]:
    """In shapes that tables of similar size share, and without what only the selection needs."""
    model, target = on_device(problem.model), np.asarray(problem.target)
    problem = problem._replace(model=model, source=None, target=target, threshold=None)
    if not line_test(options.test).moves_other_rows:
        return problem, selection.against_cut()
    if problem.row_cov is not None:
        return problem, selection
    return narrowed(problem, selection, padded_rows(np.arange(len(target)), MIN_ROOM))


def _jobs(places: np.ndarray, options: Options) -> list[np.ndarray]:
    """Parts that fit one round each, as many as keep all threads busy to the end."""
    threads = thread_count() if options.mesh is None else 1
    count = threads * math.ceil(len(places) / (threads * queue_length(1, options)))
    return np.array_split(places, min(count, len(places)))


def _answerer(
    problem: Problem,
    selection: Selection,
    shortlist: Shortlist | None,
    reach: float,
    options: Options,
) -> Callable[[np.ndarray], Answer]:
    """A function from the rows of one round to their answers, on the host."""
    lanes, moves_other_rows = queue_length(1, options), line_test(options.test).moves_other_rows
    program = _answer_round
    if options.mesh is not None:
        # Arrays on the host can go to any mesh, also one that spans processes.
        program, problem = _answer_on_mesh, jax.device_get(problem)  # type: ignore[assignment]
    elif moves_other_rows and len(problem.target) > MIN_ROOM:
        with jax.enable_x64(True):
            problem, selection, shortlist = jax.device_put((problem, selection, shortlist))

    def answer(rows: np.ndarray) -> Answer:
        batch, queue = (problem, selection), np.append(rows, np.full(lanes - len(rows), -1))
        if not moves_other_rows:  # One shape then serves tables of every size.
            batch, queue = narrowed(*batch, queue), np.where(queue < 0, -1, np.arange(lanes))
        with jax.enable_x64(True):
            found = program(*batch, shortlist, np.float64(reach), queue, options=options)
        return Answer._make(map(np.asarray, found))

    return answer


def _result(selection: Selection, answers: Answer, xp: ModuleType) -> Result:
    status = xp.where(selection.status == Status.OK, answers.status, selection.status)
    statistic, log_p, log_naive_p = (xp.where(status == Status.OK, x, xp.nan) for x in answers[:3])
    p_value, naive_p_value = xp.exp(log_p), xp.exp(log_naive_p)
    return Result(
        selection.flagged, selection.score, statistic, p_value, log_p, naive_p_value, status
    )
