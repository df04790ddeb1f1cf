"""What screening's findings mean where the rows are visits of subjects."""

import numpy as np
import pandas as pd

from standda_jax.screening.screen import is_group
from standda_jax.tables.visits import Visits


def among_visits(found: pd.DataFrame, values: np.ndarray, visits: Visits) -> pd.DataFrame:
    """Keep the lines that hold for visits too, and set aside only what could hide among them."""
    originals = np.where(found["reason"] == "copy", found["detail"], found["position"])
    pairs = np.array([found["position"], originals], int)
    subjects, times = visits.subjects[pairs], visits.times[pairs]
    # A subject may well have the same values at another time.
    is_repeat = (subjects[0] == subjects[1]) & (times[0] != times[1]) & (pairs[0] != pairs[1])
    # Values that only lie apart hide no others among departures.
    found = found[~is_repeat & (found["reason"] != "apart")].reset_index(drop=True)
    if not found["is_set_aside"].any():
        return found
    # Values that lie apart at all visits of a few subjects are not many, and can still be compared.
    cells = found[found["is_set_aside"] & (found["reason"] != "limit")]
    cells = cells.assign(subject=visits.subjects[cells["position"]])
    for (column, _), own in cells.groupby(["column", "reason"]):
        known = np.bincount(visits.subjects, ~np.isnan(values[:, int(str(column))]))
        is_whole = own.groupby("subject")["value"].transform("size") == known[own["subject"]]
        if not is_group(own["subject"][is_whole].nunique(), len(known)):
            found.loc[own.index[is_whole], "is_set_aside"] = False
    return found
