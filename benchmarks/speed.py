"""Time per p-value of `sd.infer`, beside the paper's Algorithm 2 on the same rows.

python benchmarks/speed.py [STUDY ...] [--rivals PYTHON] [--cdc FILE] [--wine FOLDER]
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import count
from multiprocessing import get_context
from pathlib import Path

import algorithm2
import jax
import measure
import memory
import networks
import numpy as np
import pandas as pd
from jax.sharding import PartitionSpec

import standda_jax as sd

DELTA = 2.0
REPEATS = 5
BASELINE_DATA_SETS = 5
BATCH = 64
SAMPLED_PIECES = 20


def draw(seed: int, n_source: int, n_target: int, delta: float, columns: int = 10) -> tuple:
    """A source and a target of the paper's synthetic data."""
    make = partial(sd.datasets.make_synthetic, delta=delta, columns=columns, random_state=seed)
    return make(n_source, n_target)[:2]


@cache
def detector() -> sd.StandDA:
    """The paper's architecture, trained on its synthetic data."""
    params = sd.experiments.paper_networks() | {"cov": np.eye(10), "random_state": 0}
    return sd.StandDA(**params, progress=False).fit(*draw(0, 1000, 100, DELTA))


def paper_study(options: argparse.Namespace) -> None:
    """The paper's architecture on 150 + 50 rows: one data set a call, and 64."""
    cases = [detector().infer_inputs(*draw(seed, 150, 50, DELTA)) for seed in range(1, BATCH + 1)]
    model, cov = cases[0][0], cases[0][3]

    records = []
    # All take turns on each data set, so that a slow spell of the machine hits each.
    for inputs in cases[:BASELINE_DATA_SETS]:
        lines, p_values = measure.lines_of(inputs), sd.infer(*inputs).p_value
        ours = measure.seconds(partial(sd.infer, *inputs), REPEATS) / max(len(lines), 1)
        for number, (row, line) in enumerate(lines.items()):
            outcomes = {"NumPy": algorithm2.search(algorithm2.numpy_engine(model), line)}
            if options.rivals and number == 0:
                outcomes |= measure.rivals(options.rivals, model, line, None)
            outcomes["sd.infer"] = (p_values[row], measure.row_pieces(model, line), ours)
            records += [
                (name, pieces, time, ours, abs(p - p_values[row]))
                for name, (p, pieces, time) in outcomes.items()
            ]
    frame = pd.DataFrame(records, columns=["engine", "pieces", "seconds", "ours", "gap in p"])
    engines = frame.groupby("engine")
    table = engines.mean()
    table["p-values"], table["gap in p"] = engines.size(), engines["gap in p"].max()
    table["ms a piece"] = 1e3 * table["seconds"] / table["pieces"]
    table["times sd.infer"] = table["seconds"] / table.pop("ours")
    print(table.to_string(float_format="{:.4g}".format))

    rate = measure.flops_per_piece(model) / table.loc["sd.infer", "ms a piece"] * 1e3
    peak = measure.peak_flops()
    print(f"Useful flops: {rate / 1e9:.1f} of {peak / 1e9:.1f} GFLOP/s, {rate / peak:.0%}")

    batch = jax.vmap(lambda source, target: sd.infer(model, source, target, cov).p_value)
    mesh = jax.make_mesh((jax.device_count(),), ("data",), (jax.sharding.AxisType.Auto,))
    split = PartitionSpec("data")
    sharded = jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    tables = [np.stack([inputs[part] for inputs in cases]) for part in (1, 2)]
    with jax.enable_x64(True):
        for devices, function in {1: batch, mesh.size: sharded}.items():
            call = partial(jax.jit(function), *tables)
            tested = np.isfinite(call()).sum()
            each = measure.seconds(call, 3) / tested
            ratio = table.loc["NumPy", "seconds"] / each
            print(f"{BATCH} data sets on {devices} device(s): {1e3 * each:.1f} ms, {ratio:.0f}x")


def _timing_row(inputs: tuple, rivals: Path | None, samples: int | None) -> dict[str, float]:
    """Means over the flagged target rows; PyTorch and si4onnx run on the first of them."""
    model = inputs[0]
    lines = list(measure.lines_of(inputs).values())
    ours = measure.seconds(partial(sd.infer, *inputs), 3) / len(lines)
    pieces = np.mean([measure.row_pieces(model, line) for line in lines])
    row = {"ms": 1e3 * ours, "pieces": pieces}
    row["ms a piece"] = 1e3 * ours / pieces

    outcomes = [algorithm2.search(algorithm2.numpy_engine(model), line, samples) for line in lines]
    _, row["Algorithm 2 pieces"], row["NumPy s"] = np.mean(outcomes, axis=0)
    first = {"NumPy": outcomes[0]}
    if rivals:
        first |= measure.rivals(rivals, model, lines[0], samples)
    return row | {f"{name} ms a piece": 1e3 * x.seconds / x.pieces for name, x in first.items()}


def _flags_a_row(inputs: tuple) -> bool:
    return bool(sd.infer(*inputs, method="naive").flagged.any())


def _with_a_flagged_target_row(inputs_of: Callable[[int], tuple]) -> tuple:
    return next(case for case in map(inputs_of, count(1)) if _flags_a_row(case))


def sources_study(options: argparse.Namespace) -> None:
    """The paper's study of the source's size, with 25 target rows and no anomalies."""
    rows = {}
    for size in (50, 75, 100, 125):
        inputs = _with_a_flagged_target_row(
            lambda seed, size=size: detector().infer_inputs(*draw(seed, size, 25, 0.0))
        )
        rows[size] = _timing_row(inputs, options.rivals, None)
    print(pd.DataFrame(rows).to_string(float_format="{:.4g}".format))


def depth_study(options: argparse.Namespace) -> None:
    """The paper's study of depth, with 128 columns. Baselines: from a sample of pieces."""
    rows = {}
    training = np.vstack(draw(0, 1000, 100, 0.0, 128))
    for depth in (50, 100, 150, 200):
        model = networks.deep_model(depth, training, np.random.default_rng(0))
        inputs = _with_a_flagged_target_row(
            lambda seed, model=model: (model, *draw(seed, 150, 25, 0.0, 128), np.eye(128))
        )
        rows[depth] = _timing_row(inputs, options.rivals, SAMPLED_PIECES)
        rows[depth]["living share"] = networks.living_share(model, np.vstack(inputs[1:3]))
    print(pd.DataFrame(rows).to_string(float_format="{:.4g}".format))


def sizes_study(_: argparse.Namespace) -> None:
    """A new process: the first call, and tables of 1,000 + 1,000 rows and of ten times as many."""
    small = detector().infer_inputs(*draw(1, 150, 50, DELTA))
    large = [[detector().infer_inputs(*draw(1, size, size, DELTA))] for size in (1000, 10_000)]
    found = measure.in_new_process([[small], *large])
    print(f"First call: {found['first']:.1f} s; {found['GB']:.2f} GB")
    print(f"Per p-value: {1e3 * found['warm'][1]:.2f} ms and {1e3 * found['warm'][2]:.2f} ms")


def student_study(_: argparse.Namespace) -> None:
    """`test_rows` with a twentieth of the rows flagged, by both methods, and on a million rows."""
    fitted = sd.StandDA(test="student", random_state=0, progress=False).fit(
        *draw(0, 1000, 600, 0.0)
    )
    for method, size in (("stand-da", 4000), ("inward", 4000), ("inward", 40_000)):
        call = partial(fitted.set_params(method=method).test_rows, draw(1, 0, size, 0.0)[1])
        tested = call().to_frame()["flagged"].sum()
        each = measure.seconds(call, 3) / tested
        print(f"{method}, {tested} of {size} rows flagged: {1e3 * each:.3f} ms per p-value")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        print(pool.submit(_test_a_million, fitted).result())


def _test_a_million(fitted: sd.StandDA) -> str:
    rows, reports = draw(1, 0, 1_000_000, 0.0)[1], []
    time = measure.seconds(lambda: reports.append(fitted.test_rows(rows)))
    statuses = reports[0].to_frame()["status"].value_counts().to_dict()
    rate = len(rows) / time
    return f"test_rows: {rate:.0f} rows a second, {memory.own_peak():.2f} GB; {statuses}"


def wine_study(options: argparse.Namespace) -> None:
    """`standda run` on the two wine files, and PyOD's `AutoEncoder`, as whole processes."""
    if options.wine is None:
        print("Skipped: it needs --wine.")
        return
    files = [options.wine / f"winequality-{colour}.csv" for colour in ("white", "red")]
    command = "-m", "standda_jax", "run", *files, "--ignore", "quality"
    runs = {
        "no cache": (*command, "--no-cache"),
        "cached": command,
        "PyOD": ("-c", measure.PYOD, *files),
    }
    with tempfile.TemporaryDirectory() as folder:
        run = partial(measure.run_python, None, STANDDA_CACHE=folder)
        run(*command)
        turns = [[measure.seconds(partial(run, *x)) for x in runs.values()] for _ in range(3)]
    for name, time in zip(runs, np.median(turns, axis=0), strict=True):
        print(f"{name}: {time:.1f} s")


def cdc_study(options: argparse.Namespace) -> None:
    """`standda run` on all of CDC Diabetes: women are the source, men the target."""
    if options.cdc is None:
        print("Skipped: it needs --cdc.")
        return
    table = pd.read_csv(options.cdc).drop(columns="Diabetes_binary")
    with tempfile.TemporaryDirectory() as folder:
        source, target, output = (Path(folder) / name for name in ("women", "men", "output"))
        for path, (_, rows) in zip((source, target), table.groupby("Sex"), strict=True):
            rows.drop(columns="Sex").to_csv(path, index=False)
        command = [
            sys.executable,
            "-m",
            "standda_jax",
            "run",
            source,
            target,
            "--output",
            output,
            "--no-cache",
        ]
        time = measure.seconds(partial(subprocess.run, command, check=True, stdout=subprocess.PIPE))
        statuses = pd.read_csv(output)["status"].value_counts().to_dict()
    print(f"{len(table)} rows: {time:.0f} s, {memory.childrens_peak():.2f} GB; {statuses}")


# CDC comes first, since its memory is read as the largest of all child processes so far.
STUDIES = {
    "cdc": cdc_study,
    "paper": paper_study,
    "sources": sources_study,
    "depth": depth_study,
    "sizes": sizes_study,
    "student": student_study,
    "wine": wine_study,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--rivals", type=Path, metavar="PYTHON", help="one with torch and si4onnx")
    parser.add_argument("--cdc", type=Path, metavar="FILE", help="the CSV of CDC Diabetes")
    parser.add_argument("--wine", type=Path, metavar="FOLDER", help="with the two wine files")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"No such study: {', '.join(unknown)}.")
    if "OPENBLAS_CORETYPE" in os.environ:
        parser.error("Unset OPENBLAS_CORETYPE: it can slow the baseline down.")

    jax.config.update("jax_num_cpu_devices", 2)
    device = jax.devices()[0].device_kind
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__} on {device}")
    for name, study in STUDIES.items():
        if name in (options.studies or STUDIES):
            print(f"\n{study.__doc__}", flush=True)
            study(options)


if __name__ == "__main__":
    main()
