"""Run the paper's experiments, and write their figures and tables into docs/experiments.md.

python benchmarks/reproduce.py [--data FOLDER] [--runs N] [--reuse]
"""

import argparse
import re
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import kstest

import standda_jax as sd
from standda_jax.plots.style import look_of

ROOT = Path(__file__).parents[1]
CORRELATIONS = {"independent": 0.0, "correlated": 0.5}
REAL = {
    "heart-disease": "Heart Disease",
    "breast-cancer": "Breast Cancer",
    "cdc-diabetes": "CDC Diabetes",
}
SELECTIVE = ["stand-da", "oc"]
WORKERS = 2

Studies = dict[str, pd.DataFrame]


def run_studies(options: argparse.Namespace) -> Studies:
    """Each study is saved as it ends, so that `--reuse` can go on after an interrupt."""
    jobs: dict[str, Callable] = {}
    for kind, study in (("power", sd.experiments.power_study), ("null", sd.experiments.null_study)):
        # Seeds of their own, or the two kinds of data would share their sampling error.
        for seed, (name, correlation) in enumerate(CORRELATIONS.items()):
            jobs[f"{kind}-{name}"] = partial(study, correlation=correlation, random_state=seed)
    jobs |= {name: partial(sd.experiments.real_data_study, name, options.data) for name in REAL}

    options.results.mkdir(parents=True, exist_ok=True)
    paths = {name: options.results / f"{name}-{options.runs}.csv" for name in jobs}
    with ProcessPoolExecutor(WORKERS, get_context("spawn")) as pool:
        running = {
            pool.submit(job, runs=options.runs, progress=False): name
            for name, job in jobs.items()
            if not (options.reuse and paths[name].exists())
        }
        for done in as_completed(running):
            done.result().to_csv(paths[running[done]], index=False)
            print(f"Finished {running[done]}", flush=True)
    return {name: pd.read_csv(path) for name, path in paths.items()}


def draw_figures(studies: Studies, folder: Path) -> None:
    """One row of panels for each figure."""

    def figure(name: str, plot: Callable, panels: dict[str, pd.DataFrame]) -> None:
        figure, axes = plt.subplots(
            1, len(panels), figsize=(10, 3.8), sharey=True, layout="constrained"
        )
        for ax, (title, study) in zip(axes, panels.items(), strict=True):
            plot(study, ax=ax).set(title=title)
            ax.label_outer()
        figure.savefig(folder / f"{name}.png", dpi=100, metadata={"Software": None})
        plt.close(figure)

    def synthetic(kind: str, methods: list[str] | None = None) -> dict[str, pd.DataFrame]:
        panels = {
            f"{name.capitalize()} columns": studies[f"{kind}-{name}"] for name in CORRELATIONS
        }
        return {
            title: study if methods is None else study[study["method"].isin(methods)]
            for title, study in panels.items()
        }

    folder.mkdir(parents=True, exist_ok=True)
    rates = sd.plots.rejection_rates
    figure("false-positives", partial(rates, by="n_source"), synthetic("null"))
    figure("false-positives-close", partial(rates, by="n_source"), synthetic("null", SELECTIVE))
    figure("uniformity", sd.plots.uniformity, synthetic("null", [*SELECTIVE, "naive"]))
    figure("power", partial(rates, by="delta"), synthetic("power"))
    real = {title: studies[name] for name, title in REAL.items()}
    figure("real-p-values", sd.plots.p_value_boxes, real)
    figure("real-roc", sd.plots.roc_curves, real)


def markdown(header: Iterable[str], lines: Iterable[Iterable[object]]) -> str:
    """A table."""
    header = list(header)
    rows = [header, ["---"] * len(header), *lines]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def rate_table(studies: Studies, kind: str, by: str, label: str) -> str:
    """Each method's rate at each point, and the 95% interval of the two selective methods."""
    lines = []
    for name in CORRELATIONS:
        table = sd.experiments.rejection_rates(studies[f"{kind}-{name}"], by)
        if table["untested"].any():
            raise RuntimeError(f"Some runs have no p-value:\n{table}")
        for value, point in table.groupby(by):
            cells = {
                look_of(method)[0]: f"{x.rate:.3f}"
                + (f" ({x.low:.3f}\N{EN DASH}{x.high:.3f})" if method in SELECTIVE else "")
                for method, x in point.droplevel(by).iterrows()
            }
            lines.append([name, value, *cells.values()])
    return markdown(["Columns", label, *cells], lines)


def make_tables(studies: Studies) -> dict[str, str]:
    """The page's tables, by the name in their markers."""
    fits, real = [], []
    for name in CORRELATIONS:
        p_values = studies[f"null-{name}"].groupby("method")["p_value"]
        for method in SELECTIVE:
            sample = p_values.get_group(method)
            pooled = f"{np.mean(sample <= 0.05):.4f}", f"{kstest(sample, 'uniform').pvalue:.3f}"
            fits.append([name, look_of(method)[0], f"{len(sample):,}", *pooled])
    for name, title in REAL.items():
        for method, x in sd.experiments.summarise_real_data(studies[name]).iterrows():
            rejected = [
                f"{x[f'{kind}_rejected']:.3f} of {x[f'{kind}_tests']:,.0f} "
                f"({x[f'{kind}_rows']:,.0f} rows)"
                for kind in ("healthy", "anomalous")
            ]
            median = f"{x.anomalous_median_p:.2g}"
            real.append(
                [title, look_of(method)[0], *rejected, median, f"{x.auc:.2f}", int(x.untested)]
            )
    kinds = ["Healthy rejected", "Anomalous rejected", "Their median p"]
    return {
        "false-positives": rate_table(studies, "null", "n_source", "Source rows"),
        "uniformity": markdown(["Columns", "Method", "Runs", "Pooled rate", "KS p-value"], fits),
        "power": rate_table(studies, "power", "delta", "Δ"),
        "real": markdown(["Data", "Method", *kinds, "AUC", "Untested"], real),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="default: download from UCI")
    parser.add_argument("--runs", type=int, default=2000, help="for each point and data set")
    parser.add_argument("--results", type=Path, default=ROOT / "build" / "experiments")
    parser.add_argument("--reuse", action="store_true", help="keep the studies in --results")
    options = parser.parse_args()
    # Missing files should not show only after the synthetic studies.
    for design in sd.experiments.real.DESIGNS.values():
        design.load(options.data)

    studies = run_studies(options)
    draw_figures(studies, ROOT / "docs" / "figures")
    page = ROOT / "docs" / "experiments.md"
    text = page.read_text(encoding="utf-8")
    for name, table in make_tables(studies).items():
        pattern = rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
        text = re.sub(pattern, f"\n{table}\n", text, count=1, flags=re.DOTALL)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
