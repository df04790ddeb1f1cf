"""Where a line or a parabola in t changes its sign."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

# The coefficients of 1, t and perhaps t^2, for many polynomials at once.
Terms = Sequence[Float[Array, "..."]]


def sign_changes(terms: Terms) -> tuple[list[Array], Bool[Array, "..."]]:
    """The t at which the sign changes, NaN where there are fewer; and if it ends up positive."""
    if len(terms) == 2:
        value, slope = terms
        crossing = -value / jnp.where(slope == 0, jnp.nan, slope)
        return [crossing], jnp.where(slope == 0, value, slope) > 0

    # Scaled, or the discriminant could overflow or underflow with the data's units.
    size = jnp.maximum(jnp.maximum(jnp.abs(terms[0]), jnp.abs(terms[1])), jnp.abs(terms[2]))
    c, b, a = (term / jnp.where(size > 0, size, 1.0) for term in terms)
    discriminant = b * b - 4 * a * c
    width = jnp.sqrt(jnp.where(discriminant > 0, discriminant, jnp.nan))
    # This form adds numbers of one sign, so neither root loses digits.
    q = jnp.where(a == 0, -b, -(b + jnp.copysign(width, b)) / 2)
    roots = [q / jnp.where(a == 0, jnp.nan, a), c / jnp.where(q == 0, jnp.nan, q)]
    return roots, jnp.where(a != 0, a, jnp.where(b != 0, b, c)) > 0


def sign_after(terms: Terms, t: Scalar) -> tuple[Bool[Array, "..."], Float[Array, "..."]]:
    """Whether each polynomial is positive just past t, and where that next changes."""
    # As in siReLU, the sign is read off the roots, so the next change is strictly ahead.
    roots, positive = sign_changes(terms)
    until = jnp.array(jnp.inf)
    for root in roots:
        positive ^= root > t
        until = jnp.minimum(until, jnp.where(root > t, root, jnp.inf))
    return positive, until
