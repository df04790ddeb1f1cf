"""`lax.while_loop` that also runs within a `shard_map` that checks what varies between devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

State = TypeVar("State")


def varying(tree: State) -> State:
    """Mark constants as differing between devices, as they will after a loop's first step."""
    if not (axes := jax.sharding.get_abstract_mesh().manual_axes):
        return tree

    def mark(leaf: Any) -> Any:
        known = jax.typeof(leaf).manual_axis_type.varying
        return jax.lax.pcast(leaf, tuple(x for x in axes if x not in known), to="varying")

    return jax.tree.map(mark, tree)


def while_loop(
    goes_on: Callable[[State], Any], step: Callable[[State], State], start: State
) -> State:
    """Run `lax.while_loop` from a `start` that may hold constants."""
    return jax.lax.while_loop(goes_on, lambda state: varying(step(state)), varying(start))
