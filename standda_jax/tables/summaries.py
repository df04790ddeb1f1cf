"""Rows that sum up others: totals, means and the like, known by their values.

A label only says where to look, and lowers the proof that is asked. A firm may be called Total.
Without a label, a row must be marked by its place: it is the sum of those above it, or it is among
the last rows and has no name.
"""

import math
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

LABEL = (
    r"(?i).*(\b(sub|grand)?-?(tota[lu]\w*|sum\w?|somme)\b|summe|ergebnis|gesamt|合计|合計|итого"
    r"|\b(mean|average|avg|av|mittel\w*|durchschnitt|moyenne|media|promedio|median|all|overall)\b"
    r"|\b(s\.?d|s\.?e|sem|std\w*|st\.?\s?dev\w*|deviation|var|variance|rsd|cv|range)\b"
    r"|\b(min|max|minimum|maximum|count|n|q[13])\b|\b(25|50|75)%).*"
)
PLAIN_LABEL = r"(?i)((sub|grand )?totals?|sum|mean|average)\s*:?"
LAST_ROWS = 15  # are all suspects, labelled or not
MAX_GROUP = 5000  # rows that a subtotal without a label may cover
MAX_SUSPECTS = 500
# The chance that an ordinary row agrees so well: to leave one out without a label, and with one.
PROOF, LABELLED_PROOF = 1e-7, 0.02
MIN_AGREEING = 0.75
SUM, SUM_OR_MEAN, ANY = slice(1, 2), slice(1, 3), slice(None)  # among the `_statistics`


def find_summaries(
    values: np.ndarray, labels: np.ndarray, named: np.ndarray
) -> tuple[list[int], bool]:
    """Return the positions of rows that sum up others; and whether the last row may be one more.

    `labels` has each row's cell that matches `LABEL`, or else "". `named` marks the rows
    that have any text or identifier.
    """
    labelled = labels != ""
    count = len(values)
    found: list[int] = []
    must_end: list[int] = []
    if count < 3 or not values.shape[1]:
        return [], False
    is_last = np.arange(count) >= count - min(LAST_ROWS, count - 2)
    # The more rows have such a word, the likelier it is a name or a category, as "Average" may be.
    closes = np.logical_and.accumulate(labelled[::-1])[::-1] & is_last
    closes[is_last] &= ~pd.Index(labels[is_last]).isin(labels[labelled & ~closes])
    others = (labelled & ~closes).sum()
    proofs = np.where(labelled, max(LABELLED_PROOF / (1 + others) ** 3, PROOF), PROOF)
    proofs[closes] = LABELLED_PROOF
    if others > MAX_SUSPECTS:
        labelled = closes
    suspects = np.flatnonzero(labelled | is_last)
    plain = values[~labelled] if (~labelled).sum() > 1 else values[~is_last]
    steps = _steps(plain[:MAX_GROUP])
    ordinary, start, group, row = np.ones(count, dtype=bool), 0, slice(0), -1
    unlabelled = cache(lambda: _statistics(plain))
    while (row := _next_suspect(values, steps, suspects, start, row)) < count:
        # Summaries that follow one another, such as a mean and a deviation, share their rows.
        own = slice(start, row) if row > start else group
        if not labelled[row] and row > MAX_GROUP and not _stands_out(values, row, steps):
            continue
        groups = [values[own]] if own.stop - (own.start or 0) <= MAX_GROUP else []
        if (found or not groups) and is_last[row]:
            groups.append(values[:row][ordinary[:row]])
        known = [(rows, _statistics(rows)) for rows in groups if len(rows) > 1]
        if labelled[row]:
            known.append((plain, unlabelled()))
        ends_table = is_last[row] and not (named[row:] & ~labelled[row:]).any()
        kinds = SUM if not ends_table else ANY if row - 1 in found[-1:] else SUM_OR_MEAN
        # Only a label excuses a summary that is rounded more coarsely than its column.
        rounding = (
            _steps(values[row, None])
            if labelled[row]
            else np.minimum(_steps(values[row, None]), steps)
        )
        chances = [_chances(values[row], *pair, steps, rounding) for pair in known]
        chance = min((x[ANY if labelled[row] else kinds].min() for x in chances), default=1.0)
        if chance < proofs[row] or (
            closes[row] and row - 1 in found[-1:] and chance < LABELLED_PROOF
        ):
            found.append(row)
            ordinary[row], start, group = False, row + 1, own
            if kinds != SUM and not labelled[row]:
                must_end.append(row)
    # A mean that ordinary rows follow may be a row whose gaps were filled with it.
    found = [x for x in found if x not in must_end or not ordinary[x:].any()]
    total = np.nansum(values[:-1], axis=0)
    adds_up = count > 3 and total.any() and np.allclose(total, values[-1], 1e-3, 0)
    return found, bool(adds_up and ordinary[-1])


def _next_suspect(
    values: np.ndarray, steps: np.ndarray, suspects: np.ndarray, start: int, after: int
) -> int:
    """Find the next row that is labelled, near the end, or about the sum of those above."""
    nearest = int(np.append(suspects, len(values))[np.searchsorted(suspects, after, side="right")])
    window = np.nan_to_num(values[start : min(nearest, start + MAX_GROUP)])
    before = np.cumsum(window, axis=0) - window
    slack = steps * np.sqrt(np.arange(len(window)))[:, None] + 1e-9 * np.abs(before)
    agrees = (np.abs(window - before) <= slack).mean(axis=1) >= MIN_AGREEING
    rows = start + np.flatnonzero(agrees & before.any(axis=1))
    return int(rows.min(where=rows > max(after, start + 1), initial=nearest))


def _stands_out(values: np.ndarray, row: int, steps: np.ndarray) -> bool:
    """Say quickly whether a row is about the mean, or outside the table's middle half."""
    sample = values[: row : math.ceil(row / MAX_GROUP)]
    _, _, mean, sd, *_, low, _, high = _statistics(sample)
    central = np.abs(values[row] - mean) <= 0.1 * sd + steps * (steps < 1)
    return bool(
        max(central.mean(), ((values[row] < low) | (values[row] > high)).mean()) >= MIN_AGREEING
    )


def _steps(values: np.ndarray) -> np.ndarray:
    """Return the power of ten that each column was rounded to, or 0 if it was not."""
    steps = np.zeros(values.shape[1])
    for step in 10.0 ** np.arange(-9, 1):
        scaled = np.nan_to_num(values / step)
        steps[(np.abs(scaled - scaled.round()) <= 1e-13 * np.abs(scaled)).all(axis=0)] = step
    return steps


def _statistics(rows: np.ndarray) -> np.ndarray:
    """Compute each column's count, its sum, and all else that a summary line may hold."""
    with warnings.catch_warnings(action="ignore"):  # of columns without a value
        count, total = (~np.isnan(rows)).sum(axis=0), np.nansum(rows, axis=0)
        mean, low, high = total / count, np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)
        sd = np.nanstd(rows, axis=0, ddof=1)
        spreads = [sd, sd * np.sqrt(1 - 1 / count), sd**2, sd / np.sqrt(count), 100 * sd / mean]
        quantile: Any = np.quantile if (count == len(rows)).all() else np.nanquantile  # is slow
        quartiles = quantile(rows, [0.25, 0.5, 0.75], axis=0)
    return np.array([count, total, mean, *spreads, high - low, low, high, *quartiles])


def _chances(
    row: np.ndarray,
    rows: np.ndarray,
    statistics: np.ndarray,
    steps: np.ndarray,
    rounding: np.ndarray,
) -> np.ndarray:
    """That an ordinary row agrees as well as `row` with each of the `statistics` of `rows`."""
    present, (count, _, mean, sd, *_) = ~np.isnan(row), statistics
    slack = np.tile(0.51 * rounding + 0.51 * steps * (steps < 1), (len(statistics), 1))
    slack[1] += steps * (steps < 1) * np.sqrt(count)  # Rounded numbers add up to another sum.
    slack += 1e-9 * np.abs(statistics)
    with np.errstate(divide="ignore", invalid="ignore"):
        agrees = np.abs(row - statistics) <= slack
        chances = np.fmin(2 * slack / np.fmax(sd, np.abs(row - mean)), 1.0)
    # In a column of few values, many an ordinary row is the median or the lowest.
    twins = (rows == row).mean(axis=0)
    chances = np.where(agrees, np.maximum(chances, twins), np.where(present, 10.0, 1.0))
    enough = agrees.sum(axis=1) >= max(MIN_AGREEING * present.sum(), 1)
    has_twin = (rows[:, present] == row[present]).all(axis=1).any()
    return np.where(enough & ~has_twin, chances.prod(axis=1), 1.0)
