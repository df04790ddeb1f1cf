"""Level and power on panels, beside two plain rules; or what `subject` costs.

python benchmarks/visits.py FOLDER [--seeds N] [--first-seed N] [--no-rivals]
python benchmarks/visits.py --cost

FOLDER holds CSV files with the columns `subject` and `time`. 3% of the rows get one wrong cell. A
row counts as found if it is significant or gets a query.
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from protocols import (
    FAULT,
    SPOILT,
    Table,
    is_queried,
    report_on_all,
    shares_by_table,
    show,
    workers,
)

import standda_jax as sd

ROLES = {"subject": "subject", "time": "time"}
KINDS = "planted", "tenfold", "another's"
RULE = 4.0  # standard deviations
ROUNDS = 3  # of the timed runs, whose median counts


def with_faults(path: Path, seed: int) -> Table:
    """Give some rows one wrong cell, of each kind in turn."""
    rng, table = np.random.default_rng(seed), pd.read_csv(path)
    numbers = table.drop(columns=list(ROLES)).astype(float)
    right, values, spread = (
        numbers.to_numpy(),
        numbers.to_numpy(copy=True),
        numbers.std().to_numpy(),
    )
    kinds, columns = np.full(len(table), "normal", dtype=object), np.full(len(table), -1)
    can_change = np.abs(right) > 0
    rows = rng.permutation(np.flatnonzero(can_change.any(axis=1)))[: round(SPOILT * len(table))]
    for turn, row in enumerate(rows):
        column = rng.choice(np.flatnonzero(can_change[row]))
        own, others = right[row, column], right[:, column]
        wrong = {
            "planted": own + rng.choice([-FAULT, FAULT]) * spread[column],
            "tenfold": 10 * own,
            "another's": rng.choice(others[np.abs(others - own) > spread[column]]),
        }
        kinds[row], columns[row] = KINDS[turn % len(KINDS)], column
        values[row, column] = wrong[kinds[row]]
    return Table(None, table.assign(**dict(zip(numbers, values.T, strict=True))), kinds, columns)


def rivals(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Mark the rows with a value far from the last visit's, or from its subject's median."""
    numbers = table.sort_values("time", kind="stable").drop(columns=list(ROLES))
    subjects = numbers.groupby(table["subject"])
    distances = {
        "change from the last visit": subjects.diff(),
        "distance from the median": numbers - subjects.transform("median"),
    }
    return {
        name: ((x - x.mean()).abs() > RULE * x.std()).any(axis=1).sort_index().to_numpy()
        for name, x in distances.items()
    }


def study(method: str, path: Path, seed: int) -> pd.DataFrame:
    """Give a line for each row of one panel."""
    table = with_faults(path, seed)
    if method == "departures":
        found = is_queried(report_on_all(table, random_state=seed, **ROLES)[0])
    elif method == "without the subjects":
        plain = table._replace(target=table.target.drop(columns=list(ROLES)))
        found = is_queried(report_on_all(plain, random_state=seed)[0])
    else:
        found = rivals(table.target)[method]
    return pd.DataFrame({"kind": table.kinds, "found": found.astype(float)})


def cost(rows: int, visits: int, has_subjects: bool) -> dict[str, float]:
    """Time one run on eight columns, after a small one that compiles. It needs a new process."""
    rng, subjects = np.random.default_rng(0), np.arange(rows) // visits
    values = rng.normal(100, 10, (rows, 8))[subjects] + 2 * rng.standard_t(5, (rows, 8))
    table = pd.DataFrame(values.round(1)).add_prefix("x")
    table = table.assign(subject=subjects, time=np.arange(rows) % visits) if has_subjects else table
    detector = sd.StandDA(random_state=0, progress=False, **(ROLES if has_subjects else {}))
    detector.fit_test(table[:3000])
    start = time.perf_counter()
    detector.fit_test(table).queries()
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def show_costs() -> None:
    """Print the cost of a million rows, and of one subject's ever more visits."""
    runs = {
        "a million rows, without subjects": (10**6, 10, False),
        "a million rows, 10 visits each": (10**6, 10, True),
        "a million rows, 2 visits each": (10**6, 2, True),
        **{f"one subject, {x:,} visits": (x, x, True) for x in (10**5, 3 * 10**5, 10**6)},
    }
    quiet = partial(warnings.simplefilter, "ignore")
    with ProcessPoolExecutor(1, get_context("spawn"), quiet, max_tasks_per_child=1) as pool:
        every = pool.map(cost, *zip(*[*runs.values()] * ROUNDS, strict=True))
        costs = pd.DataFrame(every, [*runs] * ROUNDS).groupby(level=0, sort=False).median()
    show("Cost", costs.join((costs / costs.iloc[0]).add_suffix(", ratio")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("folder", type=Path, nargs="?")
    what.add_argument("--cost", action="store_true")
    parser.add_argument("--seeds", type=int, default=2, metavar="N")
    parser.add_argument("--first-seed", type=int, default=0, metavar="N")
    parser.add_argument("--no-rivals", action="store_true")
    options = parser.parse_args()
    if options.cost:
        show_costs()
        return
    paths = sorted(options.folder.glob("*.csv"))
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    others = "without the subjects", "change from the last visit", "distance from the median"
    with workers() as pool:
        for method in ("departures", *others * (not options.no_rivals)):
            shares = shares_by_table(pool, partial(study, method), paths, seeds)
            show(method.capitalize(), shares[["normal", *KINDS]].drop("max"))


if __name__ == "__main__":
    main()
