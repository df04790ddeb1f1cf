"""One run over many sites, beside a rule of four standard deviations, and beside DDC.

python benchmarks/sites.py FOLDER [--seeds N ...]
"""

import argparse
from pathlib import Path

import pandas as pd
from cell_rules import rows_by_rivals
from protocols import (
    is_queried,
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
    found = {"queries": is_queried(report), **rows_by_rivals(table.target.drop(columns="site"))}
    kinds = pd.Series(table.kinds).replace("false", "of all normal")
    shares = [pd.DataFrame({"kind": f"{x}: " + kinds, "found": 1.0 * found[x]}) for x in found]
    return pd.concat([outcomes_of(table, report), *shares])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS, metavar="N")
    options = parser.parse_args()
    with workers() as pool:
        paths = sorted(options.folder.glob("*.csv"))
        show("Many sites", shares_by_table(pool, study, paths, options.seeds).T)


if __name__ == "__main__":
    main()
