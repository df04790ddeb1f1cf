"""The default beside the paper's test, on the Gaussian tables that the paper's test is made for.

python benchmarks/gaussian.py
"""

from functools import partial

import numpy as np
import pandas as pd
from protocols import workers

import standda_jax as sd

SEEDS = range(12)
FAULTS = {"one value": 6 * np.eye(10)[:6], "all columns": np.full((6, 10), 2.0)}


def study(test: str, seed: int) -> pd.DataFrame:
    source, target = sd.datasets.make_synthetic(1000, 400, random_state=seed)[:2]
    target[:12] += np.vstack(list(FAULTS.values()))
    kinds = np.append(np.repeat(list(FAULTS), 6), ["false"] * 388)
    detector = sd.StandDA(test=test, random_state=seed, progress=False)
    frame = detector.fit_test(source, target).to_frame().assign(kind=kinds, test=test)
    return frame[frame["flagged"] | (kinds != "false")]


if __name__ == "__main__":
    with workers() as pool:
        parts = [x for test in ("student", "l1") for x in pool.map(partial(study, test), SEEDS)]
    print(pd.concat(parts).pivot_table("significant", "test", "kind").round(3))
