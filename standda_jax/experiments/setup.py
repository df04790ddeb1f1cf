"""What the studies share."""

from typing import Any

import numpy as np

from standda_jax.estimator import StandDA


def paper_detector(**params: Any) -> StandDA:
    """An unfitted detector in the paper's configuration; `params` change it.

    Both domains share the extractor, with no centring, and the autoencoder learns from all rows.
    The decoder loss, the initialisation and the warm-up stay on, or the networks would collapse.

    >>> paper_detector(random_state=0)
    StandDA(random_state=0, scaling='none', test='l1', trim=0.0)
    """
    paper: dict[str, Any] = {"test": "l1", "scaling": "none", "trim": 0.0}
    return StandDA(**paper | params)


def seed_from(rng: np.random.Generator) -> int:
    """A `random_state` for a detector."""
    return int(rng.integers(2**31))
