"""What the search is handed: the data set, and one test's line through it."""

import math
from typing import NamedTuple

from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, Scalar

from standda_jax.inference.selection import Selection
from standda_jax.network.model import Model


class Batch(NamedTuple):
    """What the searches for all flagged rows of one data set share."""

    model: Model
    target: Float[Array, "n_t d"]
    size: Int[Array, ""]  # later target rows are padding, or flagged
    score: Float[Array, " n_t"]
    selection: Selection
    rtol: Scalar


class Line(NamedTuple):
    """The target along one test's line: row i is `target[i] + t * pace[i] * direction`.

    t is the statistic minus its observed value, in standard deviations. The search so
    never sees the data's units, and the observed data sit at t = 0.
    """

    row: Int[Array, ""]  # the tested one
    movers: Int[Array, " movers"]  # the flagged rows whose pace may be non-zero; repeats allowed
    pace: Float[Array, " n_t"]
    direction: Float[Array, " d"]
    lower: Scalar  # the test's own conditions hold for lower < t < upper
    upper: Scalar
    tails: Partial  # t -> the null's `Tails`
    statistic: Scalar  # as observed, in the data's units
    sd: Scalar  # of the statistic: the unit of t
    log_naive_p: Scalar  # of the same statistic, ignoring the selection
    defined: Bool[Array, ""]  # False where the row equals the unflagged rows' mean

    def lowest_fixed(self, batch: Batch) -> Scalar:
        """The lowest score among the flagged rows of both domains that stay put."""
        fixed = batch.selection.flagged.at[self.movers].set(False)
        return batch.score.min(where=fixed, initial=math.inf).clip(max=batch.selection.source_above)
