"""A check on the interpreter: the plain function must select the same on each piece."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from standda_jax.basics.loops import while_loop

# Rounding makes ties where two values cross, so a long piece is also probed near its ends.
LONG = 0.01  # standard deviations
MARGIN = 2.0**-17  # of its length
# The mass in doubt may be this share of the region's. A network in float32 moves each end a little.
MAX_DOUBT = 1e-4
NEAR_END, FAR_END, MIDDLE, DONE = range(4)


class Probe(NamedTuple):
    """A point at which the plain function is called."""

    place: Int[Array, ""]
    share: Scalar  # of the piece's length that lies between the point and its end
    log_doubt: Scalar  # the mass so far on which the two differ


def log_mass_in_doubt(
    agrees_at: Callable[[Scalar], Bool[Array, ""]],
    log_density_at: Callable[[Scalar], Scalar],
    near: Scalar,
    far: Scalar,
) -> Scalar:
    """Probe a piece at both ends and in the middle, and weigh the part on which the two differ.

    A probe that finds a difference moves inwards until that ends.
    """

    def first_share(place: Array) -> Scalar:
        return jnp.where(place == MIDDLE, 0.5, MARGIN)

    def step(probe: Probe) -> Probe:
        inwards = probe.share * (far - near)
        at = jnp.where(probe.place == FAR_END, far - inwards, near + inwards)
        agrees, log_mass = agrees_at(at), log_density_at(at) + jnp.log(inwards)
        is_over = agrees | (probe.share >= 0.5)
        return Probe(
            place=probe.place + is_over,
            share=jnp.where(is_over, first_share(probe.place + 1), 2 * probe.share),
            log_doubt=jnp.logaddexp(probe.log_doubt, jnp.where(agrees, -jnp.inf, log_mass)),
        )

    place = jnp.select([far <= near, far < near + LONG], [DONE, MIDDLE], NEAR_END)
    start = Probe(place, first_share(place), jnp.array(-jnp.inf))
    return while_loop(lambda probe: probe.place < DONE, step, start).log_doubt
