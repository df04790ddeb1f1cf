"""Rows that equal an earlier one, where chance cannot explain that."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from standda_jax.screening.queries import NO_QUERIES, queries_at
from standda_jax.tables.records import are_common, fingerprints

MAX_CHANCE = 1e-2  # that the table has any two equal rows, if all its rows were like the copy
SAMPLED_ROWS, MAX_COLUMNS = 2000, 100  # Fewer columns only make equal rows seem likelier.


def copy_queries(values: np.ndarray) -> pd.DataFrame:
    """List each copy, with the position of the first row that it equals."""
    records, _ = pd.factorize(fingerprints(values))
    _, firsts, counts = np.unique(records, return_index=True, return_counts=True)
    # A record that fills much of the table is a state, such as an idle machine's.
    is_copy = (firsts[records] < np.arange(len(values))) & ~are_common(counts[records])
    copies, step = np.flatnonzero(is_copy), -(-values.shape[1] // MAX_COLUMNS)
    distinct = values[firsts, ::step]
    if not len(copies):
        return NO_QUERIES
    # Where chance makes equal rows it makes nearly equal ones too, however the columns depend.
    has_near_copy = _has_near_copy(distinct)
    if has_near_copy.sum() > 2 * (len(np.unique(records[copies])) + 1):
        return NO_QUERIES
    copies = copies[~has_near_copy[records[copies]]]
    freedom = _freedom(distinct[:: -(-len(distinct) // SAMPLED_ROWS)])
    # The chance that another row agrees with each cell, if it agrees with those before it.
    chances = np.minimum(_shares(values[copies, ::step], distinct) / freedom, 1.0)
    copies = copies[len(values) ** 2 / 2 * chances.prod(axis=1) < MAX_CHANCE]
    return queries_at(copies, reason="copy", detail=firsts[records[copies]])


def _has_near_copy(distinct: np.ndarray) -> np.ndarray:
    """Mark the rows that equal another in all columns but one."""
    hashes = [
        pd.util.hash_array(fingerprints(column[:, None]) + np.uint64(place))
        for place, column in enumerate(distinct.T)
    ]
    total = np.sum(hashes, axis=0)
    return np.any([pd.Index(total - own).duplicated(keep=False) for own in hashes], axis=0)


def _shares(rows: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """Return the share of the `distinct` rows that hold each cell's value. A gap matches all."""
    columns = zip(np.sort(distinct, axis=0).T, rows.T, strict=True)
    equal = np.array([np.searchsorted(x, y, "right") - np.searchsorted(x, y) for x, y in columns]).T
    # The row itself is among them. A value that no other row has may still be had by the next.
    return np.where(np.isnan(rows), 1.0, np.maximum(equal - 1, 0.5) / len(distinct))


def _freedom(rows: np.ndarray) -> np.ndarray:
    """Return the share of each column's spread that those before it leave open."""
    frame = pd.DataFrame(rows)
    scores = np.nan_to_num(ndtri((frame.rank() / (frame.count() + 1)).to_numpy()))
    scores -= scores.mean(axis=0)
    scores /= np.linalg.norm(scores, axis=0).clip(min=1e-100)
    return np.diagonal(np.linalg.cholesky(scores.T @ scores + 1e-10 * np.eye(rows.shape[1])))
