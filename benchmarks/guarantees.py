"""Simulations of the corrections, the confidence intervals and the check for Gaussian rows.

python benchmarks/guarantees.py FOLDER, where FOLDER holds wine-quality/ and cdc-diabetes/.
"""

import argparse
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
from wines import read_wines

import standda_jax as sd
from standda_jax.diagnostics.normality import violations_in, wild_violations
from standda_jax.report.multiplicity import Correction, adjust
from standda_jax.tables.columns import Columns

RUNS = 2000
LEVEL = 0.05
COV = np.eye(10)


def small_model(rng: np.random.Generator) -> sd.Model:
    """The guarantees hold for any network, so a small one will do."""
    detector = sd.StandDA(
        extractor_widths=(32, 16), autoencoder_widths=(8, 2, 8), random_state=0, progress=False
    )
    source, target = rng.normal(size=(2, 1000, 10))
    return detector.fit(source, target).model_


def corrections(model: sd.Model, rng: np.random.Generator) -> None:
    """About ten flagged target rows a batch: all normal, or with five planted anomalies."""
    for planted in (0, 5):
        records = []
        for _ in range(RUNS):
            source, target = rng.normal(size=(2, 100, 10))
            target[:planted] += 2.5 * rng.choice([-1, 1], size=(planted, 10))
            result = sd.infer(model, source, target, COV, contamination=0.1)
            is_planted = np.flatnonzero(result.flagged) < planted
            for correction in get_args(Correction):
                adjusted = adjust(result.p_value[result.flagged], correction, 1)
                false, true = (np.sum(adjusted[x] <= LEVEL) for x in (~is_planted, is_planted))
                records.append((correction, false > 0, false / max(false + true, 1), true / 5))
        frame = pd.DataFrame(records, columns=["correction", "any false", "share false", "power"])
        print(f"{planted} anomalies\n{frame.groupby('correction', sort=False).mean().round(3)}")


def coverage(model: sd.Model, rng: np.random.Generator) -> None:
    """One flagged row a batch, where five of the 50 target rows are shifted by 1.5."""
    means, ends = 1.5 * (np.arange(50) < 5)[:, None] * np.ones(10), []
    while len(ends) < RUNS:
        source, target = rng.normal(size=(150, 10)), rng.normal(means)
        flagged = sd.infer(model, source, target, COV, method="naive").flagged
        if flagged.any():
            row = rng.choice(np.flatnonzero(flagged))
            signs = np.sign(target[row] - target[~flagged].mean(axis=0))
            truth = signs @ (means[row] - means[~flagged].mean(axis=0))
            ends.append(np.subtract(sd.confidence_interval(model, source, target, COV, row), truth))
    low, high = np.transpose(ends)
    print(f"95% intervals: coverage {np.mean((low <= 0) & (high >= 0)):.3f}", end=", ")
    print(f"median width {np.median(high - low):.1f}, infinite {np.isinf(high - low).sum()}")


def _is_doubted(rows: np.ndarray) -> bool:
    return any(check(rows, Columns.of(rows, rows)) for check in (violations_in, wild_violations))


def doubts(folder: Path, rng: np.random.Generator) -> None:
    """The share of 500 tables on which the check speaks up."""
    paths = [folder / "wine-quality" / f"winequality-{x}.csv" for x in ("red", "white")]
    red, white = read_wines(paths)
    gaussian = rng.normal(size=(200_000, 10))
    pools = {
        "Gaussian": gaussian,
        "with anomalies": sd.datasets.make_synthetic(0, 200_000, delta=2, random_state=rng).target,
        "Student's t": gaussian / np.sqrt(rng.chisquare(5, (200_000, 1)) / 5),
        "red wines": red.to_numpy(),
        "white wines": white.to_numpy(),
        "CDC Diabetes": sd.datasets.load_cdc_diabetes(folder).target.to_numpy(),
    }
    for name, pool in pools.items():
        shares = []
        for size in (50, 200, 1000):
            tables = (rng.choice(pool, size, replace=False) for _ in range(500))
            shares.append(np.mean(list(map(_is_doubted, tables))))
        print(f"Doubted at 50, 200 and 1,000 rows, {name}: {np.round(shares, 2)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    rng = np.random.default_rng(0)
    doubts(parser.parse_args().folder, rng)
    model = small_model(rng)
    corrections(model, rng)
    coverage(model, rng)


if __name__ == "__main__":
    main()
