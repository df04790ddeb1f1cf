"""Level and power on embeddings, beside a conformal test on the nearest neighbour's distance.

python benchmarks/embeddings.py FOLDER [--seeds N] [--first-seed N] [--networks trained] [--one-run]

FOLDER holds a NAME.npz for each product, with its sound items as `target`, its defective ones as
`anomalies`, and another product's sound items as `source`. The detector is fitted on a few sound
items, and tests all others. With --one-run, `fit_test` gets all sound items and a few defects.
All shares are in percent.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from protocols import SPOILT, load, show, workers
from scipy.spatial.distance import cdist

import standda_jax as sd

CASES = (200, False), (200, True), (25, False), (25, True)  # target rows, and whether a source
MOST_TRAINING = 0.6  # of the sound items


def nearest_distances(training: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's distance to its nearest training row, and its conformal p-value."""
    among = cdist(training, training) + np.diag(np.full(len(training), np.inf))
    distances = cdist(rows, training).min(axis=1)
    farther = (among.min(axis=1) >= distances[:, None]).sum(axis=1)
    return distances, (1 + farther) / (1 + len(training))


def new_rows(case: tuple[int, bool], params: dict[str, Any], path: Path, seed: int) -> pd.DataFrame:
    """Give a line for each tested row."""
    source, target, defects = load(path, np.random.default_rng(seed))
    training, sound = np.split(target, [min(case[0], int(MOST_TRAINING * len(target)))])
    detector = sd.StandDA(random_state=seed, progress=False, **params)
    detector.fit(source if case[1] else None, training)
    rows = np.vstack([sound, defects])
    distances, conformal = nearest_distances(training, rows)
    frame = detector.test_rows(rows).to_frame()[["flagged", "significant", "p_value"]]
    facts = {"table": path.stem, "seed": seed, "is_sound": np.arange(len(rows)) < len(sound)}
    return frame.assign(distance=distances, conformal=conformal, **facts)


def one_run(has_source: bool, params: dict[str, Any], path: Path, seed: int) -> pd.DataFrame:
    """Give a line for each row of a table with a few defects."""
    rng = np.random.default_rng(seed)
    source, target, defects = load(path, rng)
    rows = np.vstack([target, defects[: round(SPOILT * len(target))]])
    order = rng.permutation(len(rows))
    detector = sd.StandDA(random_state=seed, progress=False, **params)
    report = detector.fit_test(source if has_source else None, rows[order])
    frame = report.to_frame()[["flagged", "significant"]]
    return frame.assign(table=path.stem, is_sound=order < len(target))


def shares(lines: pd.DataFrame) -> pd.DataFrame:
    """Pool the seeds within each table, and add the mean and the highest over the tables."""
    sound, defects = (lines[lines["is_sound"] == x].groupby("table") for x in (True, False))
    table = pd.DataFrame(
        {
            "sound flagged": sound["flagged"].mean(),
            "sound significant": sound["significant"].mean(),
            "defects flagged": defects["flagged"].mean(),
            "defects confirmed": defects["significant"].mean(),
        }
    )
    return pd.concat([table, table.agg(["mean", "max"])])


def at_equal_false_share(lines: pd.DataFrame) -> pd.DataFrame:
    """Give the rival one level for all tables, at which it errs at most as often as the default.

    A conformal p-value cannot be smaller than 1 / (n + 1). So the table also has the rival at that
    level, and the default at the level that then errs as often.
    """
    is_sound = lines["is_sound"].to_numpy()
    weights = 1 / lines.groupby(["table", "is_sound"])["seed"].transform("size").to_numpy()

    def measured(found: Any) -> list[float]:
        return [np.average(found[x], weights=weights[x]) for x in (is_sound, ~is_sound)]

    def as_false_as(other: Any, values: np.ndarray) -> np.ndarray:
        levels, most = np.unique(values[is_sound]), measured(other)[0]
        beyond = next((x for x in levels if measured(values <= x)[0] > most), np.inf)
        return values < beyond

    runs = lines.groupby(["table", "seed"])["conformal"]
    default, conformal = lines["significant"].to_numpy(), lines["conformal"].to_numpy()
    strictest = conformal <= runs.transform("min").to_numpy()
    methods = {
        "the default": default,
        "conformal, as false": as_false_as(default, conformal),
        "conformal, at its strictest": strictest,
        "the default, as false": as_false_as(strictest, lines["p_value"].fillna(2.0).to_numpy()),
    }
    found = {name: measured(x) for name, x in methods.items()}
    return pd.DataFrame(found, ["sound", "defects"]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3, metavar="N")
    parser.add_argument("--first-seed", type=int, default=0, metavar="N")
    parser.add_argument("--networks", choices=("auto", "linear", "trained"), default="auto")
    parser.add_argument("--one-run", action="store_true")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    jobs = [(path, seed) for path in sorted(options.folder.glob("*.npz")) for seed in seeds]
    params = {"networks": options.networks}
    with workers() as pool:
        for rows, has_source in CASES[:2] if options.one_run else CASES:
            study = partial(new_rows, (rows, has_source), params)
            study = partial(one_run, has_source, params) if options.one_run else study
            lines = pd.concat(pool.map(study, *zip(*jobs, strict=True)), ignore_index=True)
            title = "One run" if options.one_run else f"{rows} target rows"
            show(f"{title}, {'with' if has_source else 'without'} a source", 100 * shares(lines))
            if not options.one_run:
                show("Beside the nearest neighbour", 100 * at_equal_false_share(lines))


if __name__ == "__main__":
    main()
