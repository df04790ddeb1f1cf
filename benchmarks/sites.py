"""One run over many sites, beside a rule of four standard deviations.

python benchmarks/sites.py FOLDER [--seeds N ...]
"""

import argparse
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


def study(path: Path, seed: int) -> pd.DataFrame:
    table = many_sites(path, seed)
    report = report_on_all(table, by="site", random_state=seed)[0]
    numbers = table.target.drop(columns="site")
    is_far = ((numbers - numbers.mean()).abs() > 4 * numbers.std()).any(axis=1)
    normal = {"kind": "of all normal", "found": np.asarray(is_far, float)[table.kinds == "false"]}
    rival = pd.concat([counted(table, report.to_frame()["flagged"], is_far), pd.DataFrame(normal)])
    return pd.concat([outcomes_of(table, report), rival.assign(kind="4 sd: " + rival["kind"])])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS, metavar="N")
    options = parser.parse_args()
    with workers() as pool:
        paths = sorted(options.folder.glob("*.csv"))
        show("Many sites", shares_by_table(pool, study, paths, options.seeds))


if __name__ == "__main__":
    main()
