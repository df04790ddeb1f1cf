"""Clocks and counts for the speed studies."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import algorithm2
import jax
import numpy as np
from algorithm2 import Line, Outcome
from scipy.special import log_ndtr, ndtri_exp

import standda_jax as sd

RTOL = 1e-8  # infer's default
# Trains on both wine files with PyOD's defaults, and scores the second.
PYOD = """
import sys, pandas as pd
from pyod.models.auto_encoder import AutoEncoder
tables = [pd.read_csv(path, sep=";").drop(columns="quality") for path in sys.argv[1:]]
AutoEncoder(verbose=0).fit(pd.concat(tables).to_numpy()).decision_function(tables[1].to_numpy())
"""


def seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    """The median time of a call, until its results are ready."""

    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - start

    return float(np.median([once() for _ in range(repeats)]))


def lines_of(inputs: tuple) -> dict[int, Line]:
    """The baseline's line for each flagged target row."""
    k = (len(inputs[1]) + len(inputs[2])) // 20
    rows = np.flatnonzero(sd.infer(*inputs).flagged)
    return {row: algorithm2.line_of(*inputs, k, row) for row in rows}


def rivals(python: Path, model: sd.Model, line: Line, samples: int | None) -> dict[str, Outcome]:
    """Run `rivals.py` with the interpreter `python`."""
    parts = {
        name: [SimpleNamespace(**vars(layer)) for layer in getattr(model, name)]
        for name in ("extractor", "autoencoder")
    }
    return run_rivals(python, (SimpleNamespace(**parts), line, samples))


def run_rivals(python: Path, task: tuple) -> dict[str, Outcome]:
    """`task` is a model, or an ONNX file and a sample's shape; a line; and a count of pieces."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder) / "job"
        job.write_bytes(pickle.dumps(task))
        subprocess.run([python, Path(__file__).with_name("rivals.py"), job], check=True)
        return pickle.loads(job.read_bytes())


def row_pieces(model: sd.Model, line: Line) -> int:
    """The pieces between ReLU knots of all moving rows, up to where the tail is below `RTOL`."""
    horizon = -line.sd * ndtri_exp(np.log(RTOL) + log_ndtr(-line.observed / line.sd))
    moving = np.flatnonzero(line.b.any(axis=1))
    z, count = np.full(len(moving), line.start), 0
    while len(moving):
        count += len(moving)
        z += algorithm2.numpy_pass(model, line.a[moving], line.b[moving], z[:, None], 1)[2] + 1e-9
        moving, z = (part[z < min(horizon, line.stop)] for part in (moving, z))
    return count


def flops_per_piece(model: sd.Model) -> int:
    """Of one row's value and slope through every dense layer."""
    return 4 * sum(array.size for array in jax.tree.leaves(model) if array.ndim == 2)


def peak_flops() -> float:
    """The better of NumPy's and JAX's rates on a large float64 matrix product."""
    size = 2000
    matrix = np.random.default_rng(0).normal(size=(size, size))
    with jax.enable_x64(True):
        copies = matrix, jax.device_put(matrix)
        return 2 * size**3 / min(seconds(lambda m=m: m @ m, 5) for m in copies)


def run_python(tree: Path | None, *arguments: Any, **variables: str) -> str:
    """What a new interpreter prints. `tree` is another checkout to take the package from."""
    folders = [str(folder) for folder in (tree, Path(__file__).parent) if folder]
    environment = os.environ | variables | {"PYTHONPATH": os.pathsep.join(folders)}
    command = [sys.executable, "-P", *map(str, arguments)]
    return subprocess.run(
        command, env=environment, check=True, capture_output=True, text=True
    ).stdout


def in_new_process(groups: list[list[tuple]], tree: Path | None = None) -> dict[str, Any]:
    """`infer`'s first call, its warm time per p-value on each group of cases, and the memory."""
    with tempfile.TemporaryDirectory() as folder:
        (job := Path(folder) / "job").write_bytes(pickle.dumps(groups))
        return json.loads(run_python(tree, Path(__file__).with_name("one_process.py"), job))
