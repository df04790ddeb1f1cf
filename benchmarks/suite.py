"""The default test on real tables, beside `l1` and a Pareto tail, for docs/choosing.md.

python benchmarks/suite.py FOLDER [--tests NAME ...] [--target-rows N] [--spoilt SHARE]
    [--vouch]

FOLDER holds a NAME.npz for each table, with normal rows as `source` and `target`, and `anomalies`.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from protocols import GAUSSIAN, LEVEL, load, plant_fault, workers
from reproduce import markdown
from scipy.stats import genpareto

import standda_jax as sd

SEEDS = 3
TESTED_ROWS = 150, 50
PARETO_SHARE = 0.15
KINDS = ("false", "planted", "labelled")


def batches(
    count: int,
    pools: list[np.ndarray],
    anomalies: np.ndarray,
    spread: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each batch as it is, and then with its first target row made anomalous."""
    for number in range(count):
        sizes = zip(pools, TESTED_ROWS, strict=True)
        source, target = (rng.choice(pool, min(size, len(pool)), False) for pool, size in sizes)
        yield "false", source, target
        changed = target.copy()
        if number % 2:
            plant_fault(changed[0], spread, rng)
            yield "planted", source, changed
        elif len(anomalies):
            changed[0] = rng.choice(anomalies)
            yield "labelled", source, changed


def pareto_tail(scores: np.ndarray) -> Any:
    """Fit a generalised Pareto distribution to the highest training scores."""
    start = np.quantile(scores, 1 - PARETO_SHARE)
    shape, _, scale = genpareto.fit(top := scores[scores > start], floc=start)
    # A negative shape ends the tail just past the training scores, and confirms every new record.
    return genpareto(shape, start, scale) if shape > 0 else genpareto(0, start, top.mean() - start)


def pareto_test(detector: sd.StandDA) -> Callable[[pd.DataFrame, np.ndarray], np.ndarray]:
    """Build the rival from the target's training scores, which are scaled as new rows are."""
    tail = pareto_tail(detector._fitted.student.threshold.own)

    def p_values(frame: pd.DataFrame, source: np.ndarray) -> np.ndarray:
        pooled = np.append(frame["score"], detector.score_rows(source, domain="source"))
        cut = np.sort(pooled)[-int(detector.contamination * len(pooled)) - 1]
        return tail.sf(frame["score"]) / max(tail.sf(cut), 1e-300)

    return p_values


def one_split(options: argparse.Namespace, job: tuple[str, int, str]) -> pd.DataFrame:
    """A line for each counted row: whether it was significant."""
    name, seed, test = job
    rng = np.random.default_rng(seed)
    source, target, anomalies = load(options.folder / f"{name}.npz", rng)
    sizes = min(1000, len(source) // 2), min(options.target_rows, len(target) // 2)
    spread = target.std(axis=0)
    for rows, size in zip((source, target), sizes, strict=True):
        for row in rows[: round(options.spoilt * size)]:
            plant_fault(row, rows.std(axis=0), rng)
    detector = sd.StandDA(test=test, random_state=seed, progress=False)
    if options.vouch:
        detector.set_params(training_anomalies=0)
    try:
        detector.fit(source[: sizes[0]], target[: sizes[1]])
    except ValueError as error:
        print(f"{test} refuses {name}, seed {seed}: {error}", flush=True)
        return pd.DataFrame()
    pools = [source[sizes[0] :], target[sizes[1] :]]
    rival = pareto_test(detector) if test != "l1" else None

    above = detector.score_rows(pools[1]) > detector.threshold_
    records = [(test, "above threshold", above.mean())]
    for kind, *batch in batches(options.batches, pools, anomalies, spread, rng):
        frame = detector.test(*batch).to_frame()
        p_values = {test: frame["p_value"].to_numpy()}
        if rival:
            p_values[f"Pareto, as {test}"] = rival(frame, batch[0])
        flagged = frame["flagged"].to_numpy()
        for method, p in p_values.items():
            found = flagged & (p <= LEVEL)
            records += [
                (method, kind, x) for x in (found[flagged] if kind == "false" else found[:1])
            ]
    return pd.DataFrame(records, columns=["test", "kind", "found"]).assign(table=name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tables", nargs="+", metavar="NAME")
    parser.add_argument("--tests", nargs="+", default=["auto", "l1"], metavar="NAME")
    parser.add_argument("--target-rows", type=int, default=200, metavar="N")
    parser.add_argument("--batches", type=int, default=100, metavar="N")
    parser.add_argument("--spoilt", type=float, default=0, help="share of faults in training")
    parser.add_argument("--vouch", action="store_true", help="set training_anomalies to 0")
    parser.add_argument("--first-seed", type=int, default=0, metavar="N")
    options = parser.parse_args()
    names = options.tables or [*sorted(x.stem for x in options.folder.glob("*.npz")), GAUSSIAN]
    jobs = [
        (name, options.first_seed + seed, test)
        for name in names
        for test in options.tests
        for seed in range(SEEDS)
    ]
    with workers() as pool:
        frame = pd.concat(pool.map(partial(one_split, options), jobs, chunksize=SEEDS))

    frame = frame.astype({"found": float})
    shares = frame.pivot_table("found", "table", ["kind", "test"], sort=False)
    real = shares.drop(index=GAUSSIAN, errors="ignore")
    shares.loc["Mean of the real tables"], shares.loc["Highest"] = real.mean(), real.max()
    for kind in (*KINDS, "above threshold"):
        if kind in shares:
            cells = shares[kind].map(lambda x: "" if np.isnan(x) else f"{x:.3f}")
            print(markdown([kind, *cells.columns], cells.reset_index().to_numpy().tolist()), "\n")


if __name__ == "__main__":
    main()
