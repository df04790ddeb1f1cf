"""Notes on rows whose order matters, as in a sensor's log."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from standda_jax.diagnostics.columns import within_groups
from standda_jax.diagnostics.note import Note, note_on
from standda_jax.distributions.ordered import Ordered
from standda_jax.tables.columns import Columns, Rows

# In a log, a row is closer to the next one than to the one so many further on. The ratio of the
# two distances is 1 for independent rows, and 0.55 for a serial correlation of 0.7.
FAR_LAG, DEPENDENT_BELOW = 10, 0.6
MIN_LOG_ROWS, MAX_LOG_ROWS = 60, 1500
# A stretch is two blocks or more whose medians are so many usual steps from the column's.
BLOCKS, MIN_BLOCK_ROWS, STEPS_AWAY = 40, 10, 6.0
# One that holds this share of the rows bends a fit from about two standard deviations on. Its mean
# rank must then be so many standard errors from chance.
LONG_SHARE, LONG_STEPS_AWAY, RANK_ERRORS = 0.1, 1.25, 6.0
# Or it holds one value, where less than this share of the other rows repeat the one before.
MAX_REPEATS = 0.2


def log_notes(rows: Rows, columns: Columns, labels: pd.Index) -> list[Note]:
    """Note if the target's rows follow their neighbours, or if a long stretch of them is apart."""
    if len(rows) < MIN_LOG_ROWS:
        return []
    follows = np.array([_follows_neighbours(x) for x in within_groups(rows[:MAX_LOG_ROWS]).T])
    step = math.ceil(len(rows) / MAX_LOG_ROWS)
    apart, stretch = _stretch_apart(rows[::step], follows)
    notes = []
    if follows.any() and (follows | apart).sum() >= min(2, math.ceil(len(follows) / 2)):
        notes += note_on("log", columns, follows | apart)
    if apart.any():
        first, last = labels.get_level_values(0)[np.minimum(step * stretch, len(rows) - 1)]
        notes += note_on("stretch", columns, apart, first=str(first), last=str(last))
    return notes


def _follows_neighbours(column: np.ndarray) -> bool:
    _, places, copies = np.unique(
        column[~np.isnan(column)], return_inverse=True, return_counts=True
    )
    ranks = (copies.cumsum() - copies / 2)[places]
    runs = (np.diff(ranks) != 0).sum() + 1
    # Sorting leaves each value in one run, and gives other columns a mere trend.
    if len(ranks) < MIN_LOG_ROWS or (runs == len(copies) and runs < len(ranks) / 2):
        return False
    near, far = (ranks[lag:] - ranks[:-lag] for lag in (1, FAR_LAG))
    if (near >= 0).all() or (near <= 0).all():
        return False
    near, far = (np.abs(steps - np.median(steps)).mean() for steps in (near, far))
    return bool(near < DEPENDENT_BELOW * far)


def _stretch_apart(rows: Rows, follows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the columns that have such a stretch, and give the ends of the clearest."""
    varied = Ordered.of(rows.values).distinct() > MIN_BLOCK_ROWS
    size = max(MIN_BLOCK_ROWS, len(rows) // BLOCKS)
    found = _shifted_stretches(rows, varied, follows, size)
    found |= {x: ends for x, ends in _frozen_stretches(rows, varied, size) if x not in found}
    first, end = next(iter(found.values()), (0, 1))
    return np.isin(np.arange(len(varied)), list(found)), np.array([first, end - 1])


def _shifted_stretches(
    rows: Rows, varied: np.ndarray, follows: np.ndarray, size: int
) -> dict[int, tuple[int, int]]:
    values, steps = within_groups(rows), np.diff(rows.values, axis=0)
    count, width = values.shape
    # Sorting by a measurement gives the others a trend.
    is_sorted = (varied & ~((steps < 0).any(axis=0) & (steps > 0).any(axis=0))).any()
    blocks = values[: count // size * size].reshape(-1, size, width).swapaxes(0, 1)
    medians = Ordered.of(blocks.reshape(size, -1))
    levels = medians.median().reshape(-1, width) - Ordered.of(values).median()
    levels *= medians.counts.reshape(-1, width) > size / 2
    # A part of the table may vary more, and the medians of its blocks then do too.
    usual = Ordered.of(np.abs(np.diff(values, axis=0))).quantile(0.75)
    away = np.abs(levels) / np.where(varied & (usual > 0) & ~is_sorted, usual, np.inf)
    lasting, found = np.minimum(away[1:], away[:-1]).max(axis=0), {}
    for column in np.argsort(-lasting)[: (lasting > LONG_STEPS_AWAY).sum()].tolist():
        first, end = size * _farthest_blocks(away[:, column])
        # A column that follows its neighbours wanders so far by itself.
        is_long = end - first >= LONG_SHARE * count and not follows[column]
        if lasting[column] > STEPS_AWAY or (
            is_long and _rank_errors(values[:, column], first, end) > RANK_ERRORS
        ):
            found[column] = first, end
    return found


def _frozen_stretches(
    rows: Rows, varied: np.ndarray, size: int
) -> Iterator[tuple[int, tuple[int, int]]]:
    repeats, groups = (np.diff(rows.values, axis=0) == 0).sum(axis=0), rows.groups
    for column in np.flatnonzero(varied & (repeats >= 2 * size - 1)).tolist():
        first, end = _longest_run(rows.values[:, column])
        length = end - first
        is_rare = repeats[column] - (length - 1) < MAX_REPEATS * (len(rows) - length)
        # A value that a whole site has is a difference between the sites.
        has_others = groups[first] in np.delete(groups, np.s_[first:end])
        if length >= 2 * size and is_rare and has_others:
            yield column, (first, end)


def _farthest_blocks(away: np.ndarray) -> np.ndarray:
    """Return the first block and the end of the stretch around the two farthest neighbours."""
    lasting = np.minimum(away[1:], away[:-1])
    block, usual = (
        lasting.argmax(),
        np.flatnonzero(away <= np.clip(lasting.max() / 3, LONG_STEPS_AWAY, STEPS_AWAY)),
    )
    first = usual.max(where=usual < block, initial=-1) + 1
    return np.array([first, usual.min(where=usual > block, initial=len(away))])


def _rank_errors(column: np.ndarray, first: int, end: int) -> float:
    ranks = pd.Series(column).rank()
    inside, count = ranks.iloc[first:end].count(), ranks.count()
    error = math.sqrt((count + 1) * max(count - inside, 1) / (12 * inside))
    return abs(ranks.iloc[first:end].mean() - ranks.mean()) / error


def _longest_run(column: np.ndarray) -> tuple[int, int]:
    ends = np.flatnonzero(np.concatenate([[True], column[1:] != column[:-1], [True]]))
    longest = np.diff(ends).argmax()
    return ends[longest], ends[longest + 1]
