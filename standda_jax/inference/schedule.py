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

from standda_jax.inference.hypotheses import line_test, look_up
from standda_jax.inference.hypotheses.base import DirectTest
from standda_jax.inference.methods import OUT_OF_REACH
from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.result import Answer, Result, Status
from standda_jax.inference.rounds import answer_queue, queue_length
from standda_jax.inference.search.shortlist import make_shortlist, padded_rows
from standda_jax.inference.selection import Selection, narrowed, select
from standda_jax.network.blocks import fold_runs

# Flagged rows per call of the compiled code. Between calls, progress shows and Ctrl-C works.
CHUNK = 32
MIN_ROOM = 64  # for the target's rows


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
        answers = answer_queue(problem, selection, None, queue, options)
        place = jnp.cumsum(wanted) - 1
        return _result(selection, jax.tree.map(lambda part: part[place], answers), jnp)

    # One data set fills a CPU's matrix products. Side by side, all would wait for the slowest.
    on_cpu = jax.default_backend() == "cpu"
    problem = problem._replace(model=fold_runs(problem.model))
    return sequential_vmap(run)(problem) if on_cpu else run(problem)


def run_eagerly(problem: Problem, options: Options, advance: Callable[[float], object]) -> Result:
    """In NumPy arrays. `advance` is told each share of the tests that is done."""
    test, size = look_up(options.test), len(problem.target)
    selection = select(problem, [], np)
    if isinstance(test, DirectTest):
        result = _result(selection, test.answer(problem, selection, options.method, np), np)
    else:
        with jax.enable_x64(True):
            answers = _search_in_chunks(problem, selection, options, advance)
        result = _result(selection, Answer._make(part[:size] for part in answers), np)
    overflows = result.status == Status.NOT_FINITE
    if overflows.all() or (isinstance(test, DirectTest) and overflows.any()):
        raise ValueError("The model's scores overflow on these rows. Rescale the data.")
    return result


def padded(problem: Problem, selection: Selection) -> tuple[Problem, Selection]:
    """Ready for the search, in shapes that tables of similar size share."""
    problem = _on_host(problem)
    if problem.row_cov is not None:
        return problem, selection
    return narrowed(problem, selection, padded_rows(np.arange(len(problem.target)), MIN_ROOM))


def _on_host(problem: Problem) -> Problem:
    """Without what only the selection needs, so that that causes no new compilation."""
    model, target = fold_runs(problem.model), np.asarray(problem.target)
    return problem._replace(model=model, source=None, target=target, threshold=None)


def _search_in_chunks(
    problem: Problem, selection: Selection, options: Options, advance: Callable[[float], object]
) -> Answer:
    test = line_test(options.test)
    if test.moves_other_rows:
        problem, selection = padded(problem, selection)
    else:
        problem, selection = _on_host(problem), selection.against_cut()
    # Arrays on the host can go to any mesh, also one that spans processes.
    shared = problem if options.mesh is None else jax.device_get(problem)
    pending = np.flatnonzero(selection.flagged & (selection.status == Status.OK))
    total, chunk = len(pending), queue_length(CHUNK, options)
    blank = np.full((3, len(selection.status)), np.nan)
    answers: Any = Answer._make([*blank, selection.status.copy()])

    for reach in (*test.reaches, math.inf) if options.method == "stand-da" else [math.inf]:
        shortlist = make_shortlist(problem, selection, len(pending), reach)
        for start in range(0, len(pending), chunk):
            rows = pending[start : start + chunk]
            queue = np.pad(rows, (0, chunk - len(rows)), constant_values=-1)
            batch = shared, selection
            if not test.moves_other_rows:  # One shape then serves tables of every size.
                batch, queue = narrowed(*batch, queue), np.where(queue < 0, -1, np.arange(chunk))
            new = jax.device_get(answer_queue(*batch, shortlist, queue, options))
            for old, part in zip(answers, new, strict=True):
                old[rows] = part[: len(rows)]
            advance((answers.status[rows] != OUT_OF_REACH).sum() / total)
        pending = pending[answers.status[pending] == OUT_OF_REACH]
    return answers


def _result(selection: Selection, answers: Answer, xp: ModuleType) -> Result:
    status = xp.where(selection.status == Status.OK, answers.status, selection.status)
    statistic, log_p, log_naive_p = (xp.where(status == Status.OK, x, xp.nan) for x in answers[:3])
    p_value, naive_p_value = xp.exp(log_p), xp.exp(log_naive_p)
    return Result(
        selection.flagged, selection.score, statistic, p_value, log_p, naive_p_value, status
    )
