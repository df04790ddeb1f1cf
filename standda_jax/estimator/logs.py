"""Warnings on rows whose order matters, as in a sensor's log."""

import math

import numpy as np
import pandas as pd

from standda_jax.tables.columns import Columns, Rows

# In a log, a row is closer to the next one than to the one so many further on. The ratio of the
# two distances is 1 for independent rows, and 0.55 for a serial correlation of 0.7.
FAR_LAG, DEPENDENT_BELOW = 10, 0.6
MIN_LOG_ROWS, MAX_LOG_ROWS = 60, 1500
# A stretch is two blocks or more whose medians are so many usual steps from the column's.
BLOCKS, MIN_BLOCK_ROWS, STEPS_AWAY = 40, 10, 6.0


def log_warnings(rows: Rows, columns: Columns, labels: pd.Index) -> list[str]:
    """Warn if the target's rows follow their neighbours, or if a long stretch of them is apart."""
    if len(rows) < MIN_LOG_ROWS:
        return []
    follows = np.array([_follows_neighbours(column) for column in rows.values[:MAX_LOG_ROWS].T])
    apart, stretch = _stretch_apart(rows)
    warnings = []
    if follows.any() and (follows | apart).sum() >= min(2, math.ceil(len(follows) / 2)):
        warnings.append(
            f"The target's rows depend on their neighbours, as in a log over time: see "
            f"{columns.names(follows | apart)}. The p-values assume independent rows, so here they "
            "may be too small, and one event may give a whole run of flags. Keep only rows that "
            "lie far apart."
        )
    if apart.any():
        first, last = (x[0] if isinstance(x, tuple) else x for x in labels[stretch])
        warnings.append(
            f"A long stretch of the target, from about row {first} to {last}, is in another state "
            f"than the rest: see {columns.names(apart)}. A fit takes so many rows for normal ones. "
            "If they are a fault in a log, fit on a healthy period and test the rest. If they are "
            "a kind of their own, give that as a context."
        )
    return warnings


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


def _stretch_apart(rows: Rows) -> tuple[np.ndarray, list[int]]:
    """Mark the columns that have such a stretch, and give the ends of the clearest."""
    step = math.ceil(len(rows) / MAX_LOG_ROWS)
    table, keys = pd.DataFrame(rows.values[::step]), list(rows.categories[::step].T)
    varied = table.nunique() > MIN_BLOCK_ROWS
    steps = table.diff()
    # Sorting by a measurement gives the others a trend.
    if (varied & ~((steps < 0).any() & (steps > 0).any())).any():
        return np.zeros(len(varied), bool), []
    if keys:
        table -= table.groupby(keys).transform("median")
    size = max(MIN_BLOCK_ROWS, len(table) // BLOCKS)
    levels = table.groupby(np.arange(len(table)) // size).median() - table.median()
    # A part of the table may vary more, and the medians of its blocks then do too.
    usual = table.diff().abs().quantile(0.75)
    away = (levels.abs() / usual.where(varied & (usual > 0))).fillna(0.0).to_numpy()
    lasting = np.minimum(away[1:], away[:-1])
    apart = (lasting > STEPS_AWAY).any(axis=0)
    if not apart.any():
        return apart, []
    block, column = np.unravel_index(lasting.argmax(), lasting.shape)
    usual_blocks = np.flatnonzero(away[:, column] <= STEPS_AWAY)
    first = usual_blocks.max(where=usual_blocks < block, initial=-1) + 1
    end = usual_blocks.min(where=usual_blocks > block, initial=len(away))
    return apart, [first * size * step, min(end * size * step, len(rows)) - 1]
