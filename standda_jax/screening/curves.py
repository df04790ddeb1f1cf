"""How far out a value lies in its column, on a curve that far values cannot bend.

On each side of the median, the curve goes through the values at two normal scores, and on from
there exponentially. That is straight for a Gaussian column, and steeper for a lognormal one.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from standda_jax.distributions.ordered import Ordered

STEP = 1.05  # The curve's two values have this normal score, and twice it.
OUTLYING_ABOVE = 3.5
DOUBT = 1.5  # A side of k values may bend more than they show: by exp(this / sqrt(k)) at each step.
# A side with less than this share of the values lies beside a pile. Amounts that are mostly 0 have
# a long tail, which their few other values seldom show, so its steps grow at least so much.
SPARSE_SHARE, SPARSE_GROWTH = 0.35, 2.0
GAPS = 4  # the widest ones of a side, that are looked at


class Curve(NamedTuple):
    """The upper side of each column. The fields have a line for each."""

    median: np.ndarray
    first: np.ndarray  # the length of the first step; infinite if the side has too few values
    growth: np.ndarray  # of each further step over the one before

    def scores(self, values: np.ndarray) -> np.ndarray:
        """Take values with a line for each column. Those below the median score 0."""
        with np.errstate(all="ignore"):
            steps = np.nan_to_num((values - self.median) / self.first, nan=0.0).clip(0, 1e100)
            bent = np.log1p(steps * (self.growth - 1)) / np.log(self.growth)
        # A side that closes in on an end goes on straight, since it may not end there.
        straight = np.where(steps > 1, 1 + (steps - 1) / np.sqrt(self.growth), steps)
        return STEP * np.where(self.growth > 1, bent, straight)


def fit_curve(columns: Ordered, behind: np.ndarray, doubt: Any) -> Curve:
    """Fit to all but the highest values, once for each of their numbers in a line of `behind`."""
    median = columns.quantile(0.5)[:, None]
    # A pile at the median says nothing of the other values.
    start = np.minimum((columns.values <= median).sum(axis=1), columns.counts)[:, None]
    size = columns.counts[:, None] - start - behind
    nearest, near, far = (
        columns.at((start + (2 * ndtr(score) - 1) * size).astype(int).clip(max=start + size - 1))
        - median
        for score in (0, STEP, 2 * STEP)
    )
    # Beside a pile, the values in front of a gap are no bulk unless they outnumber those behind.
    is_known = size >= np.maximum(4, 2 * behind)
    first = np.where(is_known, near, np.inf)
    with np.errstate(over="ignore"):
        # In a coarse column, no step is shorter than that to the median's neighbour.
        growth = np.maximum(far - near, nearest) / first
        is_sparse = (size + behind < SPARSE_SHARE * columns.counts[:, None]) & (nearest < near)
        growth = np.maximum(growth, SPARSE_GROWTH * is_sparse) * np.exp(
            doubt / np.sqrt(size.clip(min=1))
        )
    return Curve(median, first, growth.clip(0.1, 1e3))


def widest_gaps(columns: Ordered, most: float) -> np.ndarray:
    """Count the values behind each of the widest gaps, among the highest share `most`."""
    counts, median = columns.counts[:, None], columns.quantile(0.5)[:, None]
    reach = np.ceil(most * counts).astype(int)
    behind = np.arange(1, reach.max(initial=1) + 1).clip(max=reach)
    last, first = (columns.at((counts - behind + x).clip(min=0)) - median for x in (-1, 0))
    with np.errstate(all="ignore"):
        widths = np.where((last > 0) & (np.diff(behind, prepend=0) > 0), first / last, 0.0)
    widest = np.argpartition(-widths, min(GAPS, widths.shape[1]) - 1, axis=1)[:, :GAPS]
    return np.take_along_axis(behind, widest, axis=1)


def scores_at_gaps(
    columns: Ordered, behind: np.ndarray, doubt: Any = DOUBT
) -> tuple[np.ndarray, np.ndarray]:
    """Score the values on either side of each gap, by the curve of those in front of it."""
    curve, ranks = fit_curve(columns, behind, doubt), columns.counts[:, None] - behind
    last, first = (curve.scores(columns.at((ranks + x).clip(min=0))) for x in (-1, 0))
    return last, first


def curve_scores(values: np.ndarray, most: float, doubt: float = DOUBT) -> np.ndarray:
    """Score each cell. Up to the share `most` of each end has no say, if it lies behind a gap."""
    ordered, scores = Ordered.of(values), np.zeros(values.shape)
    for sign, columns in ((1, ordered), (-1, ordered.mirrored())):
        behind = widest_gaps(columns, most)
        is_far = scores_at_gaps(columns, behind, doubt)[1] > OUTLYING_ABOVE
        curve = fit_curve(columns, (behind * is_far).max(axis=1, keepdims=True), doubt)
        scores += sign * curve.scores(sign * values.T).T
    return np.where(np.isnan(values), np.nan, scores)
