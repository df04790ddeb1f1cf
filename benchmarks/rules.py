"""Each special rule of the fit, switched off in turn.

python benchmarks/rules.py FOLDER SITES [--sizes N ...] [--tables N] [--rules NAME ...]

A rule stays if it holds the level, gains 0.01 of power, or keeps the input that it was written for
right. The first two are measured on new rows of FOLDER's tables, on the tables with many sites in
SITES, and on so many of the sweep. The third is measured on the inputs here, and by the tests.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sweep
from protocols import (
    many_sites,
    new_rows,
    outcomes_of,
    report_on_all,
    report_on_new,
    shares_by_table,
    workers,
)

from standda_jax.nulls.preparing import StudentSettings

SEEDS = range(3)
# For each rule, the setting and the value that switch it off.
RULES: dict[str, tuple[str, Any]] = {
    "none": ("max_misfit", StudentSettings().max_misfit),
    "straight maps": ("scaling.maps.normal_above", 2.0),
    "small jumps": ("scaling.maps.max_jump", np.inf),
    "margins": ("scaling.maps.margin", 0.0),
    "limits": ("scaling.maps.limit_slope", 0.0),
    "thin ends": ("scaling.maps.lacking_copies", 0.0),
    "least variance": ("scaling.min_variance", 0.0),
    "groups before the map": ("scaling.before_map", 0.0),
    "groups after the map": ("scaling.before_map", 1.0),
    "far groups": ("scaling.groups.max_pull", 1e9),
    "least difference": ("scaling.groups.least_between", 1e-9),
    "outlying cells": ("suspects.outlying", np.inf),
    "outlying in a group": ("suspects.further_in_group", np.inf),
    "suspects by radius": ("suspects.by_radius", 1e-9),
    "heavier tail": ("far.tail.slack", 0.0),
    "dof by rows": ("far.rows_per_dof", 1e-9),
    "dof by columns": ("far.most_dof", np.inf),
    "Gaussian tables": ("far.gaussian_above", np.inf),
}


def changed(settings: Any, path: str, value: Any) -> Any:
    """Replace a field of nested records."""
    name, _, rest = path.partition(".")
    return settings._replace(
        **{name: changed(getattr(settings, name), rest, value) if rest else value}
    )


def tolls(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A column of zeros with an ordinary other value, which must not be confirmed."""
    rows = np.column_stack([rng.normal(size=(1400, 3)), 5.76 * (rng.random(1400) < 0.02)])
    rows[1200:, 3] = 5.76
    return rows[:1200], rows[1200:]


def codes(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A column of yes and no with some 999s, which must be."""
    rows = np.column_stack([rng.normal(size=(1400, 3)), rng.random(1400) < 0.3])
    rows[:1200:50, 3] = rows[1200:, 3] = 999
    return rows[:1200], rows[1200:]


def gaussian(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian rows with one value that is 5 standard deviations off, likewise."""
    rows = rng.normal(size=(1400, 10))
    rows[1200:, 0] += 5
    return rows[:1200], rows[1200:]


def shifted(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian rows, of which 5% are 3 standard deviations off in every column, likewise."""
    rows = rng.normal(size=(1400, 10))
    rows[:1200:20] += 3
    rows[1200:] += 3
    return rows[:1200], rows[1200:]


def on_tables(settings: StudentSettings, size: int, path: Path, seed: int) -> pd.DataFrame:
    training, table = new_rows(path, seed, size)
    return outcomes_of(table, report_on_new(training, table.target, settings, random_state=seed))


def on_sites(settings: StudentSettings, path: Path, seed: int) -> pd.DataFrame:
    table = many_sites(path, seed)
    return outcomes_of(table, report_on_all(table, settings, by="site", random_state=seed)[0])


def on_input(settings: StudentSettings, make: Callable, seed: int) -> float:
    training, new = make(np.random.default_rng(seed))
    report = report_on_new(np.split(training, [800]), new, settings, random_state=seed)
    return report.to_frame()["significant"].mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sites", type=Path)
    parser.add_argument("--sizes", nargs="+", type=int, default=(25, 400), metavar="N")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES), metavar="NAME")
    parser.add_argument("--tables", type=int, default=100, metavar="N")
    options = parser.parse_args()
    paths, lines = sorted(options.folder.glob("*.npz")), {}
    with workers() as pool:
        for name in options.rules:
            settings, line = changed(StudentSettings(), *RULES[name]), {}
            for size in options.sizes:
                shares = shares_by_table(pool, partial(on_tables, settings, size), paths, SEEDS)
                line |= {f"{size}: {x}": shares[x]["mean"] for x in ("false", "planted")}
                line[f"{size}: worst"] = shares["false"]["max"]
            sites = sorted(options.sites.glob("*.csv"))
            shares = shares_by_table(pool, partial(on_sites, settings), sites, SEEDS)
            line |= {f"sites: {x}": shares[x]["mean"] for x in ("false", "planted")}
            for make in (tolls, codes, gaussian, shifted):
                line[make.__name__] = np.mean(
                    list(pool.map(partial(on_input, settings, make), range(6)))
                )
            study = partial(sweep.study, 0.0, settings=settings)
            swept = pd.DataFrame(pool.map(study, range(options.tables)))
            lines[name] = line | {
                "sweep": swept["a row stands out"].mean(),
                "sweep: false": swept["false"].mean(),
            }
            print(name, "is done", file=sys.stderr)
    print(pd.DataFrame(lines).T.rename_axis("switched off").to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
