"""Order statistics of all columns at once, each with its own number of missing cells."""

from typing import Any, NamedTuple

import numpy as np

QUANTILES = 256


class Ordered(NamedTuple):
    """Each column's values in rising order. One with gaps repeats its highest to fill its line."""

    values: np.ndarray  # columns x rows; 0 for a column without any
    counts: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "Ordered":
        """Sort a table's columns."""
        values = np.ascontiguousarray(
            np.vstack([rows, np.full((int(not len(rows)), rows.shape[1]), np.nan)]).T
        )
        values.sort(axis=1)
        gaps = np.isnan(values)
        counts = values.shape[1] - gaps.sum(axis=1)
        if gaps.any():
            highest = values[np.arange(len(values)), counts - 1]
            values = np.where(gaps, np.nan_to_num(highest)[:, None], values)
        return cls(values, counts)

    def only(self, chosen: Any) -> "Ordered":
        """Keep some of the columns."""
        return Ordered(self.values[chosen], self.counts[chosen])

    def mirrored(self) -> "Ordered":
        """Return the same for the values with their signs changed."""
        values, has_gaps = -self.values[:, ::-1], self.counts < self.values.shape[1]
        ranks = self.counts[has_gaps, None] - 1 - np.arange(self.values.shape[1])
        values[has_gaps] = -self.only(has_gaps).at(ranks.clip(min=0))
        return Ordered(values, self.counts)

    @property
    def is_known(self) -> np.ndarray:
        """Mark the entries that are no padding."""
        return np.arange(self.values.shape[1]) < self.counts[:, None]

    def at(self, ranks: np.ndarray) -> np.ndarray:
        """Look up some ranks in each column."""
        return self.values[np.arange(len(ranks))[:, None], ranks]

    def median(self) -> np.ndarray:
        """Return each column's median."""
        middle = self.at(np.column_stack([(self.counts - 1) // 2, self.counts // 2]))
        return middle[:, 0] / 2 + middle[:, 1] / 2

    def quantile(self, share: float) -> np.ndarray:
        """Return the value that this share of each column's values lies below."""
        return self.at((share * self.counts).astype(int)[:, None])[:, 0]

    def distinct(self) -> np.ndarray:
        """Count each column's distinct values."""
        return (self.values[:, 1:] > self.values[:, :-1]).sum(axis=1) + 1

    def commonest(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's commonest value, and its number of copies."""
        below, up_to = self.ties()
        return self.at((up_to - below).argmax(axis=1)[:, None])[:, 0], (up_to - below).max(axis=1)

    def ties(self) -> tuple[np.ndarray, np.ndarray]:
        """For each entry, count the values below it, and those that are at most as high."""
        places = np.arange(self.values.shape[1])
        rises, edge = self.values[:, 1:] > self.values[:, :-1], np.ones((len(self.counts), 1), bool)
        below = np.maximum.accumulate(np.hstack([edge, rises]) * places, axis=1)
        ends = np.where(np.hstack([rises, ~edge]), places + 1, self.counts[:, None])
        return below, np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]

    def mean_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's mean and standard deviation."""
        # Squares of the values themselves could overflow or underflow.
        size = np.abs(self.values[:, [0, -1]]).max(axis=1).clip(min=np.finfo(float).tiny)
        values, known, counts = self.values / size[:, None], self.is_known, self.counts.clip(min=1)
        mean = (values * known).sum(axis=1) / counts
        variance = ((values - mean[:, None]) ** 2 * known).sum(axis=1) / counts
        return mean * size, np.sqrt(variance) * size


def quantiles_of(rows: np.ndarray) -> np.ndarray:
    """Return each column's values at evenly spaced ranks. A column without any gives NaN."""
    count, known = min(len(rows), QUANTILES), (~np.isnan(rows)).sum(axis=0)
    ranks = ((np.arange(count)[:, None] + 0.5) * known / max(count, 1)).astype(int)
    return np.take_along_axis(np.sort(rows, axis=0), ranks, axis=0)
