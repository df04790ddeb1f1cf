"""Measuring whether a trained network still responds to its input."""

from typing import NamedTuple

import numpy as np

# Variation below this share of the features' size is too faint for a score to notice.
FAINT = 0.03
MIN_RETAINED = 0.5
MIN_REPRODUCED = 1e-3


class Health(NamedTuple):
    """Two shares that are near 0 for a constant network."""

    extractor: float
    """Of the input's variance within domains, what a linear map recovers from the features,
    relative to what as many of the columns hold."""
    autoencoder: float
    """The variance of the reconstructions over that of the features."""

    @property
    def has_collapsed(self) -> tuple[bool, bool]:
        """Of the extractor, and of the autoencoder."""
        return self.extractor < MIN_RETAINED, self.autoencoder < MIN_REPRODUCED


def measure_health(centred: np.ndarray, features: np.ndarray, rebuilt: np.ndarray) -> Health:
    """Measure both networks on centred training rows, their features and reconstructions."""
    spread = features - features.mean(axis=0)
    directions, sizes, _ = np.linalg.svd(spread, full_matrices=False)
    noise = FAINT**2 * (features**2).sum() + np.finfo(float).tiny
    recovered = sizes**2 / (sizes**2 + noise) @ (directions.T @ centred) ** 2
    capacity = (centred**2).sum() * min(1.0, features.shape[1] / centred.shape[1])
    return Health(
        extractor=min(_ratio(recovered.sum(), capacity), 1.0),
        autoencoder=_ratio(rebuilt.var(axis=0).sum(), features.var(axis=0).sum()),
    )


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else 0.0
