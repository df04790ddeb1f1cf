"""One run over many sites, beside a rule of four standard deviations and one run for each site.

python benchmarks/sites.py FOLDER [--each-site CHECKOUT] [--seeds N ...]

CHECKOUT holds the version of this package that makes the runs for each site. They take long.
"""

import argparse
import os
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from protocols import (
    counted,
    many_sites,
    outcomes_of,
    report_on_all,
    shares_by_table,
    show,
    workers,
)

SEEDS = range(10, 16)
# A site that is refused confirms nothing.
EACH_SITE = """
import contextlib, pickle, sys, warnings, standda_jax as sd
warnings.simplefilter("ignore")
sd.use_cache()
table, seed = pickle.load(sys.stdin.buffer)
sites, found = table.pop("site"), table[[]].assign(flagged=False, significant=False)
for _, rows in table.groupby(sites):
    with contextlib.suppress(ValueError):
        detector = sd.StandDA(random_state=seed, progress=False)
        report = detector.fit_test(table.drop(rows.index), rows)
        found.loc[rows.index] = report.to_frame()[found.columns]
pickle.dump(found, sys.stdout.buffer)
"""


def study(checkout: Path | None, path: Path, seed: int) -> pd.DataFrame:
    table = many_sites(path, seed)
    report = report_on_all(table, by="site", random_state=seed)[0]
    numbers = table.target.drop(columns="site")
    is_far = ((numbers - numbers.mean()).abs() > 4 * numbers.std()).any(axis=1)
    rivals = {"4 sd": (report.to_frame()["flagged"], is_far)}
    if checkout:
        done = subprocess.run(
            [sys.executable, "-P", "-c", EACH_SITE],
            input=pickle.dumps((table.target, seed)),
            env=os.environ | {"PYTHONPATH": str(checkout)},
            stdout=subprocess.PIPE,
            check=True,
        )
        rivals["each site"] = tuple(pickle.loads(done.stdout).to_numpy().T)
    parts = [outcomes_of(table, report)]
    for name, (flagged, found) in rivals.items():
        normal = {
            "kind": "of all normal",
            "found": np.asarray(found, float)[table.kinds == "false"],
        }
        part = pd.concat([counted(table, flagged, found), pd.DataFrame(normal)])
        parts.append(part.assign(kind=f"{name}: " + part["kind"]))
    return pd.concat(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--each-site", type=Path, metavar="CHECKOUT")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS, metavar="N")
    options = parser.parse_args()
    with workers() as pool:
        paths = sorted(options.folder.glob("*.csv"))
        show(
            "Many sites",
            shares_by_table(pool, partial(study, options.each_site), paths, options.seeds),
        )


if __name__ == "__main__":
    main()
