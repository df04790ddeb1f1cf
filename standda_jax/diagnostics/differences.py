"""How each site, or the target, differs from the others as a whole. Adaptation hides that.

It is a description, and has no p-value. Chance decides only what is worth mentioning.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc, ndtri

from standda_jax.distributions.ordered import Ordered
from standda_jax.scaling.scaler import Scaler
from standda_jax.tables.columns import Columns, Rows

SAMPLED_ROWS = 5000  # of each group
FALSE_ALARMS = 1e-3  # of each kind of difference, over all groups and columns
MIN_ROWS = 3
MIN_SHARE = 0.15  # of a group's rows, that are missing or hold one value, beyond the others' share
# In the others' standard deviations: a shift that is worth a mention, and one that is striking.
MIN_SHIFT, FAR_SHIFT = 0.5, 4.0
MIN_RATIO = 3.0  # of two spreads, or of two typical values that point to another unit
# A site has changed since training if its median score is further from 0 than this and chance.
MIN_CHANGE = 1.5
# A group may round to these steps, times the first digit's place in the column's spread. It must
# then have this share of round values more than the others.
ROUND_STEPS, ROUNDED_SHARE = (0.01, 0.05, 0.1, 0.5, 1, 5, 10), 0.35
FEW_GROUPS = 20  # With more, one group hardly moves the median of all.


class Difference(NamedTuple):
    """One way in which a group's column is unlike the other groups'."""

    group: str
    column: Hashable
    kind: str  # "typical value", "spread", "missing share", "repeated value" or "rounding"
    value: float
    others: float
    size: float  # From 1 on, it is striking, and no ordinary shift.
    rows: int = 0  # that are missing, hold the repeated value, or are round
    repeated: float | None = None  # or the step of the rounding
    cause: str = ""  # "unit" or "missing code", where one is likely
    since_training: bool = False  # whether `others` is the group's own value in training


Found = tuple[Any, ...]  # a group, a column, and the other fields of a `Difference` by name


class Summary(NamedTuple):
    """Groups x columns."""

    rows: np.ndarray
    counts: np.ndarray
    median: np.ndarray
    spread: np.ndarray
    commonest: np.ndarray
    copies: np.ndarray


def differences_in(
    source: Rows, target: Rows, columns: Columns, categories: Sequence[Sequence[str]]
) -> list[Difference]:
    """Compare the target's sites with one another, or else the target with the source."""
    if columns.has_sites:
        sites = target.categories[:, 0]
        return find_differences(target.values, sites, categories[0], columns.labels)
    if not len(source):
        return []
    values = np.vstack([source.values, target.values])
    domains = np.repeat([0, 1], [len(source), len(target)])
    found = find_differences(values, domains, ("source", "target"), columns.labels)
    # A move of one is a move of the other.
    return [x for x in found if x.group == "target" or x.rows]


def later_differences(
    rows: Rows, scaler: Scaler, names: Sequence[str], labels: Sequence[Hashable]
) -> list[Difference]:
    """List how sites have changed since training, and then how else they differ."""
    changes, sites = _changes(rows, scaler, names, labels), rows.categories[:, 0]
    values, changed = rows.values.copy(), {x[:2] for x in changes}
    for site, label in changed:
        values[sites == names.index(site), labels.index(label)] = np.nan
    found = find_differences(values, sites, names, labels)
    return changes + [x for x in found if x[:2] not in changed]


def _changes(
    rows: Rows, scaler: Scaler, names: Sequence[str], labels: Sequence[Hashable]
) -> list[Difference]:
    """Find the sites whose new `rows` lie far from where the fitted `scaler` expects them."""
    scores = pd.DataFrame(scaler(rows)).groupby(rows.categories[:, 0])
    medians, counts = scores.median().abs(), scores.count()
    noise = -ndtri(FALSE_ALARMS / max(medians.size, 1) / 2) * np.sqrt(np.pi / 2 / counts)
    has_moved = ((counts >= MIN_ROWS) & (medians > MIN_CHANGE + noise)).to_numpy()
    found = []
    for place in np.flatnonzero(has_moved.any(axis=1)).tolist():
        site = medians.index[place]
        own = rows[scores.indices[site][:SAMPLED_ROWS]]
        _, count, value, spread, *_ = _summarised(own.values)
        low, usual, high = (
            np.median(scaler.inverse(own.with_values(np.full(own.values.shape, score))), axis=0)
            for score in (-1.0, 0.0, 1.0)
        )
        with np.errstate(all="ignore"):
            ratio = value / usual
            is_unit = _fits_unit(ratio, 2 * spread / (high - low), count) & _is_large(ratio)
        for column in np.flatnonzero(has_moved[place] & ((value < low) | (value > high))).tolist():
            facts = value[column], usual[column], medians.to_numpy()[place, column] / MIN_CHANGE
            change = Difference(names[site], labels[column], "typical value", *facts)
            found.append(change._replace(cause="unit" * bool(is_unit[column]), since_training=True))
    return sorted(found, key=lambda x: -x.size)


def find_differences(
    values: np.ndarray, groups: np.ndarray, names: Sequence[str], labels: Sequence[Hashable]
) -> list[Difference]:
    """Compare each group with the others, and put the most striking first."""
    order = np.argsort(groups, kind="stable")
    parts = np.split(order, np.bincount(groups, minlength=len(names)).cumsum()[:-1])
    named = [(name, part) for name, part in zip(names, parts, strict=True) if len(part) >= MIN_ROWS]
    if len(named) < 2:
        return []
    tables = [values[part[:: math.ceil(len(part) / SAMPLED_ROWS)]] for _, part in named]
    summary = Summary(*map(np.array, zip(*map(_summarised, tables), strict=True)))
    chance = FALSE_ALARMS / summary.median.size
    coarser = list(_coarser(tables, summary, chance))
    rounded = {x[:2] for x in coarser}
    repeated = [
        x
        for x in _repeated_values(tables, summary, chance)
        if x[:2] not in rounded or x[2]["cause"]
    ]
    # A code that fills much of a column moves its median and its spread too.
    explained = {(group, column) for group, column, _ in repeated}
    moved = (
        x
        for x in _moved(summary, _lie_apart(tables, summary, chance), chance)
        if x[:2] not in explained
    )
    found = [
        Difference(named[group][0], labels[column], **facts)
        for group, column, facts in (
            *repeated,
            *moved,
            *_missing(summary, chance),
            *coarser,
        )
    ]
    sizes = {
        name: len(part) / len(table) for (name, part), table in zip(named, tables, strict=True)
    }
    found = [x._replace(rows=round(x.rows * sizes[x.group])) for x in found]
    return sorted(found, key=lambda x: (not x.cause, -x.size))


def _summarised(rows: np.ndarray) -> tuple[np.ndarray, ...]:
    ordered = Ordered.of(rows)
    spread = (ordered.quantile(0.85) - ordered.quantile(0.15)) / (2 * ndtri(0.85))
    median, spread = (
        np.where(ordered.counts >= MIN_ROWS, x, np.nan) for x in (ordered.median(), spread)
    )
    return np.full(rows.shape[1], len(rows)), ordered.counts, median, spread, *ordered.commonest()


def _of_others(table: np.ndarray) -> np.ndarray:
    """Return, for each group, the median of the other groups' entries."""

    def median(lines: np.ndarray) -> np.ndarray:
        ordered = Ordered.of(lines)
        return np.where(ordered.counts > 0, ordered.median(), np.nan)

    if len(table) > FEW_GROUPS:
        return np.tile(median(table), (len(table), 1))
    return np.array([median(np.delete(table, group, axis=0)) for group in range(len(table))])


def _is_more(count: np.ndarray, rows: np.ndarray, usual: np.ndarray, chance: float) -> np.ndarray:
    """Say where a group has clearly more of something than the `usual` share, and than chance.

    Chance is judged without the groups that have yet more, since those would hide it.
    """
    shares = count / rows.clip(min=1)
    order = np.argsort(shares, axis=0)
    counted, total = (np.take_along_axis(x, order, axis=0).cumsum(axis=0) for x in (count, rows))
    pooled = np.take_along_axis(counted / total.clip(min=1), order.argsort(axis=0), axis=0)
    return (shares > usual + MIN_SHARE) & (bdtrc(count - 1, rows.clip(min=1), pooled) < chance)


def _missing(summary: Summary, chance: float) -> Iterator[Found]:
    gaps = summary.rows - summary.counts
    shares = gaps / summary.rows
    others = _of_others(shares)
    for group, column in np.argwhere(_is_more(gaps, summary.rows, others, chance)):
        own, usual = shares[group, column], others[group, column]
        facts = {"value": own, "others": usual, "size": 2 * (own - usual)}
        yield group, column, facts | {"kind": "missing share", "rows": gaps[group, column]}


def _repeated_values(tables: list[np.ndarray], summary: Summary, chance: float) -> Iterator[Found]:
    """Find values that fill much of one group's column, and that the others hardly have."""
    values, groups = np.vstack(tables), np.repeat(np.arange(len(tables)), summary.rows[:, 0])
    is_common = summary.copies >= np.maximum(MIN_SHARE * summary.counts, 2 * MIN_ROWS)
    for column in np.flatnonzero(is_common.any(axis=0)):
        cells, counts = values[:, column], summary.counts[:, column]
        candidates = np.unique(summary.commonest[is_common[:, column], column])
        # With many of them, the column is one that each group has a value of its own in.
        for value in candidates[: FEW_GROUPS * (len(candidates) <= FEW_GROUPS)]:
            copies = np.bincount(groups, cells == value).astype(int)
            shares = np.where(counts > 0, copies / counts.clip(min=1), np.nan)
            others = _of_others(shares[:, None])[:, 0]
            rest = cells[(cells != value) & ~np.isnan(cells)]
            is_more = _is_more(copies, counts, others, chance)
            is_alien = (others < MIN_SHARE / 5) & (len(np.unique(rest)) > 10)
            for group in np.flatnonzero(is_more & (is_alien | (copies == counts))):
                is_code = is_alien[group] and not np.quantile(rest, 0.005) <= value <= np.quantile(
                    rest, 0.995
                )
                yield (
                    group,
                    column,
                    {
                        "kind": "repeated value",
                        "value": shares[group],
                        "others": others[group],
                        "size": is_code + 2 * (shares[group] - others[group]),
                        "rows": copies[group],
                        "repeated": value,
                        "cause": "missing code" * bool(is_code),
                    },
                )


def _coarser(tables: list[np.ndarray], summary: Summary, chance: float) -> Iterator[Found]:
    """Find the groups that round to a step which the others do not, and give the largest step."""
    values, starts = np.vstack(tables), np.cumsum([0, *map(len, tables[:-1])])
    groups = np.repeat(np.arange(len(tables)), summary.rows[:, 0])
    # A value that fills much of a column is round or not for a reason of its own.
    is_piled = (summary.copies > summary.counts / 2)[groups] & (values == summary.commonest[groups])
    telling = ~np.isnan(values) & (values != 0) & ~is_piled
    counts = np.add.reduceat(telling, starts, dtype=int)
    found: dict[tuple[int, ...], dict[str, Any]] = {}
    spread = Ordered.of(summary.spread).median()
    unit = 10 ** np.floor(np.log10(np.where(spread > 1e-100, spread, np.nan)))
    for step in np.multiply.outer(ROUND_STEPS, unit):
        with np.errstate(invalid="ignore", over="ignore"):
            is_round = telling & (np.abs(values / step - np.round(values / step)) < 1e-4)
        rounded = np.add.reduceat(is_round, starts, dtype=int)
        shares = np.where(counts > 0, rounded / counts.clip(min=1), np.nan)
        others = _of_others(shares)
        is_more = _is_more(rounded, counts, others, chance) & (shares > others + ROUNDED_SHARE)
        for place in map(tuple, np.argwhere(is_more & (others < 0.5))):
            # Every multiple of 10 is one of 5, but half of the multiples of 5 are of 10 too.
            if place not in found or shares[place] > 0.8 * found[place]["value"]:
                facts = {"value": shares[place], "others": others[place], "rows": rounded[place]}
                found[place] = facts | {"repeated": float(f"{step[place[1]]:.1g}")}
    for place, facts in found.items():
        yield *place, facts | {"kind": "rounding", "size": 1 + facts["value"] - facts["others"]}


def _lie_apart(tables: list[np.ndarray], summary: Summary, chance: float) -> np.ndarray:
    """Judge by ranks, since the median of a column with two clusters jumps by chance."""
    groups = np.repeat(np.arange(len(tables)), summary.rows[:, 0])
    counts = summary.counts.clip(min=1)
    total = counts.sum(axis=0)
    ranks = pd.DataFrame(np.vstack(tables)).rank().groupby(groups).mean().to_numpy()
    lead = np.abs(ranks - (total + 1) / 2) / (total - counts).clip(min=1)
    noise = np.sqrt(total / (12 * counts * (total - counts).clip(min=1)))
    # The ranks of a few rows prove little, even where those lie beyond nearly all others.
    return lead > np.minimum(-ndtri(chance / 2) * noise, 0.43)


def _fits_unit(ratio: np.ndarray, stretch: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Another unit changes the spread by the same factor as the typical value."""
    return (np.abs(np.log(stretch / ratio)) < np.log(1.5) + 1.5 / np.sqrt(counts)) & (ratio > 0)


def _is_large(ratio: np.ndarray) -> np.ndarray:
    return (ratio <= 0.5) | (ratio >= 2)


def _moved(summary: Summary, lie_apart: np.ndarray, chance: float) -> Iterator[Found]:
    """Find medians and spreads that differ."""
    median, spread, counts = summary.median, summary.spread, summary.counts
    usual, within = _of_others(median), _of_others(spread)
    if len(median) == 3:  # The median of two others is their mean, which a far one would carry off.
        usual, within = (
            np.where(np.isnan(own).any(axis=0), others, np.median(own, axis=0))
            for own, others in ((median, usual), (spread, within))
        )
    between = np.nan_to_num(_of_others(np.abs(median - _of_others(median))) / ndtri(0.75)) * (
        len(median) > 3
    )
    rest = (counts.sum(axis=0) - counts).clip(min=1)
    with np.errstate(all="ignore"):
        # Real columns are skewed or coarse, which makes a median less sure than a normal one's.
        noise = -2 * ndtri(chance / 2) * np.sqrt(1 / counts + 1 / rest)
        shift, ratio, stretch = np.abs(median - usual) / within, median / usual, spread / within
        fits_unit = _fits_unit(ratio, stretch, counts)
        # In a smaller unit, the group's own spread is the measure.
        shift = np.where(fits_unit & (ratio < 1 / MIN_RATIO), shift / ratio, shift)
        is_moved = lie_apart & (within > 0) & (shift > np.maximum(MIN_SHIFT, noise))
        size = shift / np.hypot(1, between / within) / FAR_SHIFT
        size = np.where(fits_unit & (np.abs(np.log(ratio)) > np.log(MIN_RATIO)), 2 * size, size)
        is_stretched = ~is_moved & (np.abs(np.log(stretch)) > np.maximum(np.log(MIN_RATIO), noise))
    for place in map(tuple, np.argwhere(is_moved)):
        cause = "unit" * bool(fits_unit[place] and size[place] >= 1 and _is_large(ratio[place]))
        facts = {"value": median[place], "others": usual[place], "size": size[place]}
        yield *place, facts | {"kind": "typical value", "cause": cause}
    for place in map(tuple, np.argwhere(is_stretched & (spread > 0) & (within > 0))):
        size_of_stretch = abs(math.log(stretch[place])) / math.log(10 * MIN_RATIO)
        yield (
            *place,
            {
                "kind": "spread",
                "value": spread[place],
                "others": within[place],
                "size": size_of_stretch,
            },
        )
