"""Which tables are wide, and which of those hold embeddings."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from standda_jax.basics.precision import is_constant
from standda_jax.distributions.conditional import norms
from standda_jax.distributions.ordered import Ordered

# Between these numbers of columns, a table is wide if it has so few rows for each.
NARROW, ALWAYS_WIDE, ROWS_PER_COLUMN = 48, 512, 10
MIN_EMBEDDING = 128  # columns
SAMPLED_ROWS = 500
# In an embedding, nine in ten columns are at most so many times as large as the middle one. Each
# mark of a network doubles that: single precision, and values that are cut off at 0.
ALIKE_BELOW = 2.5
MIN_ZEROS = 0.1
LENGTH_TOLERANCE = 0.01  # It allows for half precision.
WILD_ABOVE = 5.0  # times a usual row's distance from the columns' medians


def is_wide(rows: int, columns: int, source_rows: int) -> bool:
    """Say whether a target's maps and a full scatter matrix would overfit, or cost too much."""
    if columns <= NARROW:
        return max(rows, source_rows) <= columns
    return columns > ALWAYS_WIDE or rows < ROWS_PER_COLUMN * columns


def are_only_numbered(labels: Sequence[Hashable]) -> bool:
    """Say whether there are many columns, and their names differ in a number alone."""
    stems = {re.sub("[0-9]+", "#", str(label)) for label in labels}
    return len(labels) >= MIN_EMBEDDING and len(stems) == 1 and stems.pop().count("#") <= 2


def look_like_embeddings(values: np.ndarray) -> bool:
    """Say whether rows have no single gaps, and columns that seem to share one unit."""
    gaps = np.isnan(values)
    is_whole = ~gaps.any(axis=1)
    if not is_whole.any() or not (is_whole | gaps.all(axis=1)).all():
        return False
    values = without_wild_rows(values[is_whole][:: -(-is_whole.sum() // SAMPLED_ROWS)])
    if not len((values := values[:, ~is_constant(values)]).T):
        return False
    if (values >= 0).all() and (values == values.round()).all():
        return False  # Counts and answers.
    with np.errstate(over="ignore"):
        is_single = (values == values.astype(np.float32)).all()
    is_cut_off = values.min() == 0 and (values == 0).mean() > MIN_ZEROS
    most = ALIKE_BELOW * 2 ** sum([is_single, is_cut_off])
    # Measurements may differ in their levels, or only in their spreads.
    sizes = np.abs(values).max(axis=0), np.ptp(values / 2, axis=0)
    return all(np.quantile(x, 0.9) < most * np.median(x) for x in sizes)


def have_one_length(values: np.ndarray) -> bool:
    """Say whether nearly all rows were scaled to one length, as embeddings of text mostly are."""
    lengths = norms(np.nan_to_num(values))
    low, high = np.quantile(lengths, [0.1, 0.9]) if len(lengths) else (0.0, 0.0)
    return bool(high - low < LENGTH_TOLERANCE * low)


def without_wild_rows(values: np.ndarray) -> np.ndarray:
    """Leave out the rows that would decide the columns' sizes by themselves."""
    distances = norms(np.nan_to_num(values - Ordered.of(values).median()))
    usual = np.median(distances)
    return values[distances / WILD_ABOVE <= usual] if usual else values
