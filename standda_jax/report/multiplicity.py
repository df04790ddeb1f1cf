"""Adjusting p-values for there being several flagged rows."""

from typing import Literal

import numpy as np

from standda_jax.basics.checks import check_choice, check_share

Correction = Literal["none", "holm", "by", "bh"]


def check_level(level: float, correction: Correction) -> None:
    """Raise on a value that is out of range."""
    check_share("level", level)
    check_choice("correction", correction, Correction)


def adjust(p_values: np.ndarray, correction: Correction, parts: int) -> np.ndarray:
    """Return the adjusted p-values of one part's flagged rows. Those without one count as 1.

    Each part gets an equal share of the level. Pooling them would void the guarantees,
    since one part's rows train the models that flag the others'.
    """
    if correction == "none" or not len(p_values):
        return p_values
    known = np.nan_to_num(p_values, nan=1.0)
    if correction == "holm":  # Every report needs it, and statsmodels takes a second to import.
        order, adjusted = np.argsort(known), np.empty(len(known))
        adjusted[order] = np.maximum.accumulate(known[order] * np.arange(len(known), 0, -1))
    else:
        from scipy.stats import false_discovery_control  # So does this.

        adjusted = false_discovery_control(known, method=correction)
    return np.where(np.isnan(p_values), np.nan, np.minimum(parts * adjusted, 1.0))
