"""Keeping tested rows apart from training rows."""

from collections.abc import Callable

import numpy as np
import pandas as pd


def fingerprints(rows: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row's values."""
    # Adding zero turns -0.0 into 0.0.
    return pd.util.hash_pandas_object(pd.DataFrame(rows + 0.0), index=False).to_numpy()


def assign_folds(
    source: np.ndarray, target: np.ndarray, folds: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A random fold for each row of each table. Equal rows share one, so that no copy leaks."""
    return _deal(source, target, lambda copies: np.arange(len(copies)) % folds, rng)


def split_rows(
    source: np.ndarray, target: np.ndarray, share: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A random mask of about `share` of each table's rows, on which equal rows agree."""
    sides = _deal(source, target, lambda copies: copies.cumsum() <= share * copies.sum(), rng)
    return sides[0] == 1, sides[1] == 1


def _deal(
    source: np.ndarray,
    target: np.ndarray,
    parts_for: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """`parts_for` gets the number of copies of each of a table's distinct rows, shuffled."""
    group, distinct = pd.factorize(fingerprints(np.vstack([source, target])))
    groups = group[: len(source)], group[len(source) :]
    part_of_group = np.empty(len(distinct), dtype=int)
    # The target comes last and so decides for rows that are in both tables.
    for members in groups:
        shuffled = rng.permutation(np.unique(members))
        part_of_group[shuffled] = parts_for(np.bincount(members)[shuffled])
    return part_of_group[groups[0]], part_of_group[groups[1]]


def overlap_complaints(target: np.ndarray, trained_on: np.ndarray) -> list[str]:
    """A warning if rows of `target` are among the fingerprints `trained_on`."""
    seen = int(np.isin(fingerprints(target), trained_on).sum())
    if not seen:
        return []
    return [
        f"{seen} of the {len(target)} tested target rows are also training rows. Unless they are "
        "equal by chance, that voids the p-values. Test new rows, or use fit_test, which tests "
        "each row with a model that never saw it."
    ]


def calibration_overlap_complaints(
    calibration: np.ndarray, target: np.ndarray, learnt_from: np.ndarray
) -> list[str]:
    """A warning if calibration rows are tested rows, or among the fingerprints `learnt_from`."""
    seen = int(
        np.isin(fingerprints(calibration), np.append(learnt_from, fingerprints(target))).sum()
    )
    if not seen:
        return []
    return [
        f"{seen} of the {len(calibration)} calibration rows are also training rows or tested rows. "
        "Unless they are equal by chance, that voids the p-values."
    ]
