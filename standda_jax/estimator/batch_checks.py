"""Warnings on a tested batch: rows that are not new or are stuck, and columns that have moved."""

import math
from collections.abc import Hashable, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from standda_jax.basics.text import listed
from standda_jax.estimator.folds import fingerprints
from standda_jax.estimator.scaling import Scaler
from standda_jax.inference.result import Status
from standda_jax.report.findings import Findings
from standda_jax.tables.columns import Columns, Rows

SHIFT_ROWS = 5000
# Of Kuiper's distance between two distributions, which sees a change of scale as well as a shift.
# A Gaussian column that is shifted by one standard deviation has 0.38.
MIN_SHIFT = 0.35
SHIFT_FALSE_ALARMS = 1e-4  # for all columns of a batch together
MIN_STUCK_ROWS = 5
FAR_ABOVE = 1.5  # times the next lower score


def overlap_warnings(target: np.ndarray, trained_on: np.ndarray, repeated: float) -> list[str]:
    """Warn if rows of `target` are among the fingerprints `trained_on`.

    If a share of the training rows is `repeated`, about as many new rows are equal by chance.
    """
    seen = int(np.isin(fingerprints(target), trained_on).sum())
    by_chance = repeated * len(target)
    if seen <= 2 * by_chance + 4 * math.sqrt(by_chance):
        return []
    return [
        f"{seen} of the {len(target)} tested target rows are also training rows. Unless they are "
        "equal by chance, that voids the p-values. Test new rows, or use fit_test, which tests "
        "each row with a model that never saw it."
    ]


def calibration_overlap_warnings(
    calibration: np.ndarray, target: np.ndarray, learnt_from: np.ndarray
) -> list[str]:
    """Warn if calibration rows are tested rows, or among the fingerprints `learnt_from`."""
    seen = int(
        np.isin(fingerprints(calibration), np.append(learnt_from, fingerprints(target))).sum()
    )
    if not seen:
        return []
    return [
        f"{seen} of the {len(calibration)} calibration rows are also training rows or tested rows. "
        "Unless they are equal by chance, that voids the p-values."
    ]


def shift_warnings(
    rows: np.ndarray, quantiles: np.ndarray | None, columns: Columns, name: str
) -> list[str]:
    """Warn if whole columns of the table `name` are unlike those of the training rows."""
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
    return [
        f"These columns of the {name} differ as a whole from the training rows: "
        f"{columns.names(moved)}. Most values of {columns.labels[worst]!r} lie from {now[0]:.4g} "
        f"to {now[1]:.4g}, and lay from {before[0]:.4g} to {before[1]:.4g} in training. Check for "
        "another unit or a drift: the p-values take normal rows to be like the training rows."
    ]


def _kuiper_distance(one: np.ndarray, other: np.ndarray) -> float:
    """Measure how far apart two sorted samples are."""
    # Values that agree but for rounding, as after a trip through float32, are one value.
    points = np.append(one, other)
    points = points + 1e-7 * np.abs(points)
    gap = np.subtract(*(np.searchsorted(x, points, side="right") / len(x) for x in (one, other)))
    return float(gap.max() - gap.min())


def stuck_warnings(findings: Findings, target: np.ndarray, labels: pd.Index) -> list[str]:
    """Warn if far-off rows of this batch went unflagged because they are all alike."""
    score, flagged = findings.fields["score"], findings.fields["flagged"]
    tied = findings.fields["status"] == Status.TIED_AT_CUT
    below = np.append(score[~flagged & ~tied], findings.source_scores)
    if tied.any():
        next_lower = below.max(where=below < score[tied].min(), initial=0.0)
        if tied.sum() >= MIN_STUCK_ROWS or score[tied].min() > FAR_ABOVE * next_lower:
            return [
                f"{tied.sum()} target rows tie for a score at the cut, as a stuck sensor's do. "
                "They do not all fit above it, so they are not flagged, nor is any row that scores "
                f"lower: {listed(labels[findings.positions[tied]].tolist())}. Look at them, then "
                "leave them out or raise the contamination."
            ]
    # A model that was trained on some of them may score the rest as normal.
    codes = pd.factorize(fingerprints(target))[0]
    copies = codes == np.bincount(codes).argmax()
    if copies.sum() < MIN_STUCK_ROWS or copies.sum() > len(target) / 2 or flagged[copies].any():
        return []
    record, others = target[copies.argmax()], target[~copies]
    if not ((record < np.fmin.reduce(others)) | (record > np.fmax.reduce(others))).any():
        return []
    names = listed(labels[findings.positions[copies]].tolist())
    return [
        f"{copies.sum()} target rows are equal, as a stuck sensor's are, and lie outside the range "
        f"of all others, but are not flagged: {names}."
    ]


def unseen_categories(rows: Rows, scaler: Scaler, columns: Columns) -> dict[Hashable, list[str]]:
    """List, for each context column, the categories of these rows that training never saw."""
    if scaler.context is None:
        return {}
    places = scaler.context.places(rows.categories)
    cells = zip(columns.context, rows.categories.T, places, strict=True)
    return {label: pd.unique(own[at < 0]).tolist() for label, own, at in cells if (at < 0).any()}


def unseen_warnings(unseen: Sequence[dict[Hashable, list[str]]]) -> list[str]:
    """Warn once for each context column, of what `unseen_categories` found in any fold."""
    merged: dict[Hashable, list[str]] = {}
    for label, names in chain.from_iterable(part.items() for part in unseen):
        merged.setdefault(label, []).extend(names)
    return [
        f"The target's training rows had none of these categories of {label!r}: "
        f"{listed(dict.fromkeys(names))}. Their rows are compared with all others, and with a wide "
        "margin, so only a gross fault stands out there."
        for label, names in merged.items()
    ]
