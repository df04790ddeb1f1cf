"""Two other ways to pick the rows that have a wrong cell. DDC needs the package robpy."""

from contextlib import suppress
from importlib.util import find_spec

import numpy as np
import pandas as pd


def rows_by_rivals(numbers: pd.DataFrame) -> dict[str, np.ndarray]:
    """Mark the rows in which each rival finds a cell. DDC is left out where it cannot run."""
    is_far = (numbers - numbers.mean()).abs() > 4 * numbers.std()
    found = {"4 sd": is_far.any(axis=1).to_numpy()}
    if find_spec("robpy"):
        from robpy.outliers.ddc import DDC

        # It refuses columns with few values, and divides by their median deviation.
        deviations = (numbers - numbers.median()).abs().median()
        usable = numbers.loc[:, (numbers.nunique() > 3) & (deviations > 0)]
        with suppress(ValueError, IndexError):
            found["DDC"] = np.asarray(DDC().fit(usable).cellwise_outliers_).any(axis=1)
    return found
