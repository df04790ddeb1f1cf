"""Normal, gamma and beta tails in log space. JAX's own underflow."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, gammaln, logsumexp, xlogy
from jaxtyping import Array, Scalar

MAX_FRACTION_STEPS = 2000
FRACTION_RTOL = 1e-15
TINY = 1e-300
# Past this point the asymptotic series is exact in float64, and erfc has not yet underflowed.
SERIES_FROM = 20.0
SERIES_TERMS = 12
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


class Tails(NamedTuple):
    """The log of the null's mass on either side of a point, up to one constant."""

    above: Array
    below: Array | None  # inf from about the median on, where `above` keeps more digits


def log_difference(larger: Array, smaller: Array) -> Array:
    """Return log(exp(larger) - exp(smaller)), or -inf where rounding has closed the gap."""
    # XLA may fuse a product into the subtraction, which can then disagree with the comparison.
    gap = jnp.minimum(smaller - larger, 0.0)
    return jnp.where(smaller < larger, larger + jnp.log(-jnp.expm1(gap)), -jnp.inf)


def log_between(start: Tails, end: Tails) -> Array:
    """Return the log of the mass between two points."""
    by_upper_tails = log_difference(start.above, end.above)
    if start.below is None or end.below is None:
        return by_upper_tails
    return jnp.where(end.below < jnp.inf, log_difference(end.below, start.below), by_upper_tails)


def log_share(part: Array, rest: Array) -> Array:
    """Return log(exp(part) / (exp(part) + exp(rest))), exact also where it is nearly 0."""
    return -jnp.logaddexp(0.0, rest - part)


def log_mills_ratio(x: Array) -> Array:
    """Return log(P(Z > x) / density(x)) for a standard normal Z and x >= 0.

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
    """Return log(P(Z > origin + t) / density(origin)) for a standard normal Z and origin + t >= 0.

    Dividing by the density keeps differences in t exact however far out `origin` lies.
    """
    return log_mills_ratio(origin + t) - t * (origin + t / 2)


def log_normal_tail(x: Array) -> Array:
    """Return log P(Z > x) for a standard normal Z and x >= 0."""
    return log_normal_tail_from(jnp.zeros_like(x), x) - LOG_SQRT_2PI


def _log_powers(z: Array, powers: np.ndarray) -> Array:
    """Return log(x^k / k!) for x = z^2 / 2 and each power k, along a new last axis."""
    constants = np.array([k * math.log(2) + math.lgamma(k + 1) for k in powers])
    return xlogy(2 * powers, z[..., None]) - constants


def chi_tails(columns: int, origin: Scalar, t: Array) -> Tails:
    """Return the tails of a chi variable at `origin + t`, times exp(origin^2 / 2).

    For whole degrees of freedom, both are sums of Poisson terms, and the upper one is finite.
    """
    z, shape = jnp.maximum(origin + t, 0.0), columns / 2
    upper = _log_powers(z, np.arange(shape % 1, shape))
    if columns % 2:
        erfc_term = log_mills_ratio(z) + math.log(2 / math.pi) / 2
        upper = jnp.concatenate([upper, erfc_term[..., None]], axis=-1)
    # Up to the mode, the terms fall below rounding within this many.
    lower = _log_powers(z, shape + np.arange(25 + 9 * math.sqrt(shape)))
    decay = -t * (origin + t / 2)
    return Tails(
        above=jnp.where(t < jnp.inf, decay + logsumexp(upper, axis=-1), -jnp.inf),
        below=jnp.where(z**2 < columns, decay + logsumexp(lower, axis=-1), jnp.inf),
    )


def beta_tails(columns: int, origin: Scalar, dof: Scalar, t: Array) -> Tails:
    """Return the tails at z = origin + t, where z^2 / (origin^2 + dof) is a beta variable."""
    a, b, total = columns / 2, (dof - columns + 1) / 2, origin**2 + dof
    share = jnp.minimum((origin + t).clip(min=0.0) ** 2 / total, 1.0)
    rest = ((dof - t * (2 * origin + t)) / total).clip(0.0, 1.0)  # 1 - share, with all its digits
    log_rest = jnp.where(share < 0.5, jnp.log1p(-share), jnp.log(rest))
    return _beta_tails(a, b, jnp.log(share), log_rest)


def student_tails(columns: Any, dof: Scalar, z: Array) -> Tails:
    """Return the tails of z, for z^2 / d ~ F(d, dof). No square is taken, since z may be huge."""
    log_odds = 2 * jnp.log(z) - jnp.log(dof)
    log_share, log_rest = -jnp.logaddexp(0.0, -log_odds), -jnp.logaddexp(0.0, log_odds)
    return _beta_tails(columns / 2, dof / 2, log_share, log_rest)


def _beta_tails(a: Any, b: Scalar, log_share: Array, log_rest: Array) -> Tails:
    """Return the tails of Beta(a, b), given the logs of a point and of one minus it."""
    share, rest = jnp.exp(log_share), jnp.exp(log_rest)
    front = a * log_share + b * log_rest + gammaln(a + b) - gammaln(a) - gammaln(b)
    is_low = share < (a + 1) / (a + b + 2)
    p, q = jnp.where(is_low, a, b), jnp.where(is_low, b, a)
    smaller = front - jnp.log(p * _beta_fraction(p, q, jnp.where(is_low, share, rest)))
    return Tails(
        above=jnp.where(is_low, jnp.log1p(-jnp.exp(smaller)), smaller),
        below=jnp.where(is_low, smaller, jnp.inf),
    )


def _beta_fraction(p: Array, q: Array, x: Array) -> Array:
    """Evaluate the continued fraction of the incomplete beta function, by Lentz's method.

    It converges quickly for x < (p + 1) / (p + q + 2).
    """
    State = tuple[Array, Array, Array, Array, Array]

    def step(state: State) -> State:
        m, value, numerators, denominators, _ = state
        odd = -(p + m) * (p + q + m) * x / ((p + 2 * m) * (p + 2 * m + 1))
        even = (m + 1) * (q - m - 1) * x / ((p + 2 * m + 1) * (p + 2 * m + 2))
        change = jnp.ones_like(x)
        for term in (odd, even):
            numerators = _off_zero(1 + term / numerators)
            denominators = 1 / _off_zero(1 + term * denominators)
            change *= numerators * denominators
        return m + 1, value * change, numerators, denominators, change

    def goes_on(state: State) -> Array:
        return (state[0] < MAX_FRACTION_STEPS) & (jnp.abs(state[-1] - 1) > FRACTION_RTOL).any()

    one, zero = jnp.ones_like(x), jnp.zeros_like(x)
    return jax.lax.while_loop(goes_on, step, (jnp.zeros(()), one, one, zero, zero))[1]


def _off_zero(values: Array) -> Array:
    return jnp.where(jnp.abs(values) < TINY, TINY, values)
