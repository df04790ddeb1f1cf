"""The line search: the probability of the selection along one line, on each side of the data.

Every target row's score is its own piecewise-linear or -quadratic function of t. A step sends
one row whose piece has ended through the network, then moves as far as the known pieces allow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from standda_jax.inference.problem import Problem
from standda_jax.inference.result import Status
from standda_jax.inference.search.bounds import LineBounds, Settled, settle
from standda_jax.inference.search.line import Line, Tails, log_between
from standda_jax.inference.search.order import Scores, compare
from standda_jax.inference.selection import Selection
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.errors import ERRORS
from standda_jax.network.forward import just_past, score_piece

# A deep network can have exponentially many pieces; past this many steps the search gives up.
BASE_STEP_LIMIT = 1_000_000
STEP_LIMIT_PER_ROW = 1_000


class Walk(NamedTuple):
    """The state of one search."""

    t: Scalar  # everything below t is accounted for
    tails: Tails  # the null's masses at t
    scores: Scores  # each target row's latest line; stale once its end is at or below t
    log_below: Scalar  # the region's mass so far below the observed statistic
    log_above: Scalar  # and above it
    ends: Float[Array, " room"]  # the t at which it entered and left the region, as far as they fit
    turns: Int[Array, ""]  # how many of those there were: odd while it is inside
    steps: Int[Array, ""]
    status: Int[Array, ""]  # OK until something stops the search


def has_tail_left(walk: Walk, rtol: Scalar) -> Bool[Array, ""]:
    """Whether the mass that lies ahead could still change the p-value."""
    return walk.tails.above > jnp.log(rtol) + walk.log_above


class Search(NamedTuple):
    """The constants of one search, with its start, step and stop rules."""

    problem: Problem
    selection: Selection
    line: Line
    settled: Settled
    traced: Bool[Array, " n_t"]  # the flagged rows that move, and the unflagged rows
    lowest_fixed: Scalar
    backend: Backend

    def start(self, wanted: Bool[Array, ""], room: int) -> Walk:
        """A lane that is not `wanted` takes no step."""
        rows = self.settled.rows
        t = jnp.where(wanted, self.line.lower, jnp.inf)
        value = jnp.where(rows.end > t, rows.terms[0], self.selection.score)
        nothing = jnp.array(-jnp.inf)
        return Walk(
            t=t,
            tails=self.line.tails(t),
            scores=rows._replace(terms=(value, *rows.terms[1:])),
            log_below=nothing,
            log_above=nothing,
            ends=jnp.zeros(room),
            turns=jnp.array(0),
            steps=jnp.array(0),
            status=jnp.array(Status.OK, dtype=jnp.int32),
        )

    def has_mass_left(self, walk: Walk) -> Bool[Array, ""]:
        matters = has_tail_left(walk, self.problem.rtol)
        return (walk.t < self.line.upper) & matters & (walk.status == Status.OK)

    def step(self, walk: Walk) -> Walk:
        """Renew one stale line, then move on. Either t grows or fewer lines are stale."""
        constant = self.settled.for_tested_row(walk.t)
        scores = walk.scores.with_row(self.line.row, constant, constant.end > walk.t)
        scores, finite = self.renew_one_line(scores, walk.t)
        inside, t = self.next_stretch(scores, walk.t)
        # Beside the mass found so far, the rest of the way to the observed statistic may not count.
        negligible = walk.tails.above < jnp.log(self.problem.rtol) + walk.log_below
        observed = self.line.observed
        below = walk.t < observed
        skips = below & negligible
        t = jnp.where(skips, observed, jnp.minimum(t, jnp.where(below, observed, self.line.upper)))

        tails = self.line.tails(t)
        counts = inside & ~skips & (t > walk.t)
        log_mass = jnp.where(counts, log_between(walk.tails, tails), -jnp.inf)
        total = jnp.logaddexp(jnp.where(below, walk.log_below, walk.log_above), log_mass)
        limit = BASE_STEP_LIMIT + STEP_LIMIT_PER_ROW * len(self.traced)
        status = jnp.select(
            [~finite, (walk.t == observed) & ~inside, walk.steps >= limit],
            [Status.NOT_FINITE, Status.UNSTABLE, Status.SEARCH_LIMIT],
            Status.OK,
        )
        return Walk(
            t=t,
            tails=tails,
            scores=scores,
            log_below=jnp.where(below, total, walk.log_below),
            log_above=jnp.where(below, walk.log_above, total),
            ends=jnp.where(jnp.arange(len(walk.ends)) == walk.turns, walk.t, walk.ends),
            turns=walk.turns + ((t > walk.t) & (counts != (walk.turns % 2 == 1))),
            steps=walk.steps + 1,
            status=status.astype(jnp.int32),
        )

    def renew_one_line(self, scores: Scores, t: Scalar) -> tuple[Scores, Bool[Array, ""]]:
        # Flagged rows first, then the highest scores: they are the likeliest to be out of
        # order, and while two rows are, no other needs a pass.
        urgency = jnp.where(self.selection.flagged, jnp.inf, scores.at(t))
        stale = self.traced & (scores.end <= t)
        row = jnp.argmax(jnp.where(stale, urgency, -jnp.inf))
        moving_row = jnp.stack(
            [self.problem.target[row], self.line.pace[row] * self.line.direction]
        )
        piece = score_piece(self.problem.model, moving_row, just_past(t), self.backend)
        renewed = Scores(tuple(piece.lines), piece.upper)
        return scores.with_row(row, renewed, stale[row]), jnp.isfinite(piece.lines).all()

    def next_stretch(self, scores: Scores, t: Scalar) -> tuple[Bool[Array, ""], Scalar]:
        """Whether the stretch that starts at t is in the region, and its end; t if unknown."""
        selection = self.selection
        high = scores.take(self.line.movers).with_constant(self.lowest_fixed)
        low = scores._replace(end=jnp.where(selection.unflagged, scores.end, -jnp.inf))
        inside, until = compare(high, low.with_constant(selection.source_below), t)
        any_stale = (self.traced & (scores.end <= t)).any()
        return inside, jnp.where(inside & any_stale, t, until)


def prepare_search(
    problem: Problem, selection: Selection, line: Line, bounds: LineBounds, backend: Backend
) -> Search:
    """The rules for `lax.while_loop(search.has_mass_left, search.step, search.start(...))`.

    It walks `line` from its lower end until the rest of the tail is below `rtol` of the answer.
    """
    settled = settle(bounds, selection, ERRORS[problem.model.error].degree)
    traced = selection.unflagged.at[line.movers].set(True)
    return Search(problem, selection, line, settled, traced, line.lowest_fixed(selection), backend)
