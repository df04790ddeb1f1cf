"""Running a training step many times: compiled in chunks, with a report after each."""

from collections.abc import Callable
from typing import Any, TypeVar

import flax
import jax
import numpy as np
import optax
from jaxtyping import Array, Int

from standda_jax.basics.compiling import Program
from standda_jax.training.recipe import Recipe

State = TypeVar("State")
Step = Callable[[State, Any, Recipe], State]

STEPS_PER_CHUNK = 50
LIBRARIES = flax.__version__, optax.__version__  # They are part of a cached loop's name.


def run_steps(
    step: Step[State],
    state: State,
    draw_batches: Callable[[int], Any],
    steps: int,
    recipe: Recipe,
    advance: Callable[[int], object],
) -> State:
    """Apply `step` to `state`, once for each of `steps` minibatches.

    The minibatches are drawn on the host, so the compiled loop never sees the size of a table
    and serves every fold.
    """
    arrays, structure = jax.tree.flatten(state)  # Once, since Flax modules are slow to flatten.
    static = {"structure": structure, "step": step, "recipe": recipe, "libraries": LIBRARIES}
    # A user's optimiser has no name that the cache on disk could know it by.
    run = _own_chunk if recipe.optimisers is None else _users_chunk
    for done in range(0, steps, STEPS_PER_CHUNK):
        count = min(STEPS_PER_CHUNK, steps - done)
        batches = draw_batches(STEPS_PER_CHUNK)
        arrays = jax.block_until_ready(run(arrays, batches, np.int32(count), **static))
        advance(count)
    return jax.tree.unflatten(structure, arrays)


def _run_chunk(
    arrays: list[Array],
    batches: Any,
    count: Int[Array, ""],
    structure: Any,
    step: Step[State],
    recipe: Recipe,
    libraries: tuple[str, ...],
) -> list[Array]:
    def body(index: Int[Array, ""], state: State) -> State:
        return step(state, jax.tree.map(lambda part: part[index], batches), recipe)

    return jax.tree.leaves(jax.lax.fori_loop(0, count, body, jax.tree.unflatten(structure, arrays)))


_own_chunk = Program(_run_chunk)
_users_chunk = jax.jit(_run_chunk, static_argnames=("structure", "step", "recipe", "libraries"))


def draw_rows(rows: np.ndarray, steps: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return `steps` minibatches, with replacement, so that a table of any length can fill them."""
    return rows[rng.integers(len(rows), size=(steps, size))].astype(np.float32, copy=False)


def start_optimiser(
    optimiser: optax.GradientTransformation, network: Any, recipe: Recipe
) -> optax.OptState:
    """Make the first state. Adam's is all zeros, which `init` would compile for each shape."""
    if recipe.optimisers is not None:
        return optimiser.init(network)
    shapes = jax.eval_shape(optimiser.init, network)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def descend(
    loss: Callable[[State], Array],
    network: State,
    optimiser: optax.GradientTransformation,
    optimiser_state: optax.OptState,
) -> tuple[State, optax.OptState]:
    """Update `network` once, against `loss`."""
    value, gradient = jax.value_and_grad(loss)(network)
    # An optimiser with a line search needs the last three.
    updates, optimiser_state = optax.with_extra_args_support(optimiser).update(
        gradient, optimiser_state, network, value=value, grad=gradient, value_fn=loss
    )
    return optax.apply_updates(network, updates), optimiser_state


def adam(recipe: Recipe, rate: float, steps: int) -> optax.GradientTransformation:
    """Return Adam, with a linear warm-up to `rate` and a cosine decay over `steps`."""
    warmup = min(recipe.warmup_steps, steps // 2)
    start = 0.0 if warmup else rate
    return optax.adam(optax.warmup_cosine_decay_schedule(start, rate, warmup, max(steps, 1)))
