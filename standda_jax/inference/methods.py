"""How each method gets from a stack of lines to their p-values."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from standda_jax.basics.threads import platform
from standda_jax.inference.problem import Alternative, Options, Problem
from standda_jax.inference.result import Answer, Status, first_that_applies
from standda_jax.inference.search.bounds import LineBounds, bound_lines
from standda_jax.inference.search.line import Line, log_between, log_share
from standda_jax.inference.search.piece import observed_piece
from standda_jax.inference.search.walk import has_tail_left, prepare_search
from standda_jax.inference.selection import Selection

# Never reaches a user: the row is tested again, with a longer reach.
OUT_OF_REACH = -1
# Flagged rows searched side by side, and rows in each pass for their bounds. On a CPU an idle lane
# costs as much as a busy one, so threads share the rows instead; and XLA multiplies six rows at a
# time. On a GPU, 1,024 slots give a layer of 100 units 128 tiles, about one for each multiprocessor
# of an A100 or H100.
CPU_LANES_AND_SLOTS = 1, 18
GPU_LANES_AND_SLOTS = 32, 1024


def lanes_and_slots() -> tuple[int, int]:
    """For JAX's default device."""
    return CPU_LANES_AND_SLOTS if platform() == "cpu" else GPU_LANES_AND_SLOTS


def weigh(
    problem: Problem,
    selection: Selection,
    lines: Line,
    wanted: Bool[Array, " lanes"],
    reach: Scalar,
    options: Options,
) -> Answer:
    """The target holds all rows that matter for |t| <= `reach`."""
    lanes = len(wanted)
    log_p, status = lines.log_naive_p, jnp.full(lanes, Status.OK)
    ends, turns = jnp.zeros((lanes, options.room)), jnp.zeros(lanes, dtype=int)
    match options.method:
        case "bonferroni":
            log_p = jnp.minimum(log_p + selection.n * math.log(2), 0.0)
        case "oc":
            log_p, pair = jax.vmap(partial(_on_piece, problem, selection, options=options))(lines)
            ends, turns = ends.at[:, :2].set(pair), turns + 2
        case "stand-da":
            slots = lanes_and_slots()[1]
            bounds = bound_lines(problem, selection, lines, wanted.sum(), slots, options.backend)
            on_region = partial(_on_region, problem, selection, reach=reach, options=options)
            log_p, status, ends, turns = jax.vmap(on_region)(lines, bounds, wanted)
    status = first_that_applies(
        (~lines.defined, Status.NO_DIFFERENCE),
        (status != Status.OK, status),
        (~jnp.isfinite(log_p), Status.UNSTABLE),
    )
    return Answer(
        lines.statistic, log_p, lines.log_naive_p, status, ends, turns, lines.upper, lines.sd
    )


def _on_piece(
    problem: Problem, selection: Selection, line: Line, options: Options
) -> tuple[Scalar, Float[Array, " 2"]]:
    lower, upper = observed_piece(problem, selection, line, options.backend)
    tails = line.tails(jnp.stack([lower, line.observed, upper]))
    starts, ends = jax.tree.map(lambda x: x[:-1], tails), jax.tree.map(lambda x: x[1:], tails)
    log_below, log_above = log_between(starts, ends)
    return _log_p_value(log_below, log_above, options.alternative), jnp.stack([lower, upper])


def _on_region(
    problem: Problem,
    selection: Selection,
    line: Line,
    bounds: LineBounds,
    wanted: Bool[Array, ""],
    reach: Scalar,
    options: Options,
) -> tuple[Array, ...]:
    starts_within = line.lower >= -reach
    within = line._replace(upper=jnp.minimum(line.upper, reach))
    search = prepare_search(problem, selection, within, bounds, options.backend)
    start = search.start(wanted & line.defined & starts_within, options.room)
    walk = jax.lax.while_loop(search.has_mass_left, search.step, start)
    cut_short = (walk.t < line.upper) & has_tail_left(walk, problem.rtol)
    status = first_that_applies(
        (walk.status != Status.OK, walk.status),
        (jnp.isfinite(reach) & (cut_short | ~starts_within), OUT_OF_REACH),
    )
    ends = jnp.where(jnp.arange(options.room) == walk.turns, walk.t, walk.ends)
    log_p = _log_p_value(walk.log_below, walk.log_above, options.alternative)
    return log_p, status, ends, walk.turns + walk.turns % 2


def _log_p_value(log_below: Scalar, log_above: Scalar, alternative: Alternative) -> Scalar:
    upper = log_share(log_above, log_below)
    if alternative == "greater":
        return upper
    return jnp.minimum(math.log(2) + jnp.minimum(upper, log_share(log_below, log_above)), 0.0)
