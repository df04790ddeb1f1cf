"""Columns that do not change within a subject, such as a birth weight."""

import numpy as np
import pandas as pd

from standda_jax.visits.windows import Series

# Of the values after a subject's first, at most this share may differ from its usual one. That must
# also be rare beside the chance that two subjects differ, or the column records rare events.
MAX_DIFFERING, MAX_BESIDE_SUBJECTS = 0.05, 0.1
# A column that varies a little, and was rounded, often differs by a single step. In one with
# two values, such as the sex, so does every slip.
MAX_FLICKERS, MAX_IF_BINARY = 0.005, 0.02


def usual_values(series: Series) -> np.ndarray:
    """Give each value its subject's commonest. Of two, that is the one nearer the median."""
    values, starts = series.values, np.flatnonzero(series.is_first)
    usual = values[starts][series.subjects]
    varied = np.flatnonzero((np.bincount(series.subjects, values != usual) > 0)[series.subjects])
    if len(varied):
        own = pd.DataFrame({"subject": series.subjects[varied], "value": values[varied]})
        copies = own.groupby(["subject", "value"])["value"].transform("size").to_numpy()
        away = np.abs(values[varied] - np.median(values[starts]))
        best = own.iloc[np.lexsort([away, -copies])].drop_duplicates("subject")
        usual[varied] = own["subject"].map(best.set_index("subject")["value"])
    return usual


def first_of_runs(series: Series, usual: np.ndarray) -> np.ndarray:
    """Mark the values that differ from the `usual` ones, unless they repeat the one before."""
    return (series.values != usual) & (series.is_first | (np.diff(series.values, prepend=0) != 0))


def is_constant_within(series: Series, rounding: float) -> bool:
    """Say whether a subject's values are equal, but for some slips."""
    is_first = series.is_first
    later, changes = (~is_first).sum(), ((np.diff(series.values) != 0) & ~is_first[1:]).sum()
    most = max(1, MAX_DIFFERING * later)
    if not later or changes > 2 * most:
        return False
    usual = usual_values(series)
    begins_run = first_of_runs(series, usual)
    differing, runs = (series.values != usual).sum(), begins_run.sum()
    shares = np.unique(usual[is_first], return_counts=True)[1] / is_first.sum()
    is_rare = differing <= min(most, MAX_BESIDE_SUBJECTS * (1 - shares @ shares) * later)
    flickers = begins_run & (np.abs(series.values - usual) < 1.5 * rounding)
    is_rare &= flickers.sum() <= max(
        2, (MAX_FLICKERS if len(shares) > 2 else MAX_IF_BINARY) * later
    )
    # Changes that last, as of a dose, are no slips.
    return bool(is_rare and (runs <= 2 or differing < 1.5 * runs))
