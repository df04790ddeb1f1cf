"""What the studies share."""

from typing import Any

import numpy as np

from standda_jax.estimator.standda import StandDA


def paper_networks() -> dict[str, Any]:
    """The parameters that give `StandDA` the paper's networks, and the training that they need.

    >>> StandDA(**paper_networks()).extractor_widths
    (500, 100)
    """
    return {
        "extractor_widths": (500, 100),
        "critic_widths": (100,),
        "autoencoder_widths": (100, 64, 32, 16, 8, 4, 2, 4, 8, 16, 32, 64, 100),
        "extractor_steps": 300,
        "critic_steps": 5,
        "autoencoder_steps": 1000,
        "warmup_steps": 100,
        **dict.fromkeys(["extractor_rate", "critic_rate", "autoencoder_rate"], 1e-3),
    }


def paper_detector(**params: Any) -> StandDA:
    """An unfitted detector in the paper's configuration; `params` change it.

    Both domains share the extractor, with no centring, and the autoencoder learns from all rows.
    The decoder loss, the initialisation and the warm-up stay on, or the networks would collapse.

    >>> paper_detector(random_state=0).scaling
    'none'
    """
    paper: dict[str, Any] = {"test": "l1", "scaling": "none", "trim": 0.0}
    return StandDA(**paper_networks() | paper | params)


def seed_from(rng: np.random.Generator) -> int:
    """A `random_state` for a detector."""
    return int(rng.integers(2**31))
