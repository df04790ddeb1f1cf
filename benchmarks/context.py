"""The level and the power with and without a context, for docs/gaps-and-groups.md.

python benchmarks/context.py FOLDER, where FOLDER holds taxis.csv and penguins.csv of seaborn-data.
"""

import argparse
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from protocols import LEVEL, plant_fault, workers

import standda_jax as sd

SEEDS = range(8)
SHARE = 0.015  # of the rows, for each of the two kinds of fault
CONTEXTS = {"taxis": ["pickup_borough", "dropoff_borough"], "penguins": ["species", "sex"]}


def one_run(folder: Path, job: tuple[str, int]) -> pd.DataFrame:
    """Move one value in some rows, and give others a wrong category in the first context column."""
    warnings.simplefilter("ignore")
    (name, seed), rng = job, np.random.default_rng(job[1])
    table, context = pd.read_csv(folder / f"{name}.csv"), CONTEXTS[name]
    in_target = table["payment"] == "cash" if name == "taxis" else table["island"] == "Biscoe"
    numbers, domains = table.select_dtypes("number").columns.tolist(), []
    for rows in (table[~in_target], table[in_target]):
        rows = rows.dropna(subset=numbers).sample(frac=1, random_state=seed)
        values = rows[numbers].to_numpy(float, copy=True)
        labels = rows[context].to_numpy(object, copy=True)
        count, kinds = round(SHARE * len(rows)), np.full(len(rows), "false", dtype=object)
        spread, seen = values.std(axis=0), rows[context[0]].dropna().unique()
        for row in range(count):
            plant_fault(values[row], np.where(spread > 0, spread, 1.0), rng)
            labels[count + row, 0] = rng.choice(seen[seen != labels[count + row, 0]])
        kinds[:count], kinds[count : 2 * count] = "planted", "wrong category"
        domains.append(
            pd.DataFrame(values, columns=numbers).join(pd.DataFrame(labels, columns=context))
        )

    parts = []
    for used in ([], context):
        detector = sd.StandDA(context=used, random_state=seed, progress=False)
        frame = detector.fit_test(*(rows[numbers + used] for rows in domains)).to_frame()
        frame = frame.assign(significant=frame["p_value"] <= LEVEL, kind=kinds, context=bool(used))
        parts.append(frame[(kinds != "false") | frame["flagged"]])
    return pd.concat(parts).assign(table=name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    with workers() as pool:
        frame = pd.concat(
            pool.map(partial(one_run, parser.parse_args().folder), product(CONTEXTS, SEEDS))
        )
    groups = frame.groupby(["table", "kind", "context"])
    print(groups[["flagged", "significant"]].mean().round(3).assign(rows=groups.size()))


if __name__ == "__main__":
    main()
