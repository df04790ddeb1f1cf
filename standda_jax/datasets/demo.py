"""Data for `standda demo`."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer

DEMO_TARGET_SHARE = 1 / 3
DEMO_MALIGNANT_SHARE = 0.05


class Demo(NamedTuple):
    """Two real tables, and the truth about the target's rows."""

    source: pd.DataFrame
    target: pd.DataFrame
    diagnosis: pd.Series


def breast_cancer_demo() -> Demo:
    """Benign samples with a few malignant ones. The target is the third with the coarsest texture.

    From Breast Cancer Wisconsin (Diagnostic) by Wolberg, Street and Mangasarian, as scikit-learn
    ships it. Texture defines the domains, so it is not among the columns.
    """
    data = load_breast_cancer(as_frame=True)
    table = data.data.filter(like="mean ").rename_axis("row")
    table.index += 1
    texture = table.pop("mean texture")
    benign = data.target.to_numpy() == list(data.target_names).index("benign")
    in_target = texture > texture[benign].quantile(1 - DEMO_TARGET_SHARE)

    def domain(chosen: pd.Series) -> pd.DataFrame:
        healthy, malignant = table[chosen & benign], table[chosen & ~benign]
        count = round(len(healthy) * DEMO_MALIGNANT_SHARE / (1 - DEMO_MALIGNANT_SHARE))
        return pd.concat([healthy, malignant.head(count)]).sort_index()

    target = domain(in_target)
    diagnosis = pd.Series(np.where(benign, "benign", "malignant"), table.index, name="diagnosis")
    return Demo(domain(~in_target), target, diagnosis[target.index])
