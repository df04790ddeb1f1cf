"""Notes on a tested batch: rows that are not new or are stuck, and columns that have moved."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from standda_jax.diagnostics.differences import Difference
from standda_jax.diagnostics.note import Note, note, note_on
from standda_jax.inference.result import Status
from standda_jax.tables.columns import Columns
from standda_jax.tables.records import are_common, fingerprints

SHIFT_ROWS = 5000
# Of Kuiper's distance between two distributions, which sees a change of scale as well as a shift.
# A Gaussian column that is shifted by one standard deviation has 0.38.
MIN_SHIFT = 0.35
SHIFT_FALSE_ALARMS = 1e-4  # for all columns of a batch together
MIN_STUCK_ROWS = 5
FAR_ABOVE = 1.5  # times the next lower score


def overlap_notes(target: np.ndarray, trained_on: np.ndarray, repeated: float) -> list[Note]:
    """Note if rows of `target` are among the fingerprints `trained_on`.

    If a share of the training rows is `repeated`, about as many new rows are equal by chance.
    """
    seen = int(np.isin(fingerprints(target), trained_on).sum())
    by_chance = repeated * len(target)
    if seen <= 2 * by_chance + 4 * math.sqrt(by_chance):
        return []
    return [note("training rows", seen=seen, rows=len(target))]


def calibration_overlap_notes(
    calibration: np.ndarray, target: np.ndarray, learnt_from: np.ndarray
) -> list[Note]:
    """Note if calibration rows are tested rows, or among the fingerprints `learnt_from`."""
    seen = int(
        np.isin(fingerprints(calibration), np.append(learnt_from, fingerprints(target))).sum()
    )
    return [note("calibration rows", seen=seen, rows=len(calibration))] if seen else []


def shift_notes(
    rows: np.ndarray, quantiles: np.ndarray | None, columns: Columns, name: str
) -> list[Note]:
    """Note if whole columns of the table `name` are unlike those of the training rows."""
    if quantiles is None or not len(rows) or not len(quantiles):
        return []
    batch = rows[:: math.ceil(len(rows) / SHIFT_ROWS)]
    pairs = [
        [np.sort(x[~np.isnan(x)]) for x in pair] for pair in zip(batch.T, quantiles.T, strict=True)
    ]
    distances = np.array(
        [_kuiper_distance(*pair) if all(map(len, pair)) else 0.0 for pair in pairs]
    )
    sizes = np.array([list(map(len, pair)) for pair in pairs]).clip(min=1)
    # Kuiper's tail is about 8 x^2 exp(-2 x^2), and the factor changes little with x.
    critical = math.sqrt(math.log(64 * len(distances) / SHIFT_FALSE_ALARMS) / 2)
    moved = distances > np.maximum(MIN_SHIFT, critical * np.sqrt((1 / sizes).sum(axis=1)))
    if not moved.any():
        return []
    worst = (distances * moved).argmax()
    now, before = (np.quantile(column, [0.1, 0.9]) for column in pairs[worst])
    ranges = {"now": tuple(now), "before": tuple(before)}
    return note_on("shift", columns, moved, table=name, worst=columns.labels[worst], **ranges)


def change_notes(differences: Sequence[Difference]) -> list[Note]:
    """Note the sites that have changed since training, in one note."""
    changes = [x for x in differences if x.since_training]
    sites, columns = (tuple(dict.fromkeys(x[field] for x in changes)) for field in (0, 1))
    return [note("changed sites", columns, labels=sites)] if changes else []


def _kuiper_distance(one: np.ndarray, other: np.ndarray) -> float:
    """Measure how far apart two sorted samples are."""
    # Values that agree but for rounding, as after a trip through float32, are one value.
    points = np.append(one, other)
    points = points + 1e-7 * np.abs(points)
    gap = np.subtract(*(np.searchsorted(x, points, side="right") / len(x) for x in (one, other)))
    return float(gap.max() - gap.min())


def tied_rows(fields: Mapping[str, np.ndarray], source_scores: np.ndarray) -> np.ndarray:
    """Mark the rows that tie at the cut, if they are many or far off."""
    score, tied = fields["score"], fields["status"] == Status.TIED_AT_CUT
    if not tied.any():
        return tied
    below = np.append(score[~fields["flagged"] & ~tied], source_scores)
    next_lower = below.max(where=below < score[tied].min(), initial=0.0)
    return tied & (tied.sum() >= MIN_STUCK_ROWS or score[tied].min() > FAR_ABOVE * next_lower)


def stuck_rows(target: np.ndarray) -> np.ndarray:
    """Mark the copies of common records that lie outside the range of all other rows."""
    stuck = np.zeros(len(target), bool)
    if len(target) < 2 * MIN_STUCK_ROWS:
        return stuck
    records = pd.factorize(fingerprints(target))[0]
    copies = np.bincount(records)[records]
    if copies.max() < MIN_STUCK_ROWS:
        return stuck
    is_repeated = (records == records[copies.argmax()]) | are_common(copies)
    if is_repeated.mean() > 0.5:
        return stuck
    others = target[~is_repeated]
    is_outside = (target < np.fmin.reduce(others)) | (target > np.fmax.reduce(others))
    return is_repeated & is_outside.any(axis=1)
