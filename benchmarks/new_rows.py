"""What a small target gains from its source: `fit`, and then `test_rows` on new rows.

python benchmarks/new_rows.py FOLDER [--sizes N ...] [--source given|none|noise] [--figure FILE]

With --figure, it draws the power against the target's size, with the source and without it.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from protocols import LEVEL, new_rows, outcomes_of, report_on_new, shares_by_table, show, workers

from standda_jax.report.figures import BLUE, ORANGE

SEEDS = range(3)
FIGURE_SIZES = 10, 25, 80, 200, 400


def study(size: int, source: str, path: Path, seed: int) -> pd.DataFrame:
    training, table = new_rows(path, seed, size)
    noise = np.random.default_rng(seed).normal(size=training[0].shape)
    training[0] = {"given": training[0], "none": None, "noise": noise}[source]
    report = report_on_new(training, table.target, random_state=seed)
    warned = {"kind": ["warned of the source"], "found": [float("unlike" in str(report.warnings))]}
    return pd.concat([outcomes_of(table, report), pd.DataFrame(warned)])


def draw(means: dict[str, pd.DataFrame], path: Path) -> None:
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    titles = {
        "planted": "Wrong values that are confirmed",
        "false": "Flagged normal rows that are confirmed",
    }
    for ax, (kind, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        for source, label, colour in (
            ("given", "with the source", BLUE),
            ("none", "without it", ORANGE),
        ):
            ax.plot(means[source][kind], "o-", color=colour, label=label)
        ax.set(xscale="log", xlabel="target rows for training", title=title, ylim=(0, 0.8))
        ax.set_xticks(FIGURE_SIZES, map(str, FIGURE_SIZES))
        ax.minorticks_off()
        ax.yaxis.set_major_formatter("{x:.0%}")
        ax.spines[["top", "right"]].set_visible(False)
    ax.axhline(LEVEL, color="0.45", linestyle="--", linewidth=1, label="the stated level")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=130, metadata={"Software": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sizes", nargs="+", type=int, default=(25, 80, 400), metavar="N")
    parser.add_argument("--source", choices=("given", "none", "noise"), default="given")
    parser.add_argument("--figure", type=Path, metavar="FILE")
    options = parser.parse_args()
    paths, means = sorted(options.folder.glob("*.npz")), {}
    with workers() as pool:
        for source in ("given", "none") if options.figure else [options.source]:
            lines = {}
            for size in FIGURE_SIZES if options.figure else options.sizes:
                shares = shares_by_table(pool, partial(study, size, source), paths, SEEDS)
                show(f"{size} target rows, source: {source}", shares)
                lines[size] = shares.loc["mean"]
            means[source] = pd.DataFrame(lines).T
    if options.figure:
        draw(means, options.figure)


if __name__ == "__main__":
    main()
