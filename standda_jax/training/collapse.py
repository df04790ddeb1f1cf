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
    relative to what so many features could hold."""
    autoencoder: float
    """The variance of the reconstructions over that of the features."""

    def warnings(self) -> list[str]:
        """Give a warning with a remedy for each network that has collapsed."""
        found = []
        if self.extractor < MIN_RETAINED:
            found.append(
                f"The extractor has collapsed: its features keep {self.extractor:.0%} of the "
                "variation in the rows, so anomalies may go unflagged. Try scaling='domain', "
                "or fewer columns. In Python, you can also raise decoder_weight, lower "
                "extractor_rate, or widen extractor_widths."
            )
        if self.autoencoder < MIN_REPRODUCED:
            found.append(
                "The autoencoder has collapsed: it returns nearly the same output for every row, "
                "so a score is only a distance from one point. Try scaling='domain', or "
                "another seed. In Python, you can also use init='data', lower autoencoder_rate, "
                "or widen the narrowest of autoencoder_widths."
            )
        return found


def measure_health(centred: np.ndarray, features: np.ndarray, rebuilt: np.ndarray) -> Health:
    """Measure both networks on centred training rows, their features and reconstructions."""
    spread = features - features.mean(axis=0)
    directions, sizes, _ = np.linalg.svd(spread, full_matrices=False)
    noise = FAINT**2 * (features**2).sum() + np.finfo(float).tiny
    recovered = sizes**2 / (sizes**2 + noise) @ (directions.T @ centred) ** 2
    capacity = (np.linalg.svd(centred, compute_uv=False)[: features.shape[1]] ** 2).sum()
    return Health(
        extractor=_ratio(recovered.sum(), capacity),
        autoencoder=_ratio(rebuilt.var(axis=0).sum(), features.var(axis=0).sum()),
    )


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else 0.0
