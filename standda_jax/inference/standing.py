"""Whether the flagged rows still outscore the others, from each row's current line."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from standda_jax.inference.selection import TIE_RTOL

# A flagged row must lead by more than a tie. Half the selection's tolerance keeps the
# observed data inside the region when the two passes round differently.
LEAD = 1 - TIE_RTOL / 2


class Scores(NamedTuple):
    """Scores `value + t * slope`, each known to hold up to its `end`."""

    value: Float[Array, " rows"]
    slope: Float[Array, " rows"]
    end: Float[Array, " rows"]

    def with_row(self, row: Int[Array, ""], line: "Scores", condition: Array) -> "Scores":
        """Replace one row's line, if `condition` holds."""
        chosen = condition & (jnp.arange(len(self.value)) == row)
        return Scores(*(jnp.where(chosen, *pair) for pair in zip(line, self, strict=True)))

    def with_constant(self, score: Scalar) -> "Scores":
        """Append a score that never moves. An infinite one stands for no row, and never holds."""
        end = jnp.where(jnp.isfinite(score), jnp.inf, -jnp.inf)
        return Scores(*map(jnp.append, self, (score, jnp.zeros(()), end)))


def compare(high: Scores, low: Scores, t: Scalar) -> tuple[Bool[Array, ""], Scalar]:
    """Whether all `high` scores exceed all `low` ones just past t, and until when that stands.

    Only lines that still hold at t are compared. One pair in the wrong order settles the
    matter for as long as it stays so, whatever the other rows do.
    """
    gap = LEAD * high.value[:, None] - low.value
    gain = LEAD * high.slope[:, None] - low.slope
    end = jnp.minimum(high.end[:, None], low.end)
    known = end > t
    # As in siReLU, the order is read off the crossing, so the next event is strictly ahead.
    crossing = -gap / jnp.where(gain == 0, 1.0, gain)
    ahead = (gain != 0) & (crossing > t)
    leads = jnp.where(gain == 0, gap > 0, ahead == (gain < 0))
    until = jnp.where(ahead, jnp.minimum(crossing, end), end)
    wrong_until = until.max(where=known & ~leads, initial=-jnp.inf)
    ordered = wrong_until == -jnp.inf
    return ordered, jnp.where(ordered, until.min(where=known, initial=jnp.inf), wrong_until)
