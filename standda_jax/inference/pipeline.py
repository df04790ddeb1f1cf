"""Joining the two stages of `infer`: inside a caller's trace, or driven from the host."""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from standda_jax.inference.arguments import padded_length
from standda_jax.inference.conformal import conformal_answers
from standda_jax.inference.flagging import Flags, Problem, flag_rows
from standda_jax.inference.methods import OUT_OF_REACH
from standda_jax.inference.plan import Plan
from standda_jax.inference.result import Answer, Result, Status
from standda_jax.inference.rounds import answer_queue, queue_length
from standda_jax.inference.screening import find_contenders
from standda_jax.inference.setting import Shortlist
from standda_jax.network.blocks import fold_runs
from standda_jax.network.enclosure import SPIKES

# Flagged rows per call of the compiled code. Between calls, progress shows and Ctrl-C works.
CHUNK = 32
# In standard deviations along the line. Nearly all searches stay within the first. That of the
# chi test starts further back, at a distance of zero.
REACHES = {"l1": (6.0, 48.0), "chi": (12.0, 96.0)}
# With fewer pairs of a flagged and a target row, screening saves less than it takes to compile.
MIN_SCREENED_PAIRS = 40_000
MIN_SHORTLIST = 1024


@partial(jax.jit, static_argnames="plan")
def run_traced(problem: Problem, plan: Plan) -> Result:
    """With static shapes throughout, and so without screening."""

    def run(problem: Problem) -> Result:
        flags = flag_rows(problem)
        if plan.test == "conformal":
            return _result(flags, conformal_answers(problem, flags, plan.method), jnp)
        size = len(flags.status)
        (queue,) = jnp.nonzero(
            flags.status == Status.OK, size=queue_length(size, plan), fill_value=-1
        )
        answers = answer_queue(problem, flags, None, queue, plan)
        place = jnp.cumsum(flags.status == Status.OK) - 1
        return _result(flags, jax.tree.map(lambda part: part[place], answers), jnp)

    # One data set fills a CPU's matrix products. Side by side, all would wait for the slowest.
    on_cpu = jax.default_backend() == "cpu"
    problem = problem._replace(model=fold_runs(problem.model))
    return sequential_vmap(run)(problem) if on_cpu else run(problem)


def run_eagerly(problem: Problem, plan: Plan, advance: Callable[[float], object]) -> Result:
    """In chunks, and with screening where it pays. `advance` is told each share that is done."""
    problem = problem._replace(model=fold_runs(problem.model))
    flags = jax.device_get(flag_rows(problem))
    problem = problem.without_source()
    if plan.test == "conformal":
        return _result(flags, jax.device_get(conformal_answers(problem, flags, plan.method)), np)

    # Arrays on the host can go to any mesh, also one that spans processes.
    shared = problem if plan.mesh is None else jax.device_get(problem)
    pending = np.flatnonzero(flags.status == Status.OK)
    total, chunk = len(pending), queue_length(CHUNK, plan)
    answers: Any = Answer._make([*np.full((3, len(flags.status)), np.nan), flags.status.copy()])

    for reach in (*REACHES[plan.test], math.inf) if plan.method == "stand-da" else [math.inf]:
        shortlist = _shortlist(problem, flags, len(pending), reach)
        places: Any = pending
        if shortlist is not None:
            flagged = np.flatnonzero(flags.selection.flagged)
            places = shortlist.contenders + np.searchsorted(flagged, pending)
        for start in range(0, len(pending), chunk):
            rows, queue = pending[start : start + chunk], np.full(chunk, -1)
            queue[: len(rows)] = places[start : start + chunk]
            new = jax.device_get(answer_queue(shared, flags, shortlist, queue, plan))
            for old, part in zip(answers, new, strict=True):
                old[rows] = part[: len(rows)]
            advance((answers.status[rows] != OUT_OF_REACH).sum() / total)
        pending = pending[answers.status[pending] == OUT_OF_REACH]
    return _result(flags, answers, np)


def _shortlist(problem: Problem, flags: Flags, pending: int, reach: float) -> Shortlist | None:
    """The rows to keep for this many tests, or None for all of them."""
    room, columns = problem.target.shape
    # Screening a row costs one pass for every two of its vectors; keeping it, one for each test.
    pays = pending * problem.sizes[1] >= MIN_SCREENED_PAIRS and 2 * pending >= columns + SPIKES
    if not pays or math.isinf(reach) or problem.row_cov is not None:
        return None
    arguments = problem.model, problem.target, problem.sizes[1], problem.cov, flags.selection
    contenders = np.flatnonzero(find_contenders(*arguments, np.float64(reach)))
    kept = np.concatenate([contenders, np.flatnonzero(flags.selection.flagged)])
    padding = padded_length(len(kept), MIN_SHORTLIST) - len(kept)
    rows = np.append(kept, np.full(padding, room))
    return jax.tree.map(np.asarray, Shortlist._make([rows, len(contenders), reach]))


def _result(flags: Flags, answers: Answer, xp: ModuleType) -> Result:
    status = xp.where(flags.status == Status.OK, answers.status, flags.status)
    statistic, log_p, log_naive_p = (xp.where(status == Status.OK, x, xp.nan) for x in answers[:3])
    flagged = flags.selection.flagged
    return Result(
        flagged, flags.score, statistic, xp.exp(log_p), log_p, xp.exp(log_naive_p), status
    )
