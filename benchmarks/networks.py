"""The paper's architectures, with random weights that keep every layer alive."""

from collections.abc import Sequence

import numpy as np

import standda_jax as sd

FUNNEL = (64, 32, 16, 8, 4, 2, 4, 8, 16, 32, 64)
# Units start this many standard deviations into their active side. With less, the slopes of a
# deep network grow with every layer, and its pieces with them: to 100,000 at a margin of 2.
DEEP_MARGIN = 3.0


def _chain(
    widths: Sequence[int], rows: np.ndarray, margin: float, rng: np.random.Generator
) -> tuple[list, np.ndarray]:
    """Orthogonal layers, scaled so that each unit has a standard deviation of 1 on `rows`."""
    layers: list = []
    for number, width in enumerate(widths, start=1):
        size = max(width, rows.shape[1])
        weight = np.linalg.qr(rng.normal(size=(size, size)))[0][: rows.shape[1], :width]
        weight = weight / (rows @ weight).std(axis=0)
        bias = margin - rows.mean(axis=0) @ weight
        layers.append(sd.Dense(weight, bias))
        rows = rows @ weight + bias
        if number < len(widths):
            layers.append(sd.ReLU())
            rows = np.maximum(rows, 0)
    return layers, rows


def living_model(
    extractor: Sequence[int],
    autoencoder: Sequence[int],
    rows: np.ndarray,
    rng: np.random.Generator,
    margin: float = 1.0,
) -> sd.Model:
    """A model with these layers, and an output layer of the features' width."""
    extractor_layers, features = _chain(extractor, rows, margin, rng)
    return sd.Model(
        extractor_layers, _chain([*autoencoder, extractor[-1]], features, margin, rng)[0]
    )


def deep_model(depth: int, rows: np.ndarray, rng: np.random.Generator) -> sd.Model:
    """The model of the paper's timing study: `depth` layers of 128 units around the funnel."""
    half = [128] * (depth // 2)
    return living_model([500, 100, 128], [*half, *FUNNEL, *half[1:]], rows, rng, DEEP_MARGIN)


def living_share(model: sd.Model, rows: np.ndarray) -> float:
    """The share of units that vary between these rows, in the layer where it is lowest."""
    shares = []
    for layer in [*model.extractor, *model.autoencoder]:
        rows = rows @ layer.weight + layer.bias if vars(layer) else np.maximum(rows, 0)
        shares.append(np.mean(rows.std(axis=0) > 0.1))
    return min(shares)
