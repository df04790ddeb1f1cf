"""A check on the interpreter: the plain function must select the same on each piece."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Scalar

from standda_jax.basics.loops import while_loop

# Rounding makes ties where two values cross, so a long piece is also probed near its ends.
LONG = 0.01  # standard deviations
MARGIN = 2.0**-17  # of its length
# The mass in doubt may be this share of the region's. A network in float32 moves each end a little.
MAX_DOUBT = 1e-4


def log_mass_in_doubt(
    agrees_at: Callable[[Scalar], Bool[Array, ""]],
    log_mass: Callable[[Array, Array], Array],
    near: Scalar,
    far: Scalar,
) -> Scalar:
    """Probe a piece at both ends and in the middle, and weigh the part on which the two differ.

    A probe that finds a difference moves inwards until that ends. One in the middle puts the whole
    piece in doubt.
    """
    starts, stops = jnp.array([near, far, near]), jnp.array([far, near, far])
    first_shares = jnp.array([MARGIN, MARGIN, 0.5])

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        probe, shares = state
        agrees = agrees_at(starts[probe] + shares[probe] * (stops - starts)[probe])
        shares = shares * jnp.where(~agrees & (jnp.arange(3) == probe), 2, 1)
        return probe + (agrees | (shares[probe] == 1)), shares

    first = jnp.select([far <= near, far < near + LONG], [3, 2], 0)
    shares = while_loop(lambda state: state[0] < 3, step, (first, first_shares))[1]
    reached, differs = starts + shares * (stops - starts), shares > first_shares

    def weigh(_: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        masses = log_mass(jnp.minimum(starts, reached), jnp.maximum(starts, reached))
        return jnp.array(False), logsumexp(jnp.where(differs, masses, -jnp.inf))

    # Tails are slow to compute. Unlike a `cond`, a loop skips them under `vmap` too.
    return while_loop(lambda state: state[0], weigh, (differs.any(), jnp.array(-jnp.inf)))[1]
