"""The paper's test: the L1 distance of a flagged row from the unflagged rows' mean."""

import math

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from standda_jax.inference.line import Line
from standda_jax.inference.tails import log_normal_tail, log_normal_tail_from

# A difference this small, relative to the numbers that it comes from, is rounding.
ZERO_RTOL = 1e-14


def l1_line(
    row: Int[Array, ""],
    target: Float[Array, "n_t d"],
    unflagged: Bool[Array, " n_t"],
    cov: Float[Array, "d d"],
    row_cov: Float[Array, "n_t n_t"] | None,
) -> Line:
    """The line for `row`, conditioned on the signs s of its differences.

    With contrast c, delta = c'X: z = s'delta, sd^2 = (c'Uc)(s'Vs), and X moves along
    (Uc)(Vs)' / sd^2. The test of arXiv 2508.07049.
    """
    weights = unflagged / jnp.maximum(unflagged.sum(), 1.0)
    contrast = (-weights).at[row].set(1.0)
    # Subtracting first makes a constant column's difference exactly zero.
    delta = weights @ (target[row] - target)
    # A column without a difference has no sign. Giving it one would put the observation on
    # the edge of the region, and the p-value at 0 or 1, so it is left out of the test.
    differs = jnp.abs(delta) > ZERO_RTOL * (jnp.abs(contrast) @ jnp.abs(target))
    signs = jnp.where(differs, jnp.sign(delta), 0.0)
    distance = signs * delta

    row_pull = contrast if row_cov is None else row_cov @ contrast
    column_pull = cov @ signs
    row_sd = jnp.sqrt(contrast @ row_pull)
    column_sd = jnp.sqrt(signs @ column_pull)
    direction = column_pull / column_sd

    growth = signs * direction * row_sd
    sign_flips = -distance / growth
    statistic = distance.sum()
    standardised = statistic / (row_sd * column_sd)
    return Line(
        row=row,
        movers=row[None],
        pace=row_pull / row_sd,
        direction=direction,
        lower=sign_flips.max(where=growth > 0, initial=-jnp.inf),
        upper=sign_flips.min(where=growth < 0, initial=jnp.inf),
        log_tail=Partial(log_normal_tail_from, standardised),
        statistic=statistic,
        sd=row_sd * column_sd,
        log_naive_p=math.log(2) + log_normal_tail(standardised),
        defined=differs.any(),
    )
