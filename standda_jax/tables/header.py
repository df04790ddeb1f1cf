"""Finding the line that names the columns, if there is one."""

import numpy as np

from standda_jax.tables.grid import Grid
from standda_jax.tables.numbers import MISSING, looks_like_number

SAMPLED_ROWS = 200
CURE = "Give the header's line as --header N, or say --header none."


def find_header(grid: Grid) -> int | None:
    """The header's position among the grid's rows: it has words where later rows have numbers."""
    sample = grid.cells.head(SAMPLED_ROWS).to_numpy(dtype=object)
    lines = grid.cells.index
    number = np.vectorize(looks_like_number)(sample)
    missing = np.vectorize(lambda cell: cell.lower() in MISSING)(sample)
    late = slice(len(sample) // 2, None)
    numeric = number[late].any(axis=0) & (number[late].sum(0) >= (~missing[late]).sum(0) / 2)
    if not numeric.any():
        return 0

    sample, number, missing = sample[:, numeric], number[:, numeric], missing[:, numeric]
    # "Na" may be sodium, so a missing value counts as a word in a line with others.
    word = ~number & (sample != "") & (~number & ~missing).any(axis=1, keepdims=True)
    complete = number.all(axis=1)
    above = int(complete.argmax() if complete.any() else number.sum(axis=1).argmax())
    for names in (word.all(axis=1), (word.mean(axis=1) >= 0.5) & ~number.any(axis=1)):
        found = np.flatnonzero(names[:above])
        if len(found) > 1:
            either = " or ".join(map(str, lines[found[-2:]]))
            raise ValueError(f"{grid.path}: the header may be line {either}. {CURE}")
        if len(found):
            return int(found[0])

    if word[0].any() or (sample[0] == "").all() or _counts_upward(sample, number):
        raise ValueError(f"{grid.path}: line {lines[0]} may be a header, a title or data. {CURE}")
    return None


def _counts_upward(sample: np.ndarray, number: np.ndarray) -> bool:
    """Whether the first row, unlike the others, looks like 0, 1, 2, or years or wavelengths."""
    if sample.shape[1] < 2 or len(sample) < 2:
        return False
    whole = np.vectorize(str.isdecimal)(sample) & number
    steps = np.diff(np.where(whole, sample, "nan").astype(float), axis=1)
    rises = np.asarray((steps > 0).all(axis=1))
    even: np.ndarray = rises & (steps == steps[:, :1]).all(axis=1)
    others_are_whole = whole[1:].all(axis=1).mean() > 0.5
    if others_are_whole:
        return bool(even[0] and sample.shape[1] > 2 and even[1:].mean() < 0.05)
    return bool(rises[0])
