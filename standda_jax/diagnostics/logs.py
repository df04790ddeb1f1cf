"""Notes on rows whose order matters, as in a sensor's log."""

import math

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


def log_notes(rows: Rows, columns: Columns, labels: pd.Index) -> list[Note]:
    """Note if the target's rows follow their neighbours, or if a long stretch of them is apart."""
    if len(rows) < MIN_LOG_ROWS:
        return []
    follows = np.array([_follows_neighbours(x) for x in within_groups(rows[:MAX_LOG_ROWS]).T])
    step = math.ceil(len(rows) / MAX_LOG_ROWS)
    apart, stretch = _stretch_apart(within_groups(rows[::step]), rows.values[::step])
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


def _stretch_apart(values: np.ndarray, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the columns that have such a stretch, and give the ends of the clearest."""
    (count, width), steps = values.shape, np.diff(raw, axis=0)
    varied = Ordered.of(raw).distinct() > MIN_BLOCK_ROWS
    # Sorting by a measurement gives the others a trend.
    is_sorted = (varied & ~((steps < 0).any(axis=0) & (steps > 0).any(axis=0))).any()
    size = max(MIN_BLOCK_ROWS, count // BLOCKS)
    blocks = values[: count // size * size].reshape(-1, size, width).swapaxes(0, 1)
    medians = Ordered.of(blocks.reshape(size, -1))
    levels = medians.median().reshape(-1, width) - Ordered.of(values).median()
    levels *= medians.counts.reshape(-1, width) > size / 2
    # A part of the table may vary more, and the medians of its blocks then do too.
    usual = Ordered.of(np.abs(np.diff(values, axis=0))).quantile(0.75)
    away = np.abs(levels) / np.where(varied & (usual > 0) & ~is_sorted, usual, np.inf)
    lasting = np.minimum(away[1:], away[:-1])
    block, column = np.unravel_index(lasting.argmax(), lasting.shape)
    usual_blocks = np.flatnonzero(away[:, column] <= STEPS_AWAY)
    first = usual_blocks.max(where=usual_blocks < block, initial=-1) + 1
    end = usual_blocks.min(where=usual_blocks > block, initial=len(away))
    return (lasting > STEPS_AWAY).any(axis=0), np.array([first * size, end * size - 1])
