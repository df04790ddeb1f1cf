"""Each special rule of the maps, the suspects and the tail, switched off in turn.

python benchmarks/rules.py FOLDER [--sizes N ...] [--tables N] [--rules NAME ...]

A rule stays if it holds the level, gains 0.01 of power, or keeps the input that it was written for
right. The first two are measured on new rows of FOLDER's tables and on so many of the sweep, and
the third on the inputs here.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sweep
from protocols import new_rows, outcomes_of, report_on_new, shares_by_table, workers

from standda_jax.nulls.preparing import StudentSettings

SEEDS = range(3)
# For each rule, the setting and the value that switch it off.
RULES: dict[str, tuple[str, Any]] = {
    "none": ("max_misfit", StudentSettings().max_misfit),
    "straight maps": ("scaling.maps.normal_above", 2.0),
    "small jumps": ("scaling.maps.max_jump", np.inf),
    "wild values": ("scaling.maps.wild_gap", 1e300),
    "margins": ("scaling.maps.margin", 0.0),
    "limits": ("scaling.maps.limit_slope", 0.0),
    "thin ends": ("scaling.maps.lacking_copies", 0.0),
    "least variance": ("scaling.min_variance", 0.0),
    "suspects": ("suspects.most", 0.0),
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


def on_tables(settings: StudentSettings, size: int, path: Path, seed: int) -> pd.DataFrame:
    training, table = new_rows(path, seed, size)
    return outcomes_of(table, report_on_new(training, table.target, settings, random_state=seed))


def on_input(settings: StudentSettings, make: Callable, seed: int) -> float:
    training, new = make(np.random.default_rng(seed))
    report = report_on_new(np.split(training, [800]), new, settings, random_state=seed)
    return report.to_frame()["significant"].mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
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
            for make in (tolls, codes, gaussian):
                line[make.__name__] = np.mean(
                    list(pool.map(partial(on_input, settings, make), range(6)))
                )
            swept = pool.map(partial(sweep.study, 0.0, settings=settings), range(options.tables))
            lines[name] = line | {"sweep": np.mean([x["a row stands out"] for x in swept])}
    print(pd.DataFrame(lines).T.rename_axis("switched off").to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
