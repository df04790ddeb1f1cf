"""The score above which a row is flagged on its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from standda_jax.nulls.tails import bulk_ratio


class Threshold(NamedTuple):
    """The scores of training rows that are no suspects, each scaled as a new row would be."""

    own: np.ndarray  # the target's, in rising order
    lent: np.ndarray  # the source's, or the target's again
    own_share: float
    ratio: float  # moves the source's scores onto the target's

    @classmethod
    def of(cls, scores: Sequence[np.ndarray], own_share: float) -> "Threshold":
        """Take the target's scores, and then any of the source."""
        own, lent = np.sort(scores[0]), np.sort(scores[-1])
        return cls(own, lent, own_share, bulk_ratio(own, lent))

    def at(self, contamination: float) -> float:
        """Return the score that this share of new, normal target rows would exceed."""
        own, lent = (np.quantile(x, 1 - contamination, method="weibull") for x in self[:2])
        return float(own**self.own_share * (lent * self.ratio) ** (1 - self.own_share))
