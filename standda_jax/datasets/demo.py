"""Data for `standda demo`."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer

TARGET_SHARE = 1 / 3
UNCHANGED = "unchanged"


class Demo(NamedTuple):
    """Two real tables, and what was done to each of the target's rows."""

    source: pd.DataFrame
    target: pd.DataFrame
    truth: pd.Series


def breast_cancer_demo(seed: int = 0) -> Demo:
    """Take benign samples, and add three slips to random ones among those of coarse texture.

    The data is Breast Cancer Wisconsin (Diagnostic) by Wolberg, Street and Mangasarian, as
    scikit-learn ships it. Texture defines the domains, so it is not among the columns.
    """
    data = load_breast_cancer(as_frame=True)
    table = data.data.filter(like="mean ").rename(columns=lambda name: name.removeprefix("mean "))
    table = table[data.target == list(data.target_names).index("benign")]
    texture = table.pop("texture")
    is_coarse = texture > texture.quantile(1 - TARGET_SHARE)
    source, target = table[~is_coarse], table[is_coarse].copy()
    target.index = pd.RangeIndex(1, len(target) + 1, name="row")

    rows = np.random.default_rng(seed).choice(target.index, 3, replace=False)
    target.loc[rows[0], "area"] *= 10
    target.loc[rows[1], "smoothness"] *= 100
    pair = ["radius", "perimeter"]
    target.loc[rows[2], pair] = target.loc[rows[2], pair[::-1]].to_numpy()
    slips = pd.Series(["moved point", "in percent", "swapped"], rows)
    return Demo(source, target, slips.reindex(target.index, fill_value=UNCHANGED))
