"""Cells as categories, whatever their type and spelling."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from standda_jax.basics.text import listed

TRUTHS = {"true": "1", "false": "0"}
SAMPLED_ROWS, MIN_ROWS_PER_CATEGORY = 5000, 5
MIN_EXPLAINED = 0.1  # of the variance of the other columns' ranks, on average


def as_categories(column: pd.Series) -> np.ndarray:
    """Return each cell as text. A missing one is empty."""
    codes, distinct = pd.factorize(column.astype(object))
    return np.array([*(str(cell).strip() for cell in distinct), ""], dtype=object)[codes]


def category_keys(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a code for each cell, and each code's key. Spellings of one category share both."""
    codes, distinct = pd.factorize(cells)
    merged, keys = pd.factorize(np.array(list(map(_key, distinct)), dtype=object))
    return merged[codes], keys


def context_advice(left_out: pd.DataFrame, numbers: pd.DataFrame) -> list[str]:
    """Suggest as a context those left-out columns that explain much of the numbers."""
    if left_out.empty:
        return []
    step = -(-len(numbers) // SAMPLED_ROWS)
    ranks, useful = numbers[::step].rank(), []
    ranks = ranks.loc[:, ranks.var() > 0]
    for name, cells in left_out[::step].items():
        codes, keys = category_keys(as_categories(cells))
        if 1 < len(keys) <= len(codes) / MIN_ROWS_PER_CATEGORY:
            squares = ((ranks - ranks.groupby(codes).transform("mean")) ** 2).sum()
            within = squares / (ranks.count() - len(keys)).clip(lower=1)
            useful += [name] * bool(
                (1 - within / ranks.var()).clip(lower=0).mean() >= MIN_EXPLAINED
            )
    advice = (
        f"Much of the variation between rows goes with {listed(useful)}. To judge each row beside "
        "those of its own category, add --context COLUMN. Do not give a column that records the "
        "fault itself, such as a diagnosis or a status: it would explain the anomalies away."
    )
    return [advice] if useful else []


def _key(cell: Any) -> str:
    """Case and spacing split no category, and neither do 1 and 1.0."""
    text = "".join(unicodedata.normalize("NFKC", cell).casefold().split())
    whole, point, decimals = text.partition(".")
    if point and whole.lstrip("-").isdecimal() and not decimals.strip("0"):
        return whole
    return TRUTHS.get(text, text)
