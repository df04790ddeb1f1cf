"""How each method gets from a stack of lines to their p-values."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from standda_jax.inference.hypotheses import line_test
from standda_jax.inference.problem import Alternative, Options, Problem
from standda_jax.inference.result import Status, first_that_applies
from standda_jax.inference.search.bounds import LineBounds, bound_lines
from standda_jax.inference.search.line import Line, log_between, log_share
from standda_jax.inference.search.piece import observed_piece
from standda_jax.inference.search.walk import has_tail_left, prepare_search
from standda_jax.inference.selection import Selection

# Never reaches a user: the row is tested again, with a longer reach.
OUT_OF_REACH = -1
# Flagged rows searched side by side, and rows in each pass for their bounds. On a CPU an idle lane
# costs as much as a busy one. On a GPU, 1,024 slots give a layer of 100 units 128 tiles, about
# one for each multiprocessor of an A100 or H100.
CPU_LANES_AND_SLOTS = 4, 16
GPU_LANES_AND_SLOTS = 32, 1024

# Log p-values, and statuses.
Verdicts = tuple[Float[Array, "..."], Int[Array, "..."]]


def lanes_and_slots() -> tuple[int, int]:
    """For JAX's default device."""
    return CPU_LANES_AND_SLOTS if jax.default_backend() == "cpu" else GPU_LANES_AND_SLOTS


def weigh(
    problem: Problem,
    selection: Selection,
    lines: Line,
    wanted: Bool[Array, " lanes"],
    reach: Scalar,
    options: Options,
) -> Verdicts:
    """The target holds all rows that matter for |t| <= `reach`."""
    fine = jnp.full(len(wanted), Status.OK, dtype=jnp.int32)
    match options.method:
        case "naive":
            return lines.log_naive_p, fine
        case "bonferroni":
            return jnp.minimum(lines.log_naive_p + selection.n * math.log(2), 0.0), fine
        case "oc":
            on_piece = partial(_on_observed_piece, problem, selection, options=options)
            return jax.vmap(on_piece)(lines), fine
    bounds = bounds_for(problem, selection, lines, wanted.sum(), options)
    return jax.vmap(partial(_on_region, problem, selection, reach=reach, options=options))(
        lines, bounds, wanted
    )


def bounds_for(
    problem: Problem, selection: Selection, lines: Line, count: Int[Array, ""], options: Options
) -> LineBounds:
    """Of the first `count` lines, in the cells that their test chooses."""
    edges = jax.vmap(line_test(options.test).cell_edges, (0, None))(lines, problem.rtol)
    slots = lanes_and_slots()[1]
    return bound_lines(problem, selection, lines, edges, count, slots, options.backend)


def _on_observed_piece(
    problem: Problem, selection: Selection, line: Line, options: Options
) -> Scalar:
    return log_p_on_interval(
        line, *observed_piece(problem, selection, line, options.backend), options.alternative
    )


def log_p_on_interval(line: Line, lower: Scalar, upper: Scalar, alternative: Alternative) -> Scalar:
    """For a region that is one interval around the data."""
    tails = line.tails(jnp.stack([lower, line.observed, upper]))
    starts, ends = jax.tree.map(lambda x: x[:-1], tails), jax.tree.map(lambda x: x[1:], tails)
    log_below, log_above = log_between(starts, ends)
    return _log_p_value(log_below, log_above, alternative)


def _on_region(
    problem: Problem,
    selection: Selection,
    line: Line,
    bounds: LineBounds,
    wanted: Bool[Array, ""],
    reach: Scalar,
    options: Options,
) -> Verdicts:
    starts_within = line.lower >= -reach
    within = line._replace(upper=jnp.minimum(line.upper, reach))
    search = prepare_search(problem, selection, within, bounds, options.backend)
    start = search.start(wanted & line.defined & starts_within)
    walk = jax.lax.while_loop(search.has_mass_left, search.step, start)
    cut_short = (walk.t < line.upper) & has_tail_left(walk, problem.rtol)
    status = first_that_applies(
        (walk.status != Status.OK, walk.status),
        (jnp.isfinite(reach) & (cut_short | ~starts_within), OUT_OF_REACH),
    )
    return _log_p_value(walk.log_below, walk.log_above, options.alternative), status


def _log_p_value(log_below: Scalar, log_above: Scalar, alternative: Alternative) -> Scalar:
    upper = log_share(log_above, log_below)
    if alternative == "greater":
        return upper
    return jnp.minimum(math.log(2) + jnp.minimum(upper, log_share(log_below, log_above)), 0.0)
