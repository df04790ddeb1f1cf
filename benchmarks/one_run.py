"""The default on tables that hold anomalies, as `standda run` meets them, beside two rivals.

python benchmarks/one_run.py FOLDER [--shares SHARE ...] [--missing SHARE] [--vouch]

FOLDER holds a NAME.npz for each table, with normal rows as `source` and `target`, and `anomalies`.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from reproduce import markdown
from scipy.stats import chi2
from sklearn.covariance import MinCovDet
from suite import GAUSSIAN, KINDS, LEVEL, load, pareto_tail, plant_fault

import standda_jax as sd
from standda_jax.estimator import cross_fitting

ROWS = 1000, 600
SEEDS = range(20, 26)  # The constants of the fit were chosen on lower ones.


class Table(NamedTuple):
    """Both domains' rows, and what each target row is."""

    source: np.ndarray
    target: np.ndarray
    kinds: np.ndarray  # among `KINDS`; "hidden" where a planted fault's own cell is missing


def draw(folder: Path, name: str, seed: int, share: float, missing: float = 0.0) -> Table:
    """Make a share of the rows anomalous: in turn a planted fault, and a labelled anomaly."""
    rng = np.random.default_rng(seed)
    *domains, anomalies = load(folder, name, rng)
    tables = []
    for normal, size in zip(domains, ROWS, strict=True):
        rows, spread = normal[:size].astype(float), normal.std(axis=0)
        clean, kinds = rows.copy(), np.full(len(rows), "false", dtype=object)
        for row in range(round(share * len(rows))):
            if row % 2 and len(anomalies):
                rows[row], kinds[row] = rng.choice(anomalies), "labelled"
            else:
                plant_fault(rows[row], spread, rng)
                kinds[row] = "planted"
        gaps = rng.random(rows.shape) < missing
        kinds[(kinds == "planted") & (gaps & (rows != clean)).any(axis=1)] = "hidden"
        order = rng.permutation(len(rows))
        tables.append(np.where(gaps, np.nan, rows)[order])
    return Table(*tables, kinds[order])


def robust_mahalanobis(target: np.ndarray, seed: int) -> np.ndarray:
    """Test every target row's distance from a minimum covariance determinant, with Bonferroni."""
    varied = target[:, target.std(axis=0) > 0]
    rows = varied / varied.std(axis=0)
    try:
        squares = MinCovDet(random_state=seed).fit(rows).mahalanobis(rows)
    except ValueError:  # More than half of the rows are equal.
        return np.ones(len(rows))
    return len(rows) * chi2.sf(squares, rows.shape[1])


def one_run(options: argparse.Namespace, job: tuple[str, int, float]) -> pd.DataFrame:
    """Return a line for each counted row and each method: whether it was significant."""
    warnings.simplefilter("ignore")
    name, seed, share = job
    source, target, kinds = draw(options.folder, name, seed, share, options.missing)
    pareto, evaluate = np.ones(len(target)), cross_fitting.evaluate

    def with_pareto(fitted: object, *arguments: object, **named: object) -> object:
        """The rival gets each fold's own networks and training scores."""
        outcome = evaluate(fitted, *arguments, **named)
        found = outcome.findings
        scores, flagged = found.fields["score"], found.fields["flagged"]
        pooled = np.sort(np.append(scores, found.source_scores))
        tail = pareto_tail(outcome.fitted.scores["target"])
        p_values = tail.sf(scores) / max(tail.sf(pooled[-(len(pooled) // 20) - 1]), 1e-300)
        pareto[found.positions] = np.where(flagged, p_values, 1.0)
        return outcome

    prepare = cross_fitting.prepare
    detector = sd.StandDA(random_state=seed, progress=False)
    detector.set_params(test="student" if name == GAUSSIAN else "auto")
    if options.vouch:
        detector.set_params(training_anomalies=0)
    with (
        mock.patch.object(cross_fitting, "evaluate", with_pareto),
        # A detector that is kept has training scores, whatever its test.
        mock.patch.object(cross_fitting, "prepare", lambda *x, keeps: prepare(*x, keeps=True)),
    ):
        frame = detector.fit_test(source, target).to_frame()
    p_values = {"default": frame["p_value"].to_numpy(), "Pareto": pareto}
    if not options.missing:
        p_values["Mahalanobis"] = robust_mahalanobis(target, seed)
    counted = (kinds != "false") | frame["flagged"].to_numpy()
    parts = [
        pd.DataFrame({"method": method, "kind": kinds, "found": p <= LEVEL})[counted]
        for method, p in p_values.items()
    ]
    return pd.concat(parts).assign(table=name, share=share)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", nargs="+", metavar="NAME")
    parser.add_argument("--shares", nargs="+", type=float, default=[0, 0.01, 0.03, 0.05])
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS, metavar="N")
    parser.add_argument("--missing", type=float, default=0.0, help="share of cells to take out")
    parser.add_argument("--vouch", action="store_true", help="set training_anomalies to 0")
    options = parser.parse_args()
    names = options.tables or sorted(path.stem for path in options.folder.glob("*.npz"))
    jobs = list(product(names, options.seeds, options.shares))
    os.environ["STANDDA_THREADS"] = "1"
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        size = len(options.seeds) * len(options.shares)
        frame = pd.concat(pool.map(partial(one_run, options), jobs, chunksize=size))

    for share, part in frame[frame["kind"].isin(KINDS)].groupby("share"):
        shares = part.pivot_table("found", "table", ["kind", "method"])
        shares = shares[[(x, y) for x in KINDS for y in part["method"].unique() if x in shares]]
        shares.loc["Mean"], shares.loc["Highest"] = shares.mean(), shares.max()
        cells = shares.map(lambda x: "" if np.isnan(x) else f"{x:.3f}").reset_index()
        titles = [f"{share:.0%} anomalies", *map(": ".join, shares.columns)]
        print(markdown(titles, cells.to_numpy().tolist()), "\n")


if __name__ == "__main__":
    main()
