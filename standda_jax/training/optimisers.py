"""A user's Optax optimiser, as the plain transformation that the training loop takes."""

from typing import Any

import jax
import optax

from standda_jax.training.loop import descend


def as_transformation(optimiser: Any, network: Any) -> optax.GradientTransformation:
    """Unwrap `MultiSteps` and `lookahead`, and raise if a step on `network` cannot be taken."""
    if isinstance(optimiser, optax.MultiSteps):
        optimiser = optax.GradientTransformationExtraArgs(optimiser.init, optimiser.update)
    if not isinstance(optimiser, optax.GradientTransformation):
        raise TypeError("An optimiser must be one of Optax's, such as optax.adam(1e-3).")
    if _is_lookahead(optimiser, network):
        optimiser = _with_slow_weights(optimiser)

    def step(network: Any) -> Any:
        return descend(optax.tree_utils.tree_sum, network, optimiser, optimiser.init(network))

    try:
        jax.eval_shape(step, network)
    except (AttributeError, TypeError, ValueError) as cause:
        raise ValueError(
            "The optimiser cannot take a step from the loss and its gradient on one minibatch, "
            f"which is all that training gives it: {cause}"
        ) from cause
    return optimiser


def _is_lookahead(optimiser: Any, network: Any) -> bool:
    try:
        state = jax.eval_shape(optimiser.init, optax.LookaheadParams.init_synced(network))
    except Exception:  # A user's masks and labels know only the network itself.
        return False
    parts = jax.tree.leaves(state, is_leaf=lambda x: isinstance(x, optax.LookaheadState))
    return any(isinstance(part, optax.LookaheadState) for part in parts)


def _with_slow_weights(lookahead: Any) -> optax.GradientTransformation:
    """Keep lookahead's second set of weights in its state, so that the network has only one."""

    def init(network: Any) -> tuple[Any, Any]:
        return lookahead.init(optax.LookaheadParams.init_synced(network)), network

    def update(gradient: Any, state: Any, network: Any = None) -> tuple[Any, Any]:
        inner, slow = state
        updates, inner = lookahead.update(gradient, inner, optax.LookaheadParams(network, slow))
        return updates.fast, (inner, optax.apply_updates(slow, updates.slow))

    return optax.GradientTransformation(init, update)
