"""Noise for columns whose rounding hides their own, or that seldom change.

Nearly all their departures would be equal, and a change by one step would stand out among those,
although the true values may differ by next to nothing.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from standda_jax.visits.variation import Variation

DITHER = 0.5  # steps, where a column shows no noise. There is none once its own reaches a step.


def dither_for(variation: Variation, centers: np.ndarray) -> np.ndarray:
    """Return the spread of the noise for values that are expected at these `centers`."""
    step = variation.resolution(centers)
    if variation.small_change:
        return np.maximum(DITHER * step, variation.unit)
    return DITHER * step * np.sqrt(1 - (np.minimum(variation.unit, step) / step) ** 2)


def normal_draws(hashes: np.ndarray, label: Hashable) -> np.ndarray:
    """Give each cell the same number in every run, whichever other rows the table has."""
    bits = pd.util.hash_array(hashes ^ pd.util.hash_array(np.array([str(label)], object)))
    return ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)
