"""Times `sd.infer` in a process of its own, with whichever version of the package is on the path.

python one_process.py JOB, where JOB is a pickle of lists of `infer`'s arguments. It prints JSON.
"""

import json
import pickle
import sys
import time
from pathlib import Path

import jax
import memory
import numpy as np

from standda_jax.inference.infer import infer

REPEATS = 5


def seconds(cases: list[tuple]) -> float:
    began = time.perf_counter()
    for case in cases:
        infer(*case)
    return time.perf_counter() - began


def main(job: Path) -> None:
    groups = pickle.loads(job.read_bytes())
    jax.devices()
    first = seconds(groups[0][:1])
    counts = [sum(infer(*case).flagged.sum() for case in cases) for cases in groups]
    warm = np.median([list(map(seconds, groups)) for _ in range(REPEATS)], axis=0) / counts
    print(json.dumps({"first": first, "warm": warm.tolist(), "GB": memory.own_peak()}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
