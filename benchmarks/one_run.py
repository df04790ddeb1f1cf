"""The default on tables that hold anomalies, as `standda run` meets them, beside two rivals.

python benchmarks/one_run.py FOLDER [--shares SHARE ...] [--missing SHARE] [--seeds N ...]
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from protocols import (
    LEVEL,
    counted,
    one_run,
    outcomes_of,
    report_on_all,
    shares_by_table,
    show,
    workers,
)
from scipy.stats import chi2
from sklearn.covariance import MinCovDet
from suite import pareto_tail

SEEDS = range(30, 33)  # The constants of the fit were chosen on lower ones.


def robust_mahalanobis(target: np.ndarray, seed: int) -> np.ndarray:
    """Test every target row's distance from a minimum covariance determinant, with Bonferroni."""
    varied = target[:, target.std(axis=0) > 0]
    rows = varied / varied.std(axis=0)
    try:
        squares = MinCovDet(random_state=seed).fit(rows).mahalanobis(rows)
    except ValueError:  # More than half of the rows are equal.
        return np.ones(len(rows))
    return len(rows) * chi2.sf(squares, rows.shape[1])


def study(share: float, missing: float, path: Path, seed: int) -> pd.DataFrame:
    table = one_run(path, seed, share, missing)
    report, outcomes = report_on_all(table, random_state=seed)
    rivals = {"Pareto": np.ones(len(table.kinds))}
    for fitted, _, threshold, found, *_ in outcomes:  # It gets each fold's own training scores.
        tail = pareto_tail(fitted.student.threshold.own)
        rivals["Pareto"][found.positions] = tail.sf(found.fields["score"]) / max(
            tail.sf(threshold), 1e-300
        )
    if not missing:
        rivals["Mahalanobis"] = robust_mahalanobis(table.target, seed)
    parts = [counted(table, report.to_frame()["flagged"], p <= LEVEL) for p in rivals.values()]
    named = (
        part.assign(kind=f"{name}: " + part["kind"])
        for name, part in zip(rivals, parts, strict=True)
    )
    return pd.concat([outcomes_of(table, report), *named])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--shares", nargs="+", type=float, default=[0.03], help="of anomalies")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS, metavar="N")
    parser.add_argument("--missing", type=float, default=0.0, help="share of cells to take out")
    options = parser.parse_args()
    paths = sorted(options.folder.glob("*.npz"))
    with workers() as pool:
        for share in options.shares:
            shares = shares_by_table(
                pool, partial(study, share, options.missing), paths, options.seeds
            )
            show(f"{share:.0%} anomalies", shares)


if __name__ == "__main__":
    main()
