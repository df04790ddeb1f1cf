"""Notes on the training rows' columns: gaps, constants, and two clusters."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from standda_jax.basics.precision import is_constant
from standda_jax.diagnostics.note import Note, note, note_on
from standda_jax.distributions.ordered import Ordered
from standda_jax.tables.columns import Columns, Rows

MIN_ROWS = 20  # In fewer, a column is constant by chance.
SAMPLED_ROWS = 3000
# Each of two clusters has this share of the values, and so many distinct ones. The gap between
# them is so many times as wide as either.
CLUSTER_SHARE, CLUSTER_VALUES, CLUSTER_GAP = 0.05, 8, 1.5
FULL_TURN = 360.0


def within_groups(rows: Rows) -> np.ndarray:
    """Subtract the medians of each row's categories, if it has any."""
    if not rows.categories.shape[1]:
        return rows.values
    medians = pd.DataFrame(rows.values).groupby(rows.groups).transform("median")
    return rows.values - medians.to_numpy()


def gaps_notes(source: Rows, target: Rows, unused: np.ndarray) -> list[Note]:
    """Count the missing cells of the columns that are used, in one note."""
    gaps = {
        "target": np.isnan(target.values[:, ~unused]),
        "source": np.isnan(source.values[:, ~unused]),
    }
    counts = tuple(
        (name, int(cells.sum()), cells.size) for name, cells in gaps.items() if cells.any()
    )
    return [note("gaps", counts=counts)] if counts else []


def site_gaps_notes(rows: Rows, names: Sequence[str], unused: np.ndarray) -> list[Note]:
    """Count each site's missing cells, in a note for its own page."""
    sites, gaps = rows.categories[:, 0], np.isnan(rows.values[:, ~unused])
    missing, cells = np.bincount(sites, gaps.sum(axis=1)), np.bincount(sites) * gaps.shape[1]
    return [
        note("gaps", counts=(("site", int(missing[site]), int(cells[site])),), site=names[site])
        for site in np.flatnonzero(missing).tolist()
    ]


def degeneracy_notes(
    rows: np.ndarray, unused: np.ndarray, columns: Columns, is_wide: bool
) -> list[Note]:
    """Name what the Gaussian tests would refuse in these rows, and the Student test takes."""
    if len(rows) < MIN_ROWS:
        return []
    ordered, (count, width) = Ordered.of(rows), rows.shape
    last_but_one = np.arange(count).clip(max=ordered.counts[:, None] - 2)
    fixed = is_constant(ordered.values[:, 1:].T) | is_constant(ordered.at(last_but_one).T)
    # In a wide table, another value there is nothing special.
    notes = note_on("constant", columns, fixed & ~unused & (not is_wide))
    return notes + [note("wide", width=width, rows=count)] * (count <= width)


def cluster_notes(rows: Rows, columns: Columns) -> list[Note]:
    """Name the columns whose values lie in two clusters. A rising map cannot show the gap."""
    rows = rows[:: math.ceil(len(rows) / SAMPLED_ROWS)]
    if len(rows) < MIN_ROWS:
        return []
    raw, ordered = Ordered.of(rows.values), Ordered.of(within_groups(rows))
    counts = ordered.counts[:, None]
    places = np.arange(1, len(rows))
    steps = np.diff(ordered.values)
    low, high = raw.values[:, 0], raw.values[:, -1]
    may_turn = (
        (low >= 0) & (low < 0.05 * FULL_TURN) & (high > 0.95 * FULL_TURN) & (high <= FULL_TURN)
    )
    least = np.where(may_turn[:, None], 3, np.maximum(CLUSTER_SHARE * counts, CLUSTER_VALUES))
    distinct = (steps > 0).cumsum(axis=1)
    sides = np.minimum(distinct, distinct[:, -1:] + 1 - distinct)
    splits = (np.minimum(places, counts - places) >= least) & (
        sides >= least.clip(max=CLUSTER_VALUES)
    )
    gaps = np.where(splits, steps, 0.0)
    at = gaps.argmax(axis=1)[:, None]
    # Each cluster without its outer values, which may be the very faults between the two.
    low_trim, high_trim = (at + 1) // 30, (counts - at - 1) // 30
    ends = ordered.at(
        np.hstack([low_trim, at - low_trim, at + 1 + high_trim, counts - 1 - high_trim])
    )
    first, gap, second = np.diff(ends).T
    is_split = gaps.any(axis=1) & (gap > CLUSTER_GAP * np.maximum(first, second))
    return note_on("angle", columns, is_split & may_turn) + note_on(
        "clusters", columns, is_split & ~may_turn
    )
