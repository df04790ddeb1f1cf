"""Time per p-value on convolutional autoencoders, beside si4onnx on the same network and line.

python benchmarks/convolutions.py [--rivals PYTHON]
"""

import argparse
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import algorithm2
import measure
import memory
import numpy as np
import pandas as pd

import standda_jax as sd

ROWS = 150, 50
TRAINING_ROWS, STEPS = 1000, 300
SAMPLED_PIECES = 12


def smooth_rows(count: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Gaussian samples of a few waves and some noise."""
    grids = np.meshgrid(*(np.linspace(0, np.pi, size) for size in shape[1:]), indexing="ij")
    waves = [np.cos(order * grid).ravel() for order in range(1, 5) for grid in grids]
    return rng.normal(size=(count, len(waves))) @ waves + rng.normal(0, 0.3, (count, grids[0].size))


def trained_onnx(shape: tuple[int, ...], path: Path) -> None:
    """The two-stage autoencoder of the tutorials, for images or for windows of a signal."""
    import torch
    from torch import nn

    torch.manual_seed(0)
    rank = len(shape) - 1
    conv, back = getattr(nn, f"Conv{rank}d"), getattr(nn, f"ConvTranspose{rank}d")
    taps, wide, narrow = (3, 16, 8) if rank == 2 else (7, 32, 16)
    down = {"kernel_size": taps, "stride": 2, "padding": taps // 2}
    up = {"kernel_size": taps + 1, "stride": 2, "padding": taps // 2}
    network = nn.Sequential(
        *(conv(1, wide, **down), nn.ReLU(), conv(wide, narrow, **down), nn.ReLU()),
        *(back(narrow, wide, **up), nn.ReLU(), back(wide, 1, **up)),
    )
    rows = smooth_rows(TRAINING_ROWS, shape, np.random.default_rng(0))
    rows, optimiser = (
        torch.tensor(rows).float().view(-1, *shape),
        torch.optim.Adam(network.parameters()),
    )
    for _ in range(STEPS):
        batch = rows[torch.randint(len(rows), (32,))]
        optimiser.zero_grad()
        (network(batch) - batch).abs().mean().backward()
        optimiser.step()
    axes = {"input_names": ["rows"], "dynamic_axes": {"rows": {0: "n"}}}
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(network.double(), (rows[:2].double(),), path, dynamo=False, **axes)


def time_ours(shape: tuple[int, ...], path: Path) -> tuple[dict[str, float], algorithm2.Line]:
    """In a process of its own, for its memory. Also the line of the first flagged row."""
    rng, model = np.random.default_rng(1), sd.Model([], sd.parse_network(path))
    training, source, target = (smooth_rows(n, shape, rng) for n in (TRAINING_ROWS, *ROWS))
    waves = np.linalg.svd(training, full_matrices=False)[2][: 4 * (len(shape) - 1)]
    cov = np.cov(training @ waves.T @ waves, rowvar=False) + 0.09 * np.eye(training.shape[1])
    infer = partial(sd.infer, model, source, target, cov)
    flagged = infer().status == sd.Status.OK
    found = {"l1, s per p-value": measure.seconds(infer) / flagged.sum()}
    began, layers = time.perf_counter(), list(model.autoencoder)
    detector = sd.StandDA(autoencoder=layers, test="student", progress=False).fit(
        source[:0], training
    )
    found["fitting the null, s"] = time.perf_counter() - began
    test_rows = partial(detector.test_rows, smooth_rows(400, shape, rng))
    tested = test_rows().to_frame()["flagged"].sum()
    found["student, s per p-value"] = measure.seconds(test_rows) / tested
    found["GB"] = memory.own_peak()
    k = sum(ROWS) // 20
    return found, algorithm2.line_given(flagged, source, target, cov, k, flagged.argmax())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rivals", type=Path, metavar="PYTHON", help="one with si4onnx")
    rivals, table = parser.parse_args().rivals, {}
    for shape in ((1, 28, 28), (1, 288)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "network.onnx"
            with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
                pool.submit(trained_onnx, shape, path).result()
                found, line = pool.submit(time_ours, shape, path).result()
            if rivals:
                theirs = measure.run_rivals(rivals, ((str(path), shape), line, SAMPLED_PIECES))[
                    "si4onnx"
                ]
                found["si4onnx, pieces"], found["si4onnx, s"] = theirs.pieces, theirs.seconds
                found["times l1"] = theirs.seconds / found["l1, s per p-value"]
        table[" x ".join(map(str, shape[1:]))] = found
    print(pd.DataFrame(table).to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
