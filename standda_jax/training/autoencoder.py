"""Training the autoencoder on frozen features."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Scalar

from standda_jax.training.initial import initial_weights
from standda_jax.training.loop import adam, descend, draw_rows, run_steps, start_optimiser
from standda_jax.training.modules import Autoencoder
from standda_jax.training.recipe import Recipe

State = tuple[Autoencoder, optax.OptState]


def _optimiser(recipe: Recipe) -> optax.GradientTransformation:
    return adam(recipe, recipe.autoencoder_rate, recipe.autoencoder_steps)


def _step(state: State, features: Float[Array, "batch features"], recipe: Recipe) -> State:
    def loss(autoencoder: Autoencoder) -> Scalar:
        error = autoencoder.error(features, recipe.error)
        # Training rows hold anomalies too. An autoencoder that learns them no longer finds them.
        kept = len(error) - math.floor(recipe.trim * len(error))
        cut = jnp.sort(jax.lax.stop_gradient(error))[kept - 1]
        return jnp.where(error > cut, 0.0, error).mean()

    return descend(loss, state[0], _optimiser(recipe), state[1])


def train_autoencoder(
    source: np.ndarray,
    target: np.ndarray,
    recipe: Recipe,
    rng: np.random.Generator,
    advance: Callable[[int], object],
) -> Autoencoder:
    """Train an autoencoder for both domains' features, which weigh equally."""
    widths = (*recipe.autoencoder_widths, source.shape[1])
    autoencoder = Autoencoder(
        initial_weights(np.vstack([source, target]), widths, recipe.init, rng)
    )
    domains = source.astype(np.float32), target.astype(np.float32)

    def draw_batches(steps: int) -> np.ndarray:
        return np.hstack([draw_rows(rows, steps, recipe.batch_size, rng) for rows in domains])

    state = autoencoder, start_optimiser(_optimiser(recipe), autoencoder)
    return run_steps(_step, state, draw_batches, recipe.autoencoder_steps, recipe, advance)[0]
