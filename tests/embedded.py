"""Embeddings and wide tables whose truth is known."""

import numpy as np
import pandas as pd

WIDTH = 160


def embeddings(count, seed=0, product=0, width=WIDTH):
    """Rows that vary most in a few of their directions, and whose sizes vary too."""
    own, rng = np.random.default_rng([product, 0]), np.random.default_rng([product, seed, 1])
    axes = np.random.default_rng(0).normal(size=(40, width)) / np.arange(1, 41)[:, None]
    rows = rng.normal(size=(count, 40)) @ axes + 0.25 * rng.normal(size=(count, width))
    return own.normal(size=width) + rows * np.exp(0.1 * rng.normal(size=(count, 1)))


def with_defects(rows, places, seed=0):
    """Move some rows in new directions, by about as much as a column varies."""
    rows = rows.copy()
    rows[places] += 1.5 * np.random.default_rng([seed, 2]).normal(size=rows[places].shape)
    return rows


def assays(count, seed=0, missing=0.0):
    """Skewed measurements that go together, each in a unit of its own."""
    own, rng = np.random.default_rng(0), np.random.default_rng([seed, 1])
    scores = rng.normal(size=(count, 4)) @ own.normal(size=(4, WIDTH))
    values = np.exp((scores + rng.normal(size=(count, WIDTH))) / 6) * 10 ** own.uniform(0, 3, WIDTH)
    values[rng.random(values.shape) < missing] = np.nan
    return pd.DataFrame(values).add_prefix("assay ")
