"""What a test hands to the search: a line through the data, and the null's tails along it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, Scalar

from standda_jax.inference.selection import Selection


class Tails(NamedTuple):
    """The log of the null's mass on either side of a point, up to one constant."""

    above: Array
    below: Array | None  # inf from about the median on, where `above` keeps more digits


class Line(NamedTuple):
    """The target along one test's line: row i is `target[i] + t * pace[i] * direction`.

    t is the statistic, less a constant, in units of `sd`. So the search sees no data's units.
    """

    row: Int[Array, ""]  # the tested one
    movers: Int[Array, " movers"]  # the flagged rows whose pace may be non-zero; repeats allowed
    pace: Float[Array, " n_t"]
    direction: Float[Array, " d"]
    lower: Scalar  # the test's own conditions hold for lower < t < upper
    upper: Scalar
    observed: Scalar  # the t of the data
    edges: Float[Array, " cells+1"]  # of the parts in which the tested row is bounded beforehand
    tails: Partial  # t -> the null's `Tails`
    statistic: Scalar  # as observed, in the data's units
    sd: Scalar  # of the statistic: the unit of t
    log_naive_p: Scalar  # of the same statistic, ignoring the selection
    defined: Bool[Array, ""]  # False where the row is on the centre, and so has no direction

    def lowest_fixed(self, selection: Selection) -> Scalar:
        """The lowest score among the flagged rows of both domains that stay put."""
        fixed = selection.flagged.at[self.movers].set(False)
        return selection.score.min(where=fixed, initial=math.inf).clip(max=selection.source_above)


def log_difference(larger: Array, smaller: Array) -> Array:
    """log(exp(larger) - exp(smaller)); -inf where rounding has closed or reversed the gap."""
    # XLA may fuse a product into the subtraction, which can then disagree with the comparison.
    gap = jnp.minimum(smaller - larger, 0.0)
    return jnp.where(smaller < larger, larger + jnp.log(-jnp.expm1(gap)), -jnp.inf)


def log_between(start: Tails, end: Tails) -> Array:
    """The log of the mass between two points."""
    by_upper_tails = log_difference(start.above, end.above)
    if start.below is None or end.below is None:
        return by_upper_tails
    return jnp.where(end.below < jnp.inf, log_difference(end.below, start.below), by_upper_tails)


def log_share(part: Scalar, rest: Scalar) -> Scalar:
    """log(exp(part) / (exp(part) + exp(rest))), exact also where the share is nearly 1."""
    return -jnp.logaddexp(0.0, rest - part)
