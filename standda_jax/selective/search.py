"""The walk along the line: from the observed data upwards, and then downwards, piece by piece."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from standda_jax.basics.loops import while_loop
from standda_jax.distributions.tails import Tails, log_between
from standda_jax.inference.result import Status, first_that_applies
from standda_jax.inference.search.line import Truncation
from standda_jax.network.forward import LOOK_AHEAD

# From a direction and a distance along it: whether the selection there is the observed one, and
# the distance up to which that stands.
PieceAt = Callable[[Scalar, Scalar], tuple[Bool[Array, ""], Scalar]]


class Walk(NamedTuple):
    """The state of one search. Distances are from the observed data, in standard deviations."""

    side: Scalar  # 1 on the way up, -1 on the way down, and 0 once both are done
    distance: Scalar  # everything nearer on this side is accounted for
    tails: Tails  # the null's masses there
    is_inside: Bool[Array, ""]  # whether the last piece was in the region
    searched: Float[Array, " 2"]  # the signed distances at which both sides have ended
    Z: Truncation  # the region so far, with its endpoints in the order of their finding


def search(
    piece_at: PieceAt,
    tails_at: Callable[[Scalar], Tails],
    reach: tuple[Scalar, Scalar],
    rtol: Scalar,
    wanted: Bool[Array, ""],
    max_steps: int,
    max_endpoints: int,
) -> tuple[Truncation, Float[Array, " 2"]]:
    """Weigh the region within `reach` below and above the data, and say how far that took.

    Each side ends once the rest of its tail is below `rtol` of the mass found on it.
    """
    at_start = tails_at(jnp.zeros(()))

    def step(walk: Walk) -> Walk:
        Z, goes_up, near = walk.Z, walk.side > 0, walk.distance
        limit, at = jnp.where(goes_up, reach[1], reach[0]), near + LOOK_AHEAD * (1 + near)
        inside, end = piece_at(walk.side, at)
        far = jnp.minimum(jnp.maximum(end, at), limit)
        tails = tails_at(walk.side * far)
        lower, upper = (
            jax.tree.map(lambda x, y: jnp.where(goes_up, x, y), *pair)
            for pair in ((walk.tails, tails), (tails, walk.tails))
        )
        mass = jnp.where(goes_up, Z.log_above, Z.log_below)
        mass = jnp.logaddexp(mass, jnp.where(inside, log_between(lower, upper), -jnp.inf))
        rest = jnp.where(goes_up, tails.above, cast(Array, tails.below))
        turns = (far >= limit) | (rest < jnp.log(rtol) + mass)

        # A piece can open or close an interval at its near end, and the side's last at its far end.
        opens, closes = inside != walk.is_inside, inside & turns
        places = jnp.arange(max_endpoints) - Z.crossings
        endpoints = jnp.where(opens & (places == 0), walk.side * near, Z.endpoints)
        Z = Truncation(
            log_below=jnp.where(goes_up, Z.log_below, mass),
            log_above=jnp.where(goes_up, mass, Z.log_above),
            endpoints=jnp.where(closes & (places == opens), walk.side * far, endpoints),
            crossings=Z.crossings + opens + closes,
            steps=Z.steps + 1,
            status=first_that_applies(
                (jnp.isnan(end), Status.NOT_FINITE),
                ((Z.steps + 1 >= max_steps) & (goes_up | ~turns), Status.SEARCH_LIMIT),
            ),
        )
        return Walk(
            side=jnp.where(turns, jnp.where(goes_up, -1.0, 0.0), walk.side),
            distance=jnp.where(turns, 0.0, far),
            tails=jax.tree.map(lambda x, y: jnp.where(turns, x, y), at_start, tails),
            is_inside=inside & ~turns,
            searched=jnp.where(jnp.array([-1.0, 1.0]) == walk.side, walk.side * far, walk.searched),
            Z=Z,
        )

    def goes_on(walk: Walk) -> Bool[Array, ""]:
        return (walk.side != 0) & (walk.Z.status == Status.OK)

    no_mass, none = jnp.array(-jnp.inf), jnp.array(0)
    empty = Truncation(
        no_mass, no_mass, jnp.full(max_endpoints, jnp.nan), none, none, jnp.int32(Status.OK)
    )
    start = Walk(1.0 * wanted, jnp.zeros(()), at_start, jnp.array(False), jnp.zeros(2), empty)
    walk = while_loop(goes_on, step, start)
    return _joined(walk.Z), walk.searched


def _joined(Z: Truncation) -> Truncation:
    """Sort the endpoints, and join the two intervals that meet at the observed data."""
    at_data = (Z.endpoints == 0).sum()
    endpoints = jnp.sort(jnp.where((Z.endpoints == 0) & (at_data == 2), jnp.nan, Z.endpoints))
    is_whole = Z.crossings <= len(endpoints)
    # On a tie, the data may lie in no interval of their own region.
    is_unstable = (Z.status == Status.OK) & (at_data == 0) & is_whole
    return Z._replace(
        endpoints=jnp.where(is_whole, endpoints, jnp.nan),
        status=jnp.where(is_unstable, Status.UNSTABLE, Z.status),
    )
