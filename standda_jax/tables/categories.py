"""Cells as categories, whatever their type and spelling."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from standda_jax.basics.text import listed

TRUTHS = {"true": "1", "false": "0"}
MOMENT = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d)"
    r"(t?(?P<time>\d\d:\d\d:\d\d)(?P<fraction>\.\d+)?(?P<zone>z|[-+]\d\d:\d\d)?)?"
)
PLAIN = re.compile(r"(?![0-9]{4}-)[A-Za-z0-9_-]*")
SPARE_SPACE = re.compile(r"(?<!\d) | (?!\d)")  # One between digits parts two numbers.
FLOAT = re.compile(r"-?[0-9]+\.[0-9]*(e[-+][0-9]+)?")
SAMPLED_ROWS, MIN_ROWS_PER_CATEGORY = 5000, 5
MIN_EXPLAINED = 0.1  # of the variance of the other columns' ranks, on average


def as_categories(column: pd.Series) -> np.ndarray:
    """Return each cell as text. A missing one is empty."""
    codes, distinct = pd.factorize(column if column.dtype.kind in "iu" else column.astype(object))
    return np.array([*(str(cell).strip() for cell in distinct), ""], dtype=object)[codes]


def category_keys(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a code for each cell, and each code's key. Spellings of one category share both."""
    codes, distinct = pd.factorize(cells)
    merged, keys = pd.factorize(np.array(list(map(category_key, distinct)), dtype=object))
    return merged[codes], keys


def with_codes(
    cells: np.ndarray, known: Sequence[Sequence[str]]
) -> tuple[np.ndarray, tuple[tuple[str, ...], ...]]:
    """Code each column of categories by its `known` names, and return those with any new ones.

    New names come last, in rising order, each in the first spelling that the cells have.
    """
    codes, names = np.empty(cells.shape, int), []
    for column, own in enumerate(known):
        found, keys = category_keys(cells[:, column])
        spellings = cells[np.unique(found, return_index=True)[1], column]
        places = {category_key(name): place for place, name in enumerate(own)}
        new = sorted(
            (x for x, key in zip(spellings, keys, strict=True) if key not in places), key=_rank
        )
        places |= {category_key(name): place for place, name in enumerate(new, len(own))}
        codes[:, column] = np.array([places[key] for key in keys], dtype=int)[found]
        names.append((*own, *new))
    return codes, tuple(names)


def merged_truths(cells: np.ndarray) -> list[str]:
    """List the spellings of a column that has both `true` and `1`, or both `false` and `0`.

    They are one category, since one file may store a truth value as a word and another as a number.
    """
    spellings = {x: category_key(x) for x in pd.unique(cells)}
    words = {x for x, key in spellings.items() if TRUTHS.get(x.casefold()) == key}
    merged = {spellings[x] for x in words} & {spellings[x] for x in spellings.keys() - words}
    return sorted((x for x in spellings if spellings[x] in merged), key=spellings.__getitem__)


def in_order(names: Sequence[Sequence[str]]) -> tuple[tuple[str, ...], ...]:
    """Sort each column's categories."""
    return tuple(tuple(sorted(own, key=_rank)) for own in names)


def _rank(name: str) -> tuple[float, str]:
    """Numbers sort by their size, and come before text."""
    return float(name) if re.fullmatch(r"-?[0-9]+(\.[0-9]*)?", name) else np.inf, category_key(name)


def context_advice(left_out: pd.DataFrame, numbers: pd.DataFrame) -> list[str]:
    """Suggest as a context those left-out columns that explain much of the numbers."""
    if left_out.empty:
        return []
    step = -(-len(numbers) // SAMPLED_ROWS)
    ranks, useful = numbers[::step].rank(), []
    for name, cells in left_out[::step].items():
        codes, keys = category_keys(as_categories(cells))
        is_category = 1 < len(keys) <= len(codes) / MIN_ROWS_PER_CATEGORY
        if is_category and explained_shares(ranks, codes).mean() >= MIN_EXPLAINED:
            useful.append(name)
    advice = (
        f"Much of the variation between rows goes with {listed(useful)}. To judge each row beside "
        "those of its own category, add --context COLUMN, or for sites --by COLUMN. Do not give a "
        "column that records the fault itself, "
        "such as a diagnosis or a status: it would explain the anomalies away."
    )
    return [advice] if useful else []


def explained_shares(ranks: pd.DataFrame, codes: np.ndarray) -> pd.Series:
    """Return the share of the variance of each column's ranks that the rows' categories explain."""
    ranks = ranks.loc[:, ranks.var() > 0]
    groups = ranks.groupby(codes)
    squares = ((ranks - groups.transform("mean")) ** 2).sum()
    within = squares / (ranks.count() - (groups.count() > 0).sum()).clip(lower=1)
    return (1 - within / ranks.var()).clip(lower=0)


def category_key(cell: Any) -> str:
    """Case and spacing split no category, and neither does the type that a cell was stored in."""
    if PLAIN.fullmatch(cell):  # A million subjects' names would else take seconds.
        return TRUTHS.get(lower := cell.lower(), lower)
    words = unicodedata.normalize("NFKC", cell).casefold().split()
    if moment := MOMENT.fullmatch("".join(words)):
        time = (moment["time"] or "") + (moment["fraction"] or "").rstrip("0").rstrip(".")
        zone = {"z": "+00:00"}.get(moment["zone"], moment["zone"] or "")
        return moment["date"] + time.replace("00:00:00", "") + zone
    text = SPARE_SPACE.sub("", " ".join(words))
    if FLOAT.fullmatch(text):
        with np.errstate(over="ignore"):
            number = float(text)
            if number.is_integer() and abs(number) < 2**53:
                return str(int(number))
            if float(single := np.float32(number)) == number:
                return str(single)  # as a float32 column is written to a file
    return TRUTHS.get(text, text)
