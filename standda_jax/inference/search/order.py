"""Whether the flagged rows still outscore the others, from each row's current piece."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from standda_jax.inference.selection import TIE_RTOL

# A flagged row must lead by more than a tie. Half the selection's tolerance keeps the
# observed data inside the region when the two passes round differently.
LEAD = 1 - TIE_RTOL / 2
# The coefficients of 1, z and perhaps z^2, for many polynomials at once.
Terms = Sequence[Float[Array, "..."]]


def sign_changes(terms: Terms) -> tuple[list[Array], Bool[Array, "..."]]:
    """Find the z at which the sign changes, or NaN; and say if it ends up positive."""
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


def sign_after(terms: Terms, z: Scalar) -> tuple[Bool[Array, "..."], Float[Array, "..."]]:
    """Say whether each polynomial is positive just past z, and where that next changes."""
    # As in siReLU, the sign is read off the roots, so the next change is strictly ahead.
    roots, positive = sign_changes(terms)
    until = jnp.array(jnp.inf)
    for root in roots:
        positive ^= root > z
        until = jnp.minimum(until, jnp.where(root > z, root, jnp.inf))
    return positive, until


class Scores(NamedTuple):
    """Scores as polynomials in z, each known to hold up to its `end`."""

    terms: tuple[Float[Array, " rows"], ...]  # the coefficients of 1, z and perhaps z^2
    end: Float[Array, " rows"]

    @classmethod
    def constant(cls, value: Array, end: Array, degree: int) -> "Scores":
        """Make scores that do not move."""
        return cls((value, *[jnp.zeros_like(value)] * degree), end)

    def at(self, z: Scalar) -> Float[Array, " rows"]:
        """Return the values at z."""
        value = self.terms[-1]
        for term in self.terms[-2::-1]:
            value = term + z * value
        return value

    def take(self, rows: Int[Array, "..."]) -> "Scores":
        """Return some rows' pieces."""
        return jax.tree.map(lambda part: part[rows], self)

    def with_row(self, row: Int[Array, ""], piece: "Scores", condition: Array) -> "Scores":
        """Replace one row's piece, if `condition` holds."""
        chosen = condition & (jnp.arange(len(self.end)) == row)
        return jax.tree.map(lambda new, old: jnp.where(chosen, new, old), piece, self)

    def with_constant(self, score: Scalar) -> "Scores":
        """Append a score that never moves. An infinite one stands for no row, and never holds."""
        end = jnp.where(jnp.isfinite(score), jnp.inf, -jnp.inf)
        return jax.tree.map(jnp.append, self, Scores.constant(score, end, len(self.terms) - 1))


def compare(high: Scores, low: Scores, z: Scalar) -> tuple[Bool[Array, ""], Scalar]:
    """Say whether all `high` scores exceed all `low` ones just past z, and until when that stands.

    Only pieces that still hold at z are compared. One pair in the wrong order settles the
    matter for as long as it stays so, whatever the other rows do.
    """
    gap = [
        LEAD * above[:, None] - below for above, below in zip(high.terms, low.terms, strict=True)
    ]
    end = jnp.minimum(high.end[:, None], low.end)
    known = end > z
    leads, crossing = sign_after(gap, z)
    until = jnp.minimum(crossing, end)
    wrong_until = until.max(where=known & ~leads, initial=-jnp.inf)
    ordered = wrong_until == -jnp.inf
    return ordered, jnp.where(ordered, until.min(where=known, initial=jnp.inf), wrong_until)
