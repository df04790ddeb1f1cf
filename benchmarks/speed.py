"""Time per p-value of `sd.infer`, beside the paper's Algorithm 2 in NumPy on the same rows.

python benchmarks/speed.py [--data-sets N]
"""

import argparse
import os
import platform
import time

import algorithm2
import jax
import numpy as np

import standda_jax as sd
from standda_jax.datasets import synthetic

SOURCE_ROWS, TARGET_ROWS, FLAGGED_ROWS = 150, 50, 10
DELTA = 2.0
REPEATS = 5


def draw(rng: np.random.Generator, source_rows: int, target_rows: int) -> list[np.ndarray]:
    """A source and a target of the paper's synthetic data."""
    return [synthetic(source_rows, 0.0, DELTA, rng)[0], synthetic(target_rows, 2.0, DELTA, rng)[0]]


def timed_infer(inputs: tuple) -> tuple[sd.Result, float]:
    """An eager call, checks and transfers included, and its seconds."""
    start = time.perf_counter()
    result = sd.infer(*inputs)
    return result, time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=5)
    data_sets = parser.parse_args().data_sets
    if "OPENBLAS_CORETYPE" in os.environ:
        parser.error("Unset OPENBLAS_CORETYPE: it can slow the baseline down.")

    rng = np.random.default_rng(0)
    detector = sd.StandDA(cov=np.eye(10), random_state=0, progress=False)
    detector.fit(*draw(rng, 1000, 100))
    cases = [detector.infer_inputs(*draw(rng, SOURCE_ROWS, TARGET_ROWS)) for _ in range(data_sets)]
    first_call = timed_infer(cases[0])[1]

    ours = theirs = worst = 0.0
    count = pieces = 0
    # The two take turns on each data set, so that a slow spell of the machine hits both.
    for inputs in cases:
        runs = [timed_infer(inputs) for _ in range(REPEATS)]
        ours += float(np.median([seconds for _, seconds in runs]))
        result = runs[0][0]
        for row in np.flatnonzero(result.flagged):
            start = time.perf_counter()
            outcome = algorithm2.p_value(*inputs, FLAGGED_ROWS, row)
            theirs += time.perf_counter() - start
            worst = max(worst, abs(outcome.p_value - result.p_value[row]))
            count, pieces = count + 1, pieces + outcome.pieces

    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}", end=", ")
    print(f"{jax.default_backend()}; {count} p-values in {data_sets} data sets")
    print(
        f"Algorithm 2 in NumPy  {theirs / count:8.2f} s per p-value ({pieces / count:.0f} pieces)"
    )
    print(f"sd.infer, warm        {1e3 * ours / count:8.2f} ms per p-value")
    print(f"Speed-up              {theirs / ours:8.0f} x")
    print(f"First call            {first_call:8.2f} s, compilation included")
    print(f"Largest gap in p      {worst:8.1e}")


if __name__ == "__main__":
    main()
