"""Three ways to meet a table with known faults, which the studies of level and power share.

A FOLDER of two-domain tables holds a NAME.npz for each, with normal rows as `source` and `target`,
and rows of another class as `anomalies`. One of many sites holds CSV files with a column `site`.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import standda_jax as sd
from standda_jax.estimator.cross_fitting import run_folds
from standda_jax.estimator.evaluate import Outcome
from standda_jax.estimator.fitting import fit_plan
from standda_jax.estimator.new_rows import evaluate_new
from standda_jax.estimator.parameters import Parameters
from standda_jax.estimator.plan import Plan, make_plan
from standda_jax.nulls.preparing import StudentSettings
from standda_jax.nulls.student import student_fitter

LEVEL = 0.05
FAULT = 6.0  # standard deviations
SPOILT = 0.03  # the share of anomalies among the rows
SOURCE_ROWS, TARGET_ROWS = 1000, 600
GAUSSIAN = "Gaussian"


class Table(NamedTuple):
    """Rows, and what is wrong with each target row."""

    source: Any
    target: Any
    kinds: np.ndarray  # "false" for a normal row, since that is what confirming it would be
    columns: np.ndarray  # of the wrong cell, or -1


def load(path: Path, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the source, the target and the anomalies, each in random order."""
    if path.stem == GAUSSIAN:
        return [rng.normal(mean, size=(4000, 10)) for mean in (0, 2, 4)]
    with np.load(path) as arrays:
        return [rng.permutation(arrays[x]).astype(float) for x in ("source", "target", "anomalies")]


def plant_fault(row: np.ndarray, spread: np.ndarray, rng: np.random.Generator) -> int:
    """Move one of the row's values up or down, and return its column."""
    column = rng.integers(len(spread))
    row[column] += rng.choice([-FAULT, FAULT]) * spread[column]
    return int(column)


def new_rows(path: Path, seed: int, size: int) -> tuple[list[np.ndarray], Table]:
    """Return training rows, of which some are anomalous, and new target rows of each kind."""
    rng = np.random.default_rng(seed)
    source, target, anomalies = load(path, rng)
    size, unseen = min(size, int(0.6 * len(target))), list(anomalies)
    training = [source[:SOURCE_ROWS].copy(), target[:size].copy()]
    for rows, whole in zip(training, (source, target), strict=True):
        for row in np.flatnonzero(rng.random(len(rows)) < SPOILT):
            if rng.random() < 0.5 and len(unseen) > len(anomalies) / 2:
                rows[row] = unseen.pop()
            else:
                plant_fault(rows[row], whole.std(axis=0), rng)
    normal = target[size : size + 2000]
    planted, spread = normal[:200].copy(), target.std(axis=0)
    columns = [plant_fault(row, spread, rng) for row in planted]
    parts = {"false": normal, "planted": planted, "labelled": anomalies[: min(len(unseen), 200)]}
    kinds = np.repeat(list(parts), list(map(len, parts.values())))
    wrong = np.full(len(kinds), -1)
    wrong[kinds == "planted"] = columns
    return training, Table(None, np.vstack(list(parts.values())), kinds, wrong)


def one_run(path: Path, seed: int, share: float = SPOILT, missing: float = 0.0) -> Table:
    """Make a share of both tables anomalous: in turn a planted fault, and a labelled anomaly."""
    rng = np.random.default_rng(seed)
    *domains, anomalies = load(path, rng)
    tables = []
    for normal, size in zip(domains, (SOURCE_ROWS, TARGET_ROWS), strict=True):
        rows, spread = normal[:size].copy(), normal.std(axis=0)
        kinds, columns = np.full(len(rows), "false", dtype=object), np.full(len(rows), -1)
        for row in range(round(share * len(rows))):
            if row % 2 and len(anomalies):
                rows[row], kinds[row] = rng.choice(anomalies), "labelled"
            else:
                kinds[row], columns[row] = "planted", plant_fault(rows[row], spread, rng)
        gaps = rng.random(rows.shape) < missing
        kinds[(kinds == "planted") & gaps[np.arange(len(rows)), columns]] = "hidden"
        order = rng.permutation(len(rows))
        tables.append(np.where(gaps, np.nan, rows)[order])
    return Table(*tables, kinds[order], columns[order])


def many_sites(path: Path, seed: int) -> Table:
    """Give some rows one wrong cell: in turn a planted fault, and a tenfold value."""
    rng, table = np.random.default_rng(seed), pd.read_csv(path)
    numbers = table.drop(columns="site").astype(float)
    values, spread = numbers.to_numpy(copy=True), numbers.std().to_numpy()
    kinds, columns = np.full(len(table), "false", dtype=object), np.full(len(table), -1)
    for turn, row in enumerate(rng.permutation(len(table))[: round(SPOILT * len(table))]):
        far = np.flatnonzero(9 * np.abs(values[row]) > 10 * spread)
        if turn % 2 and len(far):
            kinds[row], columns[row] = "tenfold", rng.choice(far)
            values[row, columns[row]] *= 10
        else:
            kinds[row], columns[row] = "planted", rng.choice(np.flatnonzero(~np.isnan(values[row])))
            values[row, columns[row]] += rng.choice([-FAULT, FAULT]) * spread[columns[row]]
    return Table(
        None,
        pd.DataFrame(values, columns=numbers.columns).assign(site=table["site"]),
        kinds,
        columns,
    )


def _plan(
    source: Any, target: Any, keeps: bool, settings: StudentSettings | None, **params: Any
) -> Plan:
    plan = make_plan(Parameters(progress=False, **params), source, target, keeps)
    return plan if settings is None else plan._replace(fitter=student_fitter(settings))


def report_on_new(
    training: Sequence[Any], rows: Any, settings: StudentSettings | None = None, **params: Any
) -> sd.Report:
    """Do `fit` and then `test_rows`. `settings` replace the tuned numbers of the fit."""
    plan = _plan(*training, True, settings, **params)
    return evaluate_new(fit_plan(plan), plan.params, None, rows)[0]


def report_on_all(
    table: Table, settings: StudentSettings | None = None, **params: Any
) -> tuple[sd.Report, list[Outcome]]:
    """Do `fit_test`, and return each part's outcome too."""
    return run_folds(_plan(table.source, table.target, False, settings, **params))


def is_queried(report: sd.Report) -> np.ndarray:
    """Mark the rows that are significant, or get a query from screening."""
    return report.to_frame().index.isin(report.queries()["row"])


def counted(table: Table, flagged: Any, found: Any) -> pd.DataFrame:
    """Give a line for each row that counts. A normal row does if flagged, and any other always."""
    counts = (table.kinds != "false") | np.asarray(flagged)
    return pd.DataFrame({"kind": table.kinds, "found": np.asarray(found, float)})[counts]


def outcomes_of(table: Table, report: sd.Report) -> pd.DataFrame:
    """Count the rows, and among single faults in significant rows, the cells."""
    frame, cells = report.to_frame(), report.cells().query("significant")
    named = cells.set_index("row")["column"].reindex(frame.index)
    labels = np.asarray(getattr(table.target, "columns", range(table.target.shape[1])))
    faults = (table.columns >= 0) & frame["significant"].to_numpy()
    more = {
        "flagged": frame["flagged"][table.kinds == "false"],
        "of all normal": frame["significant"][table.kinds == "false"],
        "has a cell": named[faults].notna(),
        "right cell": (named == labels[table.columns])[faults & named.notna()],
    }
    parts = [pd.DataFrame({"kind": kind, "found": x.astype(float)}) for kind, x in more.items()]
    return pd.concat([counted(table, frame["flagged"], frame["significant"]), *parts])


def _start_worker() -> None:
    warnings.simplefilter("ignore")
    sd.use_cache()


def workers() -> ProcessPoolExecutor:
    """Return a process for each core, each of which keeps to one thread."""
    os.environ.update(STANDDA_THREADS="1", OPENBLAS_NUM_THREADS="1")
    return ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=_start_worker)


def shares_by_table(
    pool: ProcessPoolExecutor,
    study: Callable[[Path, int], pd.DataFrame],
    paths: Iterable[Path],
    seeds: Iterable[int],
) -> pd.DataFrame:
    """Pool the seeds within each table, and add the mean and the highest over the tables."""
    jobs = [(path, seed) for path in paths for seed in seeds]
    parts = pool.map(study, *zip(*jobs, strict=True))
    frame = pd.concat(
        part.assign(table=path.stem) for (path, _), part in zip(jobs, parts, strict=True)
    )
    shares = frame.pivot_table("found", "table", "kind", sort=False)
    return pd.concat([shares, shares.agg(["mean", "max"])])


def show(title: str, shares: pd.DataFrame) -> None:
    """Print a table."""
    print(f"\n{title}\n{shares.to_string(float_format='{:.3f}'.format, na_rep='')}", flush=True)
