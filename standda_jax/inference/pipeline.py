"""The compiled core of `infer`: score, select, then search a line for every flagged row."""

import math
from functools import partial
from typing import Literal, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from standda_jax.inference.checks import is_covariance, is_share
from standda_jax.inference.l1 import l1_line
from standda_jax.inference.line import Line
from standda_jax.inference.result import Result, Status
from standda_jax.inference.screening import screen
from standda_jax.inference.search import Batch, Walk, search
from standda_jax.inference.selection import select
from standda_jax.inference.survey import Survey, survey
from standda_jax.inference.tails import log_share
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.forward import score_rows
from standda_jax.network.model import Model

Alternative = Literal["greater", "two-sided"]


class Plan(NamedTuple):
    """The choices that are fixed at compile time."""

    alternative: Alternative
    backend: Backend
    lanes: int  # flagged rows searched side by side
    max_movers: int  # an upper bound on the flagged target rows; only used with row_cov


class Answer(NamedTuple):
    """The outcome of one row's test, or of every row's."""

    statistic: Array
    log_p: Array
    log_naive_p: Array
    status: Array


@partial(jax.jit, static_argnames="plan")
def run_pipeline(
    model: Model,
    source: Float[Array, "n_s d"],
    target: Float[Array, "n_t d"],
    cov: Float[Array, "d d"],
    row_cov: Float[Array, "n_t n_t"] | None,
    sizes: Int[Array, " 2"],
    contamination: Scalar,
    rtol: Scalar,
    plan: Plan,
) -> Result:
    """`infer` on float64 arrays whose shapes fit. Rows past the two `sizes` are padding."""
    chex.assert_rank([source, target, cov], 2)
    chex.assert_type([source, target, cov], jnp.float64)
    rows = jnp.concatenate([source, target])
    pooled_score, rounding = score_rows(model, rows)
    present = jnp.append(jnp.arange(len(source)) < sizes[0], jnp.arange(len(target)) < sizes[1])
    selection = select(pooled_score, rounding, present, len(source), contamination)
    score = pooled_score[len(source) :]

    covariances_valid = is_covariance(cov) & (row_cov is None or is_covariance(row_cov))
    finite = jnp.isfinite(rows).all() & jnp.isfinite(pooled_score).all()
    options_valid = is_share(contamination) & is_share(rtol)
    flagged = selection.flagged & finite & options_valid
    status = _first_that_applies(
        (~finite, Status.NOT_FINITE),
        (~options_valid, Status.INVALID_OPTION),
        (~covariances_valid, Status.INVALID_COVARIANCE),
        (selection.quota == 0, Status.TOO_FEW_ROWS),
        (selection.tied, Status.TIED_AT_CUT),
        (~flagged, Status.NOT_FLAGGED),
        (~selection.unflagged.any(), Status.NO_REFERENCE_ROWS),
    )

    batch = Batch(model, target, sizes[1], score, selection, rtol)
    answers = _test_rows(batch, cov, row_cov, status, plan)
    statistic, log_p, log_naive_p = (
        jnp.where(answers.status == Status.OK, values, jnp.nan) for values in answers[:3]
    )
    return Result(
        flagged, score, statistic, jnp.exp(log_p), log_p, jnp.exp(log_naive_p), answers.status
    )


def _first_that_applies(*cases: tuple[Array, Status | Array]) -> Int[Array, "..."]:
    status = jnp.array(Status.OK)
    for applies, code in reversed(cases):
        status = jnp.where(applies, code, status)
    return status.astype(jnp.int32)


def _test_rows(
    batch: Batch,
    cov: Float[Array, "d d"],
    row_cov: Float[Array, "n_t n_t"] | None,
    status: Int[Array, " n_t"],
    plan: Plan,
) -> Answer:
    """Test the rows whose status is OK, `plan.lanes` at a time.

    Their number is only a trip count, so it never causes a new compilation.
    """
    n_target = len(status)
    wanted = status == Status.OK
    # Padded with an index past the end, which the scatter below drops.
    (queue,) = jnp.nonzero(wanted, size=n_target + plan.lanes, fill_value=n_target)

    def line_of(row: Int[Array, ""]) -> Line:
        return l1_line(row, batch.target, batch.selection.unflagged, cov, row_cov)

    def test_row(line: Line, bounds: Survey, is_row: Array) -> Answer:
        row = line.row
        # Among independent rows the tested one is the only flagged row that moves.
        others = queue[: plan.max_movers]
        movers = row[None] if row_cov is None else jnp.where(others < n_target, others, row)
        stand_ins = screen(bounds, batch.selection)
        walk = search(batch, line, stand_ins, movers, is_row & line.defined, plan.backend)
        log_p = _log_p_value(walk, plan.alternative)
        outcome = _first_that_applies(
            (~line.defined, Status.NO_DIFFERENCE),
            (walk.status != Status.OK, walk.status),
            (~jnp.isfinite(log_p), Status.UNSTABLE),
        )
        return Answer(line.statistic, log_p, line.log_naive_p, outcome)

    def test_round(index: Int[Array, ""], answers: Answer) -> Answer:
        entries = jax.lax.dynamic_slice(queue, (index * plan.lanes,), (plan.lanes,))
        is_row = entries < n_target
        lines = jax.vmap(line_of)(jnp.where(is_row, entries, 0))
        bounds = survey(
            batch.model, batch.target, batch.size, lines, is_row.sum(), batch.rtol, plan.backend
        )
        new = jax.vmap(test_row)(lines, bounds, is_row)
        return jax.tree.map(lambda old, part: old.at[entries].set(part, mode="drop"), answers, new)

    blank = jnp.full(n_target, jnp.nan, dtype=jnp.float64)
    rounds = -(-wanted.sum() // plan.lanes)
    return jax.lax.fori_loop(0, rounds, test_round, Answer(blank, blank, blank, status))


def _log_p_value(walk: Walk, alternative: Alternative) -> Scalar:
    upper = log_share(walk.log_above, walk.log_below)
    if alternative == "greater":
        return upper
    lower = log_share(walk.log_below, walk.log_above)
    return jnp.minimum(math.log(2) + jnp.minimum(upper, lower), 0.0)
