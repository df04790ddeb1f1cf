"""The whole of training: the extractor, then the autoencoder, then a check of both."""

from collections.abc import Callable

import jax
import numpy as np

from standda_jax.network.layers import Dense, Layer
from standda_jax.network.model import Model
from standda_jax.training.autoencoder import train_autoencoder
from standda_jax.training.collapse import Health, measure_health
from standda_jax.training.modules import Perceptron
from standda_jax.training.recipe import Recipe
from standda_jax.training.wdgrl import train_extractor

ROWS_PER_BATCH = 4096
HEALTH_ROWS_PER_DOMAIN = 1024


def train(
    source: np.ndarray,
    target: np.ndarray,
    recipe: Recipe,
    rng: np.random.Generator,
    advance: Callable[[int], object],
) -> tuple[Model, Health]:
    """Train in float32, whatever JAX's global setting. `advance` is told of finished steps."""
    with jax.enable_x64(False):
        network = train_extractor(source, target, recipe, rng, advance)
        extractor = _finite_layers(network, "extractor")
        features = _apply(extractor, source), _apply(extractor, target)
        autoencoder = _finite_layers(
            train_autoencoder(*features, recipe, rng, advance), "autoencoder"
        )

    samples = [rng.permutation(len(rows))[:HEALTH_ROWS_PER_DOMAIN] for rows in features]
    centred = [
        rows[i] - rows.mean(axis=0) for rows, i in zip((source, target), samples, strict=True)
    ]
    sampled = np.vstack([rows[i] for rows, i in zip(features, samples, strict=True)])
    health = measure_health(np.vstack(centred), sampled, _apply(autoencoder, sampled))
    return Model(extractor, autoencoder, error=recipe.error), health


def _finite_layers(network: Perceptron, name: str) -> list[Layer]:
    layers = network.to_layers()
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(layers)):
        raise ValueError(
            f"Training diverged: the {name} has NaN or infinite weights. Lower {name}_rate, "
            "or use scaling='domain' if the columns' values are large."
        )
    return layers


def _apply(layers: list[Layer], rows: np.ndarray) -> np.ndarray:
    """A perceptron's output. In NumPy, since each table has a new shape and is seen once."""
    outputs = []
    for start in range(0, len(rows), ROWS_PER_BATCH):
        part = rows[start : start + ROWS_PER_BATCH]
        for layer in layers:
            part = (
                part @ layer.weight + layer.bias if isinstance(layer, Dense) else part.clip(min=0)
            )
        outputs.append(part)
    return np.vstack(outputs)
