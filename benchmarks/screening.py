"""The share of a run's time that screening takes.

python benchmarks/screening.py DATA

DATA holds the folders wine-quality and cdc-diabetes.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
from wines import read_wines

import standda_jax as sd
from standda_jax.estimator import plan, reading

STEPS = (plan, "screen_training"), (reading, "copy_queries")


def share_of_run(source: pd.DataFrame, target: pd.DataFrame) -> float:
    seconds = []

    def timed(step: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = step(*arguments)
            seconds.append(time.perf_counter() - began)
            return result

        return call

    screen, copies = (patch.object(x, name, timed(getattr(x, name))) for x, name in STEPS)
    with screen, copies:
        began = time.perf_counter()
        sd.StandDA(random_state=0, progress=False).fit_test(source, target)
        return sum(seconds) / (time.perf_counter() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    red, white = read_wines(sorted((data / "wine-quality").glob("*.csv")))
    (file,) = (data / "cdc-diabetes").glob("*.csv*")
    people = pd.read_csv(file).drop(columns="Diabetes_binary")
    women, men = (rows.drop(columns="Sex") for _, rows in people.groupby("Sex"))
    warnings.simplefilter("ignore")
    for name, source, target in [
        ("wine", white[:1000], red[:500]),
        ("CDC", women[:1000], men[:500]),
        ("CDC", women[:10_000], men[:5000]),
        ("CDC", women, men),
    ]:
        first, *later = (share_of_run(source, target) for _ in range(4))
        print(
            f"{name}, {len(source):,} + {len(target):,} rows: {first:.3f} of the first run, "
            f"and {sorted(later)[1]:.3f} of a later one",
            flush=True,
        )


if __name__ == "__main__":
    main()
