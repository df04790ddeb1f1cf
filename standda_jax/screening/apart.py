"""The values at either end of a column that lie apart from the rest.

Many rows with the same fault hide one another from any fit, but they leave a gap.
"""

import numpy as np
from scipy.special import bdtrc, fdtrc

from standda_jax.distributions.ordered import Ordered
from standda_jax.screening.causes import is_long_code
from standda_jax.screening.curves import DOUBT, OUTLYING_ABOVE, scores_at_gaps, widest_gaps

MOST = 0.15  # of a column's values, at each end
MIN_VALUES = 10
APART_ABOVE = 5.5  # on the curve of the other values
MIN_GAP = 1.0  # on that curve. A heavy tail gets as far out, but without a gap.
# A skewed column hides a wrong unit from its curve. The group's median must then be so many times
# the next value, behind a gap that has this chance beside so many of the next gaps.
MIN_RATIO, GAP_CHANCE, NEIGHBOURS = 5.0, 3e-4, 20
# Negative values lie apart if a tail that runs across 0 would reach as far with this chance. A
# skewed column needs less, since it seldom crosses 0.
CROSSING_CHANCE, CROSSING_IF_SKEWED = 3e-3, 0.1
# Its upper side is so many times as wide as the lower, plus the next over the root of its size.
SKEWED_ABOVE, SKEW_NOISE = 1.3, 4.0
# No real tail is quite exponential, so there must also be so many values above 0 for each below.
ABOVE_PER_BELOW, ABOVE_IF_SKEWED = 2.5, 4.0
MAX_CODES = 3
# All those hold for up to so many columns. Each further one is a further chance of a false query,
# so the chances shrink in proportion, and the curve is doubted more by this times the ratio's log.
USUAL_COLUMNS, DOUBT_IF_WIDE = 48, 1.5
GROSS_RATIO = 50.0  # A gap to a value so many times as far out needs no such allowance.


def apart_ends(values: np.ndarray) -> np.ndarray:
    """Return each column's lowest and highest values that do not lie apart, in two lines."""
    columns = Ordered.of(values)
    mirrored, excess = columns.mirrored(), max(1.0, values.shape[1] / USUAL_COLUMNS)
    doubt = DOUBT + DOUBT_IF_WIDE * np.log(excess)
    low, high = _behind_gap(mirrored, True, doubt), _behind_gap(columns, False, doubt)
    low = np.maximum(low, _below_zero(columns, excess))
    tiny, huge = _tiny_and_huge(columns, GAP_CHANCE / excess)
    not_positive = (columns.is_known & (columns.values <= 0)).sum(axis=1)
    # Beside zeros or negative values, a small one is ordinary.
    low = np.where(not_positive <= low, np.maximum(low, not_positive + tiny), low)
    low, high = (x * (columns.counts >= MIN_VALUES) for x in (low, np.maximum(high, huge)))
    low, high = np.maximum(low, _codes(mirrored, -1)), np.maximum(high, _codes(columns, 1))
    return columns.at(np.column_stack([low, columns.counts - 1 - high])).T


def _codes(columns: Ordered, sign: int) -> np.ndarray:
    """Count the codes behind a gap that is wider than the other values' range, however many."""
    values, found = columns.values, np.zeros(len(columns.counts), int)
    for column in np.flatnonzero([is_long_code(sign * x) for x in values[:, -1]]):
        distinct, copies = np.unique(values[column, : columns.counts[column]], return_counts=True)
        for count in range(1, min(MAX_CODES, len(distinct) - 2) + 1):
            if not is_long_code(sign * distinct[-count]):
                break
            bottom, last, first = distinct[[len(distinct) // 20, -count - 1, -count]] / 2
            if first - last > last - bottom:
                found[column] = copies[-count:].sum()
    return found


def _behind_gap(columns: Ordered, is_mirrored: bool, doubt: float) -> np.ndarray:
    """Count the values behind the innermost gap that leaves the curve far behind."""
    behind = widest_gaps(columns, MOST)
    ranks = columns.counts[:, None] - behind
    before, after = (columns.at(ranks - x) / 2 - columns.quantile(0.5)[:, None] / 2 for x in (1, 0))
    doubts = np.where(after / GROSS_RATIO > before, DOUBT, doubt)
    last, first = scores_at_gaps(columns, behind, doubts)
    reaches_zero = is_mirrored & (columns.at(ranks - 1) < 0) & (columns.at(ranks) >= 0)
    is_apart = first > np.where(reaches_zero, OUTLYING_ABOVE, APART_ABOVE)
    return (behind * (is_apart & (first - last > MIN_GAP))).max(axis=1)


def _tiny_and_huge(columns: Ordered, most_chance: float) -> np.ndarray:
    """Count the positive values at each end that lie apart by their logarithms."""
    values, found = columns.values, np.zeros((2, len(columns.counts)), int)
    is_positive = columns.is_known & (values > 0)
    is_wide = values[:, -1] / MIN_RATIO >= values.min(axis=1, where=is_positive, initial=np.inf)
    if is_wide.any():
        logs = Ordered.of(np.log(np.where(is_positive[is_wide], values[is_wide], np.nan)).T)
        found[:, is_wide] = [_behind_log_gap(x, most_chance) for x in (logs.mirrored(), logs)]
    return found


def _behind_log_gap(logs: Ordered, most_chance: float) -> np.ndarray:
    """Count those behind the innermost gap that even a tail like Pareto's would seldom have."""
    counts = logs.counts[:, None]
    behind = widest_gaps(logs, MOST)
    neighbours = ((counts - behind) // 2).clip(1, NEIGHBOURS)
    places = np.arange(NEIGHBOURS + 2).clip(max=neighbours[..., None] + 1)
    ranks = ((counts - behind)[..., None] - places).clip(min=0)
    gaps = -np.diff(logs.at(ranks.reshape(len(ranks), -1)).reshape(ranks.shape))
    # In such a tail, each gap times the number of values behind it has the same mean.
    sizes = gaps * (behind[..., None] + np.arange(NEIGHBOURS + 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = fdtrc(2, 2 * neighbours, sizes[..., 0] / sizes[..., 1:].sum(axis=2) * neighbours)
    reach = logs.at((counts - (behind + 1) // 2).clip(max=counts - 1)) - logs.at(ranks[..., 1])
    most = np.where(gaps[..., 0] > np.log(GROSS_RATIO), GAP_CHANCE, most_chance)
    is_apart = (reach > np.log(MIN_RATIO)) & (chance < most) & (counts >= MIN_VALUES)
    return (behind * is_apart).max(axis=1)


def _below_zero(columns: Ordered, excess: float) -> np.ndarray:
    """Count the negative values of each column whose other values seem to end at 0."""
    values, counts = columns.values, columns.counts
    below = ((values < 0) & columns.is_known).sum(axis=1)
    usual = -columns.at(below[:, None] // 2)
    rest = columns.is_known & (values >= 0)
    above = (rest & (values < usual)).sum(axis=1) + (rest & (values == usual)).sum(axis=1) / 2
    shares = np.array([0.1, 0.5, 0.9])
    ranks = (below[:, None] + shares * (counts - below)[:, None]).astype(int)
    lower, upper = np.diff(columns.at(ranks.clip(max=counts[:, None] - 1))).T
    least = SKEWED_ABOVE + SKEW_NOISE / np.sqrt(counts.clip(min=1))
    is_skewed = (upper / least > lower) & (columns.distinct() > 5)
    # In an exponential tail, a negative value lies past -x with the chance below / (below + above),
    # where `above` counts the values from 0 to x. Here half of them do.
    chance = excess * bdtrc((below - 1) // 2, below, below / (below + above).clip(min=1))
    # A coarse scale, such as -1, 0, 1, 2, thins out at once.
    is_next_grade = usual[:, 0] <= values.min(axis=1, where=values > 0, initial=np.inf)
    is_apart = (chance < CROSSING_CHANCE) & (above > ABOVE_PER_BELOW * below)
    is_apart &= is_skewed | ~is_next_grade
    is_apart |= is_skewed & (chance < CROSSING_IF_SKEWED) & (above > ABOVE_IF_SKEWED * below)
    return below * (is_apart & (below <= np.ceil(MOST * counts)))
