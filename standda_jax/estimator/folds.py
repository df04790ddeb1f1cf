"""Keeping tested rows apart from training rows."""

from collections.abc import Callable

import numpy as np
import pandas as pd


def fingerprints(rows: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row's values."""
    # Adding zero turns -0.0 into 0.0.
    return pd.util.hash_pandas_object(pd.DataFrame(rows + 0.0), index=False).to_numpy()


def assign_folds(
    source: np.ndarray, target: np.ndarray, folds: int, rng: np.random.Generator, together: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A random fold for each row of each table. If `together`, equal rows share one."""
    return _deal(source, target, lambda copies: np.arange(len(copies)) % folds, rng, together)


def split_rows(
    source: np.ndarray,
    target: np.ndarray,
    share: float,
    rng: np.random.Generator,
    together: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """A random mask of about `share` of each table's rows. If `together`, equal rows agree."""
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
) -> tuple[np.ndarray, np.ndarray]:
    """`parts_for` gets the number of copies of each of a table's distinct rows, shuffled."""
    rows = np.vstack([source, target])
    group, distinct = pd.factorize(fingerprints(rows) if together else np.arange(len(rows)))
    groups = group[: len(source)], group[len(source) :]
    part_of_group = np.empty(len(distinct), dtype=int)
    # The target comes last and so decides for rows that are in both tables.
    for members in groups:
        shuffled = rng.permutation(np.unique(members))
        part_of_group[shuffled] = parts_for(np.bincount(members)[shuffled])
    return part_of_group[groups[0]], part_of_group[groups[1]]
