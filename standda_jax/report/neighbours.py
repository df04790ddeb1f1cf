"""Where embeddings lie among one another, since none of their columns means anything alone."""

from typing import NamedTuple

import numpy as np

from standda_jax.distributions.factors import leading_directions

NEAREST = 3
MAX_CELLS = 2**22  # of the distances that are held at once
MAPPED_ROWS = 2000  # that choose the map's two directions


class Neighbours(NamedTuple):
    """Its fields' names are part of a report's pickle. Rows go by their positions."""

    places: np.ndarray  # rows x 2, along the two directions in which they differ most; or NaN
    nearest: dict[int, list[int]]  # the unflagged rows that are closest to each flagged one


def neighbours_of(
    rows: np.ndarray, tested: np.ndarray, flagged: np.ndarray, names_nearest: bool
) -> Neighbours:
    """Take all rows of a table, and the positions of those that were tested and flagged."""
    normal, places = np.setdiff1d(tested, flagged), np.full((len(rows), 2), np.nan)
    if len(tested) < NEAREST:
        return Neighbours(places, {})
    offsets = _around_center(rows, normal if len(normal) else tested)
    directions = leading_directions(offsets[tested[:: -(-len(tested) // MAPPED_ROWS)]])[1][:2]
    places[tested] = 0.0
    places[tested, : len(directions)] = (offsets @ directions.T)[tested]
    if not names_nearest or not len(normal):
        return Neighbours(places, {})
    others = offsets[normal]
    nearest: dict[int, list[int]] = {}
    squares, step = (others**2).sum(axis=1), max(1, MAX_CELLS // len(normal))
    for part in np.split(flagged, range(step, len(flagged), step)):
        distances = squares - 2 * offsets[part] @ others.T
        found = np.argpartition(distances, np.arange(min(NEAREST, len(normal))))[:, :NEAREST]
        nearest.update(zip(part.tolist(), normal[found].tolist(), strict=True))
    return Neighbours(places, nearest)


def _around_center(rows: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return offsets of about 1, with 0 for a gap. A wild one is cut short, lest it overflow."""
    known = ~np.isnan(rows[usual])
    center = (np.where(known, rows[usual], 0.0) / known.sum(axis=0).clip(min=1)).sum(axis=0)
    offsets = np.nan_to_num(rows - center)
    with np.errstate(over="ignore"):
        return (offsets / (np.abs(offsets[usual]).mean() or 1.0)).clip(-1e50, 1e50)
