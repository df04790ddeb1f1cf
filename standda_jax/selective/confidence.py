"""The confidence interval of a normal mean, given the region, in a form that can be traced."""

import jax
import jax.numpy as jnp
from jax.scipy.special import logit, logsumexp
from jaxtyping import Array, Float, Scalar

from standda_jax.basics.loops import varying
from standda_jax.distributions.tails import log_between, normal_tails
from standda_jax.inference.confidence import FARTHEST

HALVINGS = 50


def interval_of_mean(
    intervals: Float[Array, "n 2"], searched: Float[Array, " 2"], confidence: Scalar
) -> Float[Array, " 2"]:
    """Find the means of a unit normal on `intervals` at which 0 lies in either tail.

    Intervals of NaN are padding. What was not `searched` counts where that widens the result.
    """

    def log_odds(mean: Scalar, region: Array) -> Scalar:
        above, below = (
            logsumexp(
                log_between(
                    *(
                        normal_tails(-mean, ends)
                        for ends in jnp.nan_to_num(side, posinf=jnp.inf, neginf=-jnp.inf).T
                    )
                )
            )
            for side in (region.clip(min=0.0), region.clip(max=0.0))
        )
        return above - below

    def end(share: Scalar, unsearched: Array) -> Scalar:
        region = jnp.vstack([intervals, jnp.where(jnp.isinf(unsearched).all(), 0.0, unsearched)])

        def halve(_: int, bracket: Array) -> Array:
            middle = bracket.mean()
            is_low = log_odds(jnp.sinh(middle), region) < logit(share)
            return varying(jnp.where(jnp.array([is_low, ~is_low]), middle, bracket))

        widest = varying(jnp.arcsinh(jnp.array([-FARTHEST, FARTHEST])))
        mean = jnp.sinh(jax.lax.fori_loop(0, HALVINGS, halve, widest).mean())
        return jnp.where(jnp.abs(mean) > FARTHEST / 2, mean * jnp.inf, mean)

    unsearched = jnp.array([[searched[1], jnp.inf], [-jnp.inf, searched[0]]])
    return jax.vmap(end)((1 + jnp.array([-1.0, 1.0]) * confidence) / 2, unsearched)
