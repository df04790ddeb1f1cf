"""Finding the linear rules that nearly all training rows obey."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr

from standda_jax.distributions.ordered import Ordered
from standda_jax.scaling.relations import ROUNDING_MARGIN, STEPS, Relations
from standda_jax.tables.rounding import Rounding, rounding_of

LOOSE = np.array([False]), np.array([0.0])  # a rule's tolerance, until that is learnt
Rule = tuple[np.ndarray, np.ndarray, np.ndarray]  # the first fields of `Relations`


class RelationSettings(NamedTuple):
    """The tuned numbers of the search for rules."""

    obeying: float = 0.9  # the share of each domain's rows that must obey a rule
    # The share that may miss it by a little more than rounding. More show that it is not exact.
    narrow_misses: float = 0.002
    rows: int = 1000  # that are searched, unless the columns need more
    max_columns: int = 500  # The search's time grows with the cube of their number.
    # With fewer rows than this, or than so many for each column, rules turn up by chance.
    min_rows: int = 30
    rows_per_column: int = 3
    # A row that breaks a rule has a high leverage. Each step drops this share with the highest.
    trimmed: float = 0.05
    trimmings: int = 8
    # A rule must leave at most this share of the spread of each of its terms. Coarse columns that
    # merely go together leave more.
    sharpness: float = 0.2
    # Rounding two parts and their sum makes a quarter of the rows miss it; more parts make more.
    # A rule is exact if clearly fewer do than this share.
    rounded_misses: float = 0.2
    range_tail: float = 0.005  # the share of a column's values on each side of its range


class Search(NamedTuple):
    """The rows and the columns that rules are looked for in."""

    rows: np.ndarray
    used: np.ndarray  # the columns' positions
    left_out: np.ndarray  # marks those that could be in a rule, but that a limit keeps out
    has_too_many: bool  # whether that limit is `max_columns`, and not the number of whole rows


def plan_search(rows: np.ndarray, settings: RelationSettings) -> Search:
    """Leave out indicators, and as many columns with gaps as it takes to keep enough whole rows."""

    def needed(columns: int) -> int:
        return max(settings.min_rows, settings.rows_per_column * columns)

    width = min(rows.shape[1], settings.max_columns)
    count = min(len(rows), max(settings.rows, 2 * needed(width)))
    rows = rows[np.linspace(0, len(rows) - 1, count).astype(int)]
    could, gaps = Ordered.of(rows).distinct() > 2, np.isnan(rows)
    used = np.flatnonzero(could)
    has_rows = len(rows) >= needed(min(len(used), width))
    has_too_many = has_rows and len(used) > settings.max_columns
    used = used if has_rows and not has_too_many else used[:0]
    while len(used) and (~gaps[:, used].any(axis=1)).sum() < needed(len(used)):
        used = np.delete(used, gaps[:, used].sum(axis=0).argmax())
    left_out = could & ~np.isin(np.arange(len(could)), used) & (could.sum() > 1)
    return Search(rows, used, left_out, has_too_many)


def find_relations(
    domains: Sequence[np.ndarray], search: Search, settings: RelationSettings, groups: np.ndarray
) -> Relations | None:
    """Return the rules that hold in all of the `domains`, if there are any.

    `groups` numbers the site or the category of each of their rows.
    """
    every, (rows, used, *_) = np.vstack(domains), search
    if len(used) < 2:
        return None
    rounding, sample = rounding_of(rows), rows[:, used]
    sample = _trimmed(sample[~np.isnan(sample).any(axis=1)], settings)
    padded = np.zeros((len(sample), rows.shape[1]))
    padded[:, used] = sample
    ordered = Ordered.of(rows)
    ranges = np.array([ordered.quantile(x) for x in (settings.range_tail, 1 - settings.range_tail)])
    numbers = np.repeat(np.arange(len(domains)), list(map(len, domains)))
    groups = numbers + len(domains) * groups
    candidates = (
        _with_tolerance(Relations(*rule, rounding, *LOOSE, ranges), every, groups, settings)
        for rule in _candidates(padded, used, rounding, settings)
    )
    found = [
        rule
        for rule in candidates
        if _holds(rule, rows, settings.min_rows, settings)
        and all(_holds(rule, domain, 0, settings) for domain in domains)
    ]
    if not found:
        return None
    fields = "coefficients", "constants", "replaced", "is_exact", "coarsest"
    joined: dict[str, Any] = {x: np.concatenate([getattr(y, x) for y in found]) for x in fields}
    return found[0]._replace(**joined)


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
) -> Iterator[Rule]:
    """Regress each column on the free ones before it, and drop the terms that rounding hides."""
    (standard, spread), free = _standardised(rows), np.empty(0, int)
    moments = standard.T @ standard / len(rows)
    noise = rounding.of(rows).mean(axis=0) / np.where(spread > 0, spread, np.inf)
    whiten = np.empty((0, 0))  # of the free columns. It grows with them, which spares a solve each.
    for column in used[spread[used] > 0]:
        explained = whiten @ moments[free, column]
        terms, weights = free, explained @ whiten
        bordered = np.append(-weights, 1.0)
        while len(terms):
            left = math.sqrt(max(1 - weights @ moments[terms, column], 1e-14))
            if left > ROUNDING_MARGIN * (noise[column] + np.abs(weights) @ noise[terms]):
                terms = terms[:0]
            elif (matters := settings.sharpness * np.abs(weights) > left).all():
                break
            else:
                terms = terms[matters]
                weights = np.linalg.solve(moments[np.ix_(terms, terms)], moments[terms, column])
        if len(terms):
            coefficients = np.eye(len(spread))[column]
            coefficients[terms] = -weights * spread[column] / spread[terms]
            yield _tidied(coefficients, rows, column)
        elif (own := 1 - explained @ explained) > 1e-11:
            free = np.append(free, column)
            whiten = np.vstack([np.pad(whiten, [(0, 0), (0, 1)]), bordered / math.sqrt(own)])


def _tidied(coefficients: np.ndarray, rows: np.ndarray, column: int) -> Rule:
    """Round the rule's numbers to as few digits as fit the rows about as well."""

    def rounded(numbers: np.ndarray, digits: int) -> np.ndarray:
        return np.array([float(f"{number:.{digits}g}") for number in numbers])

    best = (rows @ coefficients).std() + 1e-9 * np.abs(rows * coefficients).max()
    options = (rounded(coefficients, digits) for digits in (1, 2, 3, 4, 5, 6, 17))
    coefficients = next(x for x in options if (rows @ x).std() <= 1.2 * best)
    mean = (rows @ coefficients).mean(keepdims=True)
    options = (x for x in (0 * mean, *(rounded(mean, digits) for digits in range(1, 18))))
    constant = next(x for x in options if np.abs(x - mean) <= best / 2)
    return coefficients[None], constant + 0.0, np.array([column])


def _with_tolerance(
    rule: Relations, rows: np.ndarray, groups: np.ndarray, settings: RelationSettings
) -> Relations:
    """Learn from the whole rows how coarsely some are rounded, and whether the rule is exact."""
    terms = np.flatnonzero(rule.coefficients[0])
    is_whole = ~np.isnan(rows[:, terms]).any(axis=1)
    rows, groups = rows[is_whole], groups[is_whole]
    # Fewer decimals are always allowed, unless they would blur the terms.
    widest = np.ptp(rule.ranges[:, terms], axis=0).max()
    coarsest = np.array([min(1.0, settings.sharpness * widest)])
    rule = rule._replace(coarsest=coarsest)
    # Round amounts are common, so tens need rows that miss the rule as rounding would make them.
    is_broken = rule.broken_by(rows)[:, 0] != 0
    for step in STEPS[coarsest < STEPS]:
        coarser = rule._replace(coarsest=np.array([step]))
        mended = (coarser.broken_by(rows[is_broken]) == 0).sum()
        if mended > 2 and mended > (1 - settings.obeying) * (coarser.row_steps(rows) == step).sum():
            rule, is_broken = coarser, coarser.broken_by(rows)[:, 0] != 0

    # Two terms with a constant, such as two shares of 100, miss it only where both end in a half.
    if len(terms) == 2 and rule.constants[0]:
        return rule
    exact = rule._replace(is_exact=np.array([True]))
    could_miss = (rows[:, terms] != 0).sum(axis=1) >= min(3, len(terms))
    could_miss &= ~is_broken & (rule.row_steps(rows)[:, 0] == 0)
    misses = exact.broken_by(rows[could_miss])[:, 0] != 0
    counts, missed = (np.bincount(groups[could_miss], x) for x in (None, misses))
    is_rare = bdtr(misses.sum(), len(misses), settings.rounded_misses) < 1e-3
    return exact if is_rare and (missed <= (1 - settings.obeying) * counts + 2).all() else rule


def _holds(rule: Relations, rows: np.ndarray, least: int, settings: RelationSettings) -> bool:
    """Judge by the rows that say something. Two columns that are mostly 0 agree in all others."""
    cells = rows[:, rule.coefficients[0] != 0]
    is_telling = ~np.isnan(cells).any(axis=1) & (cells != Ordered.of(cells).median()).any(axis=1)
    misses, allowed = rule.left_over(rows[is_telling])
    sizes, count = np.abs(misses) / allowed.clip(min=1e-100), is_telling.sum()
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
