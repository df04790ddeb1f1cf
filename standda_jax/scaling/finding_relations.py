"""Finding the linear rules that nearly all training rows obey."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from standda_jax.distributions.ordered import Ordered
from standda_jax.scaling.relations import ROUNDING_MARGIN, Relations, Rounding


class RelationSettings(NamedTuple):
    """The tuned numbers of the search for rules."""

    obeying: float = 0.9  # the share of each domain's rows that must obey a rule
    # The share that may miss it by a little more than rounding. More show that it is not exact.
    narrow_misses: float = 0.002
    rows: int = 1000  # that are searched
    # With fewer rows than this, or than so many for each column, rules turn up by chance.
    min_rows: int = 30
    rows_per_column: int = 3
    # A row that breaks a rule has a high leverage. Each step drops this share with the highest.
    trimmed: float = 0.05
    trimmings: int = 8
    # A rule must leave at most this share of the spread of each of its terms. Coarse columns that
    # merely go together leave more.
    sharpness: float = 0.2


def find_relations(domains: Sequence[np.ndarray], settings: RelationSettings) -> Relations | None:
    """Return the rules that hold in all of the `domains`, if there are any."""
    rows = np.vstack(domains)
    rows = rows[:: math.ceil(len(rows) / settings.rows)]
    used = _usable_columns(rows, settings)
    if len(used) < 2:
        return None
    rounding, sample = _rounding_of(rows), rows[:, used]
    sample = _trimmed(sample[~np.isnan(sample).any(axis=1)], settings)
    padded = np.zeros((len(sample), rows.shape[1]))
    padded[:, used] = sample
    found = [
        rule
        for rule in _candidates(padded, used, rounding, settings)
        if _holds(rule, rows, settings.min_rows, settings)
        and all(_holds(rule, domain, 0, settings) for domain in domains)
    ]
    if not found:
        return None
    coefficients, constants, replaced = map(
        np.concatenate, zip(*(x[:3] for x in found), strict=True)
    )
    return Relations(coefficients, constants, replaced, rounding)


def _usable_columns(rows: np.ndarray, settings: RelationSettings) -> np.ndarray:
    """Leave out indicators, and as many columns with gaps as it takes to keep enough whole rows."""
    used, gaps = np.flatnonzero(Ordered.of(rows).distinct() > 2), np.isnan(rows)
    while len(used) and len(rows) >= max(settings.min_rows, settings.rows_per_column * len(used)):
        whole = (~gaps[:, used].any(axis=1)).sum()
        if whole >= max(settings.min_rows, settings.rows_per_column * len(used)):
            return used
        used = np.delete(used, gaps[:, used].sum(axis=0).argmax())
    return used[:0]


def _rounding_of(rows: np.ndarray) -> Rounding:
    """Find the last decimal place that nearly all of a column's values have, and their digits."""
    known = np.where(np.isnan(rows) | (rows == 0), 1.0, np.abs(rows))
    first = np.floor(np.log10(known)).clip(-250, 250)
    digits = np.full(rows.shape, 15.0)
    for count in range(10, 0, -1):
        scaled = known / 10.0 ** (first + 1 - count)
        digits[np.abs(scaled - scaled.round()) <= 1e-13 * scaled] = count
    # A few faults with more digits must not hide the rounding of all other values.
    is_blank = np.isnan(rows) | (rows == 0)
    decimals, digits = (
        Ordered.of(np.where(is_blank, np.nan, x)).quantile(0.9)
        for x in (digits - first - 1, digits)
    )
    return Rounding(10.0 ** -decimals.clip(min=0), digits.clip(min=2))


def _standardised(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, spread = Ordered.of(rows).mean_and_spread()
    return (rows - mean) / np.where(spread > 0, spread, np.inf), spread


def _trimmed(rows: np.ndarray, settings: RelationSettings) -> np.ndarray:
    for _ in range(settings.trimmings):
        standard = _standardised(rows)[0]
        moments = standard.T @ standard / len(rows) + 1e-12 * np.eye(rows.shape[1])
        leverage = (standard * np.linalg.solve(moments, standard.T).T).sum(axis=1)
        rows = rows[np.argsort(leverage, kind="stable")[: int((1 - settings.trimmed) * len(rows))]]
    return rows


def _candidates(
    rows: np.ndarray, used: np.ndarray, rounding: Rounding, settings: RelationSettings
) -> Iterator[Relations]:
    """Regress each column on the free ones before it, and drop the terms that rounding hides."""
    (standard, spread), free = _standardised(rows), np.empty(0, int)
    moments = standard.T @ standard / len(rows)
    noise = rounding.of(rows).mean(axis=0) / np.where(spread > 0, spread, np.inf)
    for column in used[spread[used] > 0]:
        terms = free
        while len(terms):
            weights = np.linalg.solve(moments[np.ix_(terms, terms)], moments[terms, column])
            left = math.sqrt(max(1 - weights @ moments[terms, column], 1e-14))
            if left > ROUNDING_MARGIN * (noise[column] + np.abs(weights) @ noise[terms]):
                terms = terms[:0]
            elif (matters := settings.sharpness * np.abs(weights) > left).all():
                break
            else:
                terms = terms[matters]
        if len(terms):
            coefficients = np.eye(len(spread))[column]
            coefficients[terms] = -weights * spread[column] / spread[terms]
            yield _tidied(coefficients, rows, column, rounding)
        elif not len(free) or _is_free(moments, free, column):
            free = np.append(free, column)


def _is_free(moments: np.ndarray, free: np.ndarray, column: int) -> bool:
    explained = moments[column, free] @ np.linalg.solve(
        moments[np.ix_(free, free)], moments[free, column]
    )
    return bool(1 - explained > 1e-11)


def _tidied(
    coefficients: np.ndarray, rows: np.ndarray, column: int, rounding: Rounding
) -> Relations:
    """Round the rule's numbers to as few digits as fit the rows about as well."""

    def rounded(numbers: np.ndarray, digits: int) -> np.ndarray:
        return np.array([float(f"{number:.{digits}g}") for number in numbers])

    best = (rows @ coefficients).std() + 1e-9 * np.abs(rows * coefficients).max()
    options = (rounded(coefficients, digits) for digits in (1, 2, 3, 4, 5, 6, 17))
    coefficients = next(x for x in options if (rows @ x).std() <= 1.2 * best)
    mean = (rows @ coefficients).mean(keepdims=True)
    options = (x for x in (0 * mean, *(rounded(mean, digits) for digits in range(1, 18))))
    constant = next(x for x in options if np.abs(x - mean) <= best / 2)
    return Relations(coefficients[None], constant + 0.0, np.array([column]), rounding)


def _holds(rule: Relations, rows: np.ndarray, least: int, settings: RelationSettings) -> bool:
    """Judge by the rows that say something. Two columns that are mostly 0 agree in all others."""
    cells = rows[:, rule.coefficients[0] != 0]
    is_telling = ~np.isnan(cells).any(axis=1) & (cells != Ordered.of(cells).median()).any(axis=1)
    misses, allowed = rule.left_over(rows[is_telling])
    sizes, count = np.abs(misses / allowed), is_telling.sum()
    broken = (sizes > 1).sum()
    narrow = ((sizes > 1 / ROUNDING_MARGIN) & (sizes < ROUNDING_MARGIN)).sum()
    spreads = Ordered.of(cells * rule.coefficients[rule.coefficients != 0]).mean_and_spread()[1]
    left = np.sqrt((misses[sizes <= 1] ** 2).sum() / max(count, 1))
    # One fault in a small target must not undo a rule.
    return bool(
        count >= least
        and (count < settings.min_rows or left <= settings.sharpness * spreads.min())
        and broken <= (1 - settings.obeying) * count + 1
        and narrow <= settings.narrow_misses * count + 1
    )
