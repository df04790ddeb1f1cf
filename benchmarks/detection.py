"""How well the default detector ranks anomalies: the AUC on new target rows, over ten seeds.

python benchmarks/detection.py [--wine FOLDER]

FOLDER holds winequality-white.csv and winequality-red.csv of UCI's Wine Quality data.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import skew
from sklearn.metrics import roc_auc_score
from wines import read_wines

import standda_jax as sd

SEEDS = range(10)
WINE_TRAINING_ROWS = 600
WINE_FAULTY_ROWS = 100
RECIPES: dict[str, dict[str, Any]] = {
    "student": {"test": "student"},
    "l1": {},
    "trim=0": {"trim": 0.0},
    "scaling='shared'": {"scaling": "shared"},
    "plain WDGRL": {
        "scaling": "none",
        "decoder_weight": 0.0,
        "trim": 0.0,
        "init": "random",
        "warmup_steps": 0,
    },
}

# The source and the target for training, new target rows, and which of those are anomalous.
Task = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def synthetic_task(rng: np.random.Generator) -> Task:
    """The paper's data at a shift of 2, with anomalies among the training rows too."""
    make = partial(sd.datasets.make_synthetic, delta=2.0, random_state=rng)
    training, new = make(1000, 100), make(0, 2000)
    return training.source, training.target, new.target, new.target_anomalous


def wine_task(folder: Path, rng: np.random.Generator) -> Task:
    """White to red wines. Some new red ones get one random reading moved by 6 sd, up or down."""
    paths = [folder / f"winequality-{colour}.csv" for colour in ("white", "red")]
    white, red = (table.drop_duplicates().to_numpy() for table in read_wines(paths))
    training, new = np.split(rng.permutation(red), [WINE_TRAINING_ROWS])
    columns = rng.integers(red.shape[1], size=WINE_FAULTY_ROWS)
    shifts = 6 * red.std(axis=0)[columns] * rng.choice([-1, 1], size=WINE_FAULTY_ROWS)
    new[np.arange(WINE_FAULTY_ROWS), columns] += shifts
    return white, training, new, np.arange(len(new)) < WINE_FAULTY_ROWS


def skewed_task(folder: Path, rng: np.random.Generator) -> Task:
    """Train on 500 red wines. Some others get one reading of a skewed column raised by 6 sd."""
    paths = [folder / f"winequality-{colour}.csv" for colour in ("white", "red")]
    white, red = (table.drop_duplicates().to_numpy() for table in read_wines(paths))
    training, new = np.split(rng.permutation(red), [500])
    columns = rng.choice(np.flatnonzero(skew(red) > 1), size=WINE_FAULTY_ROWS)
    new[np.arange(WINE_FAULTY_ROWS), columns] += 6 * red.std(axis=0)[columns]
    return white, training, new, np.arange(len(new)) < WINE_FAULTY_ROWS


def measure(task: Callable[[np.random.Generator], Task], seed: int, **params: Any) -> tuple:
    """The AUC, and whether fitting warned of a collapse."""
    source, target, new, anomalous = task(np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        detector = sd.StandDA(random_state=seed, progress=False, **{"test": "l1"} | params).fit(
            source, target
        )
    collapsed = any("collapsed" in str(warning.message) for warning in caught)
    return roc_auc_score(anomalous, detector.score_rows(new)), collapsed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wine", type=Path, metavar="FOLDER")
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=list(RECIPES))
    options = parser.parse_args()
    folder = options.wine
    tasks = {"synthetic": synthetic_task} | (
        {"wine": partial(wine_task, folder), "skewed": partial(skewed_task, folder)}
        if folder
        else {}
    )
    for name, task in tasks.items():
        for recipe in options.recipes:
            params = RECIPES[recipe]
            auc, collapsed = np.transpose([measure(task, seed, **params) for seed in SEEDS])
            print(
                f"{name:10} {recipe:17} AUC {auc.mean():.3f}, lowest {auc.min():.3f}; "
                f"{collapsed.sum():.0f} of {len(SEEDS)} collapsed",
                flush=True,
            )


if __name__ == "__main__":
    main()
