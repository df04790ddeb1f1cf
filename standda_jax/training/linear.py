"""The linear autoencoder of a scatter's factors, which needs no training."""

from typing import cast

import numpy as np

from standda_jax.distributions.inverses import FactorInverse
from standda_jax.network.layers import Dense
from standda_jax.network.model import Model
from standda_jax.network.structured import Sparse
from standda_jax.training.collapse import Health

BOTTLENECK_STEP = 128  # Idle units fill it up, so that all parts of a run share compiled code.


def linear_model(center: np.ndarray, inverse: FactorInverse) -> Model:
    """Return a model whose score is a row's squared Mahalanobis distance from the `center`.

    The extractor gives each column its unit. The autoencoder rebuilds a row along each axis, and
    the more fully the more normal rows vary there.
    """
    unit, width = inverse.unit, len(center)
    extractor = Sparse(1 / unit[:, None], -center / unit, np.arange(width)[:, None], width)
    idle = np.zeros((-len(inverse.axes) % BOTTLENECK_STEP, width))
    encoder, decoder = (np.vstack([x, idle]) for x in (inverse.axes, inverse.decoder))
    return Model([extractor], [Dense(encoder.T), Dense(decoder)], error="squared")


def linear_health(model: Model) -> Health:
    """Measure such a model on the rows that its scatter describes. Its extractor loses nothing."""
    encoder = cast("Dense", model.autoencoder[0]).weight
    variances = (encoder**2).sum(axis=0)
    rebuilt = (np.sqrt(1 + variances) - 1) ** 2
    return Health(1.0, float(rebuilt.sum() / (len(encoder) + variances.sum())))
