"""The paper's test: the L1 distance of a flagged row from the unflagged rows' mean."""

import math

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Scalar

from standda_jax.inference.contrast import Contrast
from standda_jax.inference.line import Line
from standda_jax.inference.tails import Tails, log_normal_tail, log_normal_tail_from


def _normal_tails(origin: Scalar, t: Array) -> Tails:
    # The statistic is positive, so the upper tail is always the smaller one.
    return Tails(log_normal_tail_from(origin, t), None)


def l1_line(contrast: Contrast, cov: Float[Array, "d d"]) -> Line:
    """The line that keeps the signs s of the differences.

    z = s'delta, sd^2 = (c'Uc)(s'Vs), and X moves along (Uc)(Vs)' / sd^2: the test of
    arXiv 2508.07049.
    """
    # A column without a difference has no sign. Giving it one would put the observation on
    # the edge of the region, and the p-value at 0 or 1, so it is left out of the test.
    signs, distance = jnp.sign(contrast.delta), jnp.abs(contrast.delta)
    column_pull = cov @ signs
    column_sd = jnp.sqrt(signs @ column_pull)
    direction = column_pull / column_sd

    growth = signs * direction * contrast.sd
    sign_flips = -distance / growth
    statistic, sd = distance.sum(), contrast.sd * column_sd
    return Line(
        row=contrast.row,
        movers=contrast.row[None],
        pace=contrast.pace,
        direction=direction,
        lower=sign_flips.max(where=growth > 0, initial=-jnp.inf),
        upper=sign_flips.min(where=growth < 0, initial=jnp.inf),
        tails=Partial(_normal_tails, statistic / sd),
        statistic=statistic,
        sd=sd,
        log_naive_p=math.log(2) + log_normal_tail(statistic / sd),
        defined=signs.any(),
    )
