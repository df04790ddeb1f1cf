"""How each method gets from a stack of lines to their p-values."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from standda_jax.inference.line import Batch, Line
from standda_jax.inference.overconditioning import observed_piece
from standda_jax.inference.plan import Alternative, Plan
from standda_jax.inference.result import Status, first_that_applies
from standda_jax.inference.search import has_tail_left, prepare_search
from standda_jax.inference.survey import Survey, survey
from standda_jax.inference.tails import log_between, log_share

# Never reaches a user: the row is tested again, with a longer reach.
OUT_OF_REACH = -1

# Log p-values, and statuses.
Verdicts = tuple[Float[Array, "..."], Int[Array, "..."]]


def weigh(
    batch: Batch,
    lines: Line,
    wanted: Bool[Array, " lanes"],
    rows: Scalar,
    reach: Scalar,
    plan: Plan,
) -> Verdicts:
    """`rows` counts both tables. The batch holds all rows that matter for |t| <= `reach`."""
    fine = jnp.full(len(wanted), Status.OK, dtype=jnp.int32)
    match plan.method:
        case "naive":
            return lines.log_naive_p, fine
        case "bonferroni":
            return jnp.minimum(lines.log_naive_p + rows * math.log(2), 0.0), fine
        case "oc":
            return jax.vmap(lambda line: _on_observed_piece(batch, line, plan))(lines), fine
    surveys = survey(batch, lines, wanted.sum(), plan.slots, plan.backend)
    return jax.vmap(partial(_on_region, batch, reach=reach, plan=plan))(lines, surveys, wanted)


def _on_observed_piece(batch: Batch, line: Line, plan: Plan) -> Scalar:
    return log_p_on_interval(line, *observed_piece(batch, line, plan.backend), plan.alternative)


def log_p_on_interval(line: Line, lower: Scalar, upper: Scalar, alternative: Alternative) -> Scalar:
    """For a region that is one interval around t = 0."""
    tails = line.tails(jnp.stack([lower, jnp.zeros(()), upper]))
    starts, ends = jax.tree.map(lambda x: x[:-1], tails), jax.tree.map(lambda x: x[1:], tails)
    log_below, log_above = log_between(starts, ends)
    return _log_p_value(log_below, log_above, alternative)


def _on_region(
    batch: Batch, line: Line, bounds: Survey, wanted: Bool[Array, ""], reach: Scalar, plan: Plan
) -> Verdicts:
    starts_within = line.lower >= -reach
    within = line._replace(upper=jnp.minimum(line.upper, reach))
    search = prepare_search(batch, within, bounds, plan.backend)
    start = search.start(wanted & line.defined & starts_within)
    walk = jax.lax.while_loop(search.has_mass_left, search.step, start)
    cut_short = (walk.t < line.upper) & has_tail_left(walk, batch.rtol)
    status = first_that_applies(
        (walk.status != Status.OK, walk.status),
        (jnp.isfinite(reach) & (cut_short | ~starts_within), OUT_OF_REACH),
    )
    return _log_p_value(walk.log_below, walk.log_above, plan.alternative), status


def _log_p_value(log_below: Scalar, log_above: Scalar, alternative: Alternative) -> Scalar:
    upper = log_share(log_above, log_below)
    if alternative == "greater":
        return upper
    return jnp.minimum(math.log(2) + jnp.minimum(upper, log_share(log_below, log_above)), 0.0)
