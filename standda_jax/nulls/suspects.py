"""Finding the training rows that may be anomalies, so that they do not hide one another."""

from typing import NamedTuple

import numpy as np

from standda_jax.distributions.tail_fit import radius_at


class SuspectSettings(NamedTuple):
    """The tuned numbers of the suspects."""

    most: float = 1.6  # times the share of anomalies that the rows may hold
    # Maps for finding them leave out at least this share of the values at either end.
    outer_share: float = 0.05
    slope_share: float = 0.35  # of the rest, which gives their slopes from there on
    # A suspect lies so far out in a t, which is scaled to the rows' own 80% point, that its tail is
    # this times the square of the anomalies' share. Many anomalies are worth more false suspects.
    tail: float = 0.4
    dof: float = 10.0


def find_suspects(
    scores: np.ndarray, judged: np.ndarray, anomalies: float, settings: SuspectSettings
) -> np.ndarray:
    """Mark the `judged` rows that lie too far out, as many as a share of `anomalies` allows.

    Correlations play no part. Only values that are far out in their columns bend the maps, and
    the scatter gives the other outliers little weight by itself.
    """
    cells = (~np.isnan(scores)).sum(axis=1).clip(min=1)
    lengths = np.sqrt(np.nansum(scores**2, axis=1))
    share, quantile = settings.most * anomalies, 1 - settings.tail * anomalies**2
    usual, farthest = (radius_at(cells, settings.dof, x) for x in (0.8, quantile))
    excess = judged * lengths / farthest / (np.quantile((lengths / usual)[judged], 0.8) or 1.0)
    suspects, far = np.zeros(len(scores), bool), int((excess > 1).sum())
    suspects[np.argsort(-excess, kind="stable")[: min(round(share * judged.sum()), far)]] = True
    return suspects
