"""Telling equal rows, and dealing rows out so that tested ones stay apart from training rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.tables.columns import Rows

# A record with so many copies, such as an idle machine's, is no individual row.
COMMON_SHARE, MIN_COMMON_COPIES = 0.1, 10


class Split(NamedTuple):
    """The part of each row. A part's fold is its number modulo `folds`."""

    source: np.ndarray
    target: np.ndarray
    folds: int


@dataclass(frozen=True)
class TrainingRows:
    """One domain's rows, and what a fit knows of each."""

    rows: Rows
    parts: np.ndarray
    kept: np.ndarray  # marks those that are no suspects
    # False for the copies of a common record, such as an idle machine's, which show no scatter.
    varied: np.ndarray
    outlying: np.ndarray  # marks the cells that must not shape a map

    @classmethod
    def of(cls, rows: Rows, parts: np.ndarray | int = 0) -> "TrainingRows":
        """Take rows in which nothing is suspect yet."""
        parts, every = np.broadcast_to(parts, len(rows)), np.ones(len(rows), bool)
        return cls(rows, parts, every, every, np.zeros(rows.values.shape, bool))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def usual(self) -> Rows:
        """The rows that are no suspects."""
        return self.rows[self.kept]

    def only(self, chosen: Any) -> "TrainingRows":
        """Keep some of the rows. If all of those are suspects, none is."""
        own = TrainingRows(*(field[chosen] for field in vars(self).values()))
        return own if own.kept.any() else replace(own, kept=~own.kept)

    def without(self, part: int) -> "TrainingRows":
        """Leave a part out, unless it is the only one."""
        return self.only(others) if (others := self.parts != part).any() else self

    def with_values(self, values: np.ndarray) -> "TrainingRows":
        """Give the same rows other numbers."""
        return replace(self, rows=self.rows.with_values(values))

    def with_suspects(self, suspects: np.ndarray) -> "TrainingRows":
        """Mark further suspects."""
        return replace(self, kept=self.kept & ~suspects)


def fingerprints(rows: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash of each row's values."""
    if not len(rows):  # pandas would still go through all columns.
        return np.empty(0, np.uint64)
    # Adding zero turns -0.0 into 0.0, and NaN has more than one bit pattern too.
    cells = np.where(np.isnan(rows), np.nan, rows + 0.0)
    return pd.util.hash_pandas_object(pd.DataFrame(cells, copy=False), index=False).to_numpy()


def is_common(rows: np.ndarray) -> np.ndarray:
    """Say which rows are copies of a record that fills much of the table."""
    record = pd.factorize(fingerprints(rows))[0]
    return are_common(np.bincount(record)[record])


def are_common(copies: np.ndarray) -> np.ndarray:
    """Say the same from each row's number of copies."""
    return copies >= max(COMMON_SHARE * len(copies), MIN_COMMON_COPIES)


def split_tables(
    source: Rows,
    target: Rows,
    folds: int,
    parts: int,
    rng: np.random.Generator,
    together: bool = True,
) -> Split:
    """Cut each of so many `folds` into `parts`. If `together`, equal rows share one.

    Each of the target's groups is spread evenly over them.
    """

    def in_turn(copies: np.ndarray) -> np.ndarray:
        return np.arange(len(copies)) % (folds * parts)

    theirs, ours = _deal(source.values, target.values, in_turn, rng, together, target.groups)
    return Split(theirs, ours, folds)


def split_rows(
    source: np.ndarray,
    target: np.ndarray,
    share: float,
    rng: np.random.Generator,
    together: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a mask of about `share` of each table's rows. If `together`, equal rows agree."""
    sides = _deal(
        source, target, lambda copies: copies.cumsum() <= share * copies.sum(), rng, together
    )
    return sides[0] == 1, sides[1] == 1


def _deal(
    source: np.ndarray,
    target: np.ndarray,
    parts_for: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    together: bool,
    strata: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Deal rows out by `parts_for`, which gets the copies of each distinct row, shuffled."""
    rows = np.vstack([source, target])
    # Kept together, the copies of a common record would leave the other parts nearly empty.
    alone = np.append(is_common(source), is_common(target)) | (not together)
    group, distinct = pd.factorize(
        np.where(alone, np.arange(len(rows), dtype=np.uint64), fingerprints(rows))
    )
    groups = group[: len(source)], group[len(source) :]
    part_of_group = np.empty(len(distinct), dtype=int)
    stratum = np.zeros(len(distinct), dtype=int)
    stratum[groups[1]] = 0 if strata is None else strata
    # The target comes last and so decides for rows that are in both tables.
    for members in groups:
        shuffled = rng.permutation(np.unique(members))
        shuffled = shuffled[np.argsort(stratum[shuffled], kind="stable")]
        part_of_group[shuffled] = parts_for(np.bincount(members)[shuffled])
    return part_of_group[groups[0]], part_of_group[groups[1]]
