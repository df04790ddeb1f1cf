"""What a test hands to the search."""

from typing import NamedTuple

from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, Scalar


class Line(NamedTuple):
    """The target along one test's line: row i is `target[i] + t * pace[i] * direction`.

    t is the statistic minus its observed value, in standard deviations. The search so
    never sees the data's units, and the observed data sit at t = 0.
    """

    row: Int[Array, ""]  # the tested one
    pace: Float[Array, " n_t"]
    direction: Float[Array, " d"]
    lower: Scalar  # the test's own conditions hold for lower < t < upper
    upper: Scalar
    log_tail: Partial  # t -> log P(T > t) under the null, up to a constant
    statistic: Scalar  # as observed, in the data's units
    log_naive_p: Scalar  # of the same statistic, ignoring the selection
    defined: Bool[Array, ""]  # False where the row equals the unflagged rows' mean
