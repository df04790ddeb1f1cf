"""Tail probabilities in log space."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Scalar

# Past this point the asymptotic series is exact in float64, and erfc has not yet underflowed.
SERIES_FROM = 20.0
SERIES_TERMS = 12
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


class Tails(NamedTuple):
    """The log of the null's mass on either side of a point, up to one constant."""

    above: Array
    below: Array | None  # inf from about the median on, where `above` keeps more digits


def log_mills_ratio(x: Array) -> Array:
    """log(P(Z > x) / density(x)) for a standard normal Z and x >= 0.

    JAX's erfcx would do, but returns 0 around 26.6, where its erfc underflows.
    """
    near = jnp.minimum(x, SERIES_FROM)
    direct = erfc(near / math.sqrt(2)) * jnp.exp(near**2 / 2) * math.sqrt(math.pi / 2)
    far = jnp.maximum(x, SERIES_FROM)
    inverse_square = 1 / far**2
    series = jnp.ones_like(far)
    for term in range(SERIES_TERMS, 0, -1):
        series = 1 - (2 * term - 1) * inverse_square * series
    return jnp.log(jnp.where(x < SERIES_FROM, direct, series / far))


def log_normal_tail_from(origin: Array, t: Array) -> Array:
    """log(P(Z > origin + t) / density(origin)) for a standard normal Z and origin + t >= 0.

    Dividing by the density keeps differences in t exact however far out `origin` lies.
    """
    return log_mills_ratio(origin + t) - t * (origin + t / 2)


def log_normal_tail(x: Array) -> Array:
    """log P(Z > x) for a standard normal Z and x >= 0."""
    return log_normal_tail_from(jnp.zeros_like(x), x) - LOG_SQRT_2PI


def log_difference(larger: Array, smaller: Array) -> Array:
    """log(exp(larger) - exp(smaller)); -inf where rounding has closed or reversed the gap."""
    return jnp.where(smaller < larger, larger + jnp.log(-jnp.expm1(smaller - larger)), -jnp.inf)


def log_between(start: Tails, end: Tails) -> Array:
    """The log of the mass between two points."""
    by_upper_tails = log_difference(start.above, end.above)
    if start.below is None or end.below is None:
        return by_upper_tails
    return jnp.where(end.below < jnp.inf, log_difference(end.below, start.below), by_upper_tails)


def log_share(part: Scalar, rest: Scalar) -> Scalar:
    """log(exp(part) / (exp(part) + exp(rest))), exact also where the share is nearly 1."""
    return -jnp.logaddexp(0.0, rest - part)
