"""False positives and power of `l1`, `chi` and `conformal`, beside two plain rivals.

python benchmarks/choosing.py FOLDER, where FOLDER holds wine-quality/ and cdc-diabetes/.
"""

import argparse
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from reproduce import markdown
from scipy.stats import f
from wines import read_wines

import standda_jax as sd

LEVEL = 0.05
SPLITS, RUNS = 4, 100
# Of the source and the target, to train on; then target rows for the covariance or calibration.
TRAINING_ROWS, ASIDE_ROWS = (1000, 300), 700
TESTED_ROWS = 150, 50
SETTINGS = [
    ("Gaussian", "domain"),
    ("Student's t", "domain"),
    ("Wine", "domain"),
    ("Wine", "normal-scores"),
    ("CDC Diabetes", "domain"),
]


def normal_rows(name: str, folder: Path, rng: np.random.Generator) -> list[np.ndarray]:
    """A source and a target without anomalies, in random order."""
    if name == "Wine":
        paths = [folder / "wine-quality" / f"winequality-{x}.csv" for x in ("white", "red")]
        tables = [table.drop_duplicates() for table in read_wines(paths)]
    elif name == "CDC Diabetes":
        data = sd.datasets.load_cdc_diabetes(folder)
        tables = [
            rows[~ill].drop_duplicates() for rows, ill in zip(data[:2], data[2:], strict=True)
        ]
    else:
        tables = [rng.normal(size=(50_000, 10)) for _ in range(2)]
        if name == "Student's t":
            tables = [rows / np.sqrt(rng.chisquare(5, (len(rows), 1)) / 5) for rows in tables]
        tables[1] += 2
    return [rng.permutation(np.asarray(table)) for table in tables]


def p_values(inputs: tuple, aside: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Which target rows are flagged, and each test's p-values; NaN is no rejection."""
    model, source, target, training_cov = inputs
    count, width = aside.shape
    cov, centred = np.cov(aside.T), target - aside.mean(axis=0)
    infer = partial(sd.infer, model, source, target)
    conformal = infer(test="conformal", calibration=aside)

    # Hotelling's exact law for a new Gaussian row.
    squares = (centred * np.linalg.solve(cov, centred.T).T).sum(axis=1)
    ratio = squares * count * (count - width) / (width * (count**2 - 1))
    known = sd.infer(model, source[:0], aside, cov, contamination=0, method="naive").score
    return conformal.flagged, {
        "`l1`": infer(training_cov).p_value,
        "`chi`": infer(cov, test="chi", cov_dof=count - 1).p_value,
        "`conformal`": conformal.p_value,
        "Hotelling": len(target) * f.sf(ratio, width, count - width),
        "Split conformal": (1 + (known >= conformal.score[:, None]).sum(axis=1)) / (1 + count),
    }


def runs(name: str, scaling: str, folder: Path, seed: int) -> Iterator[pd.DataFrame]:
    """One split. A batch is tested as it is, and with its first target row made anomalous."""
    rng = np.random.default_rng(seed)
    source, target = normal_rows(name, folder, rng)
    source, source_pool = np.split(source, TRAINING_ROWS[:1])
    target, aside, target_pool = np.split(target, np.cumsum([TRAINING_ROWS[1], ASIDE_ROWS]))
    params = sd.experiments.paper_networks() | {"scaling": scaling, "random_state": seed}
    detector = sd.StandDA(test="l1", progress=False, **params).fit(source, target)
    aside, spread = detector.infer_inputs(source, aside)[2], target_pool.std(axis=0)
    for _ in range(RUNS):
        pools = zip((source_pool, target_pool), TESTED_ROWS, strict=True)
        source, target = (rng.choice(pool, size, replace=False) for pool, size in pools)
        one_column = rng.choice([-6, 6]) * (np.arange(len(spread)) == rng.integers(len(spread)))
        for kind, shift in {"normal": 0, "dense": 2, "single": one_column}.items():
            changed = np.vstack([target[0] + shift * spread, target[1:]])
            flagged, tests = p_values(detector.infer_inputs(source, changed), aside)
            frame = (pd.DataFrame(tests) <= LEVEL).assign(kind=kind, flagged=flagged)
            yield frame if kind == "normal" else frame.head(1)


def one_split(folder: Path, job: tuple) -> pd.DataFrame:
    """All runs of one split, with their setting."""
    name, scaling, seed = job
    with warnings.catch_warnings():
        # A batch with too few calibration rows above its cut simply has no rejection.
        warnings.filterwarnings("ignore", "No p-value can reach")
        frame = pd.concat(runs(name, scaling, folder, seed))
    return frame.assign(data=name if scaling == "domain" else f"{name}, normal scores")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    jobs = [(*setting, seed) for setting in SETTINGS for seed in range(SPLITS)]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        frame = pd.concat(pool.map(partial(one_split, parser.parse_args().folder), jobs))

    lines = []
    for data, rows in frame.groupby("data", sort=False):
        flagged = rows[rows["flagged"]]
        print(data, "flagged:", flagged["kind"].value_counts().to_dict())
        for number, test in enumerate(rows.columns[:-3]):
            of_all, of_flagged = (x.groupby("kind")[test].mean() for x in (rows, flagged))
            false = [f"{of_flagged['normal']:.3f}", f"{of_all['normal']:.4f}"]
            power = [f"{of_all[kind]:.2f} ({of_flagged[kind]:.2f})" for kind in ("dense", "single")]
            lines.append(["" if number else data, test, *false, *power])
    false = ["False, of flagged normal rows", "False, of all normal rows"]
    print(markdown(["Data", "Test", *false, "Power, all columns", "Power, one column"], lines))


if __name__ == "__main__":
    main()
