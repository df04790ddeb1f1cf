"""False and true positive rates on the paper's synthetic data."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from standda_jax.basics.checks import whole_number
from standda_jax.datasets import Domains, make_synthetic, synthetic_cov
from standda_jax.estimator.standda import StandDA
from standda_jax.experiments.setup import paper_detector, seed_from
from standda_jax.inference.infer import infer
from standda_jax.inference.problem import PAPERS_METHODS

TRAINING_ROWS = 1000, 100
NULL_TARGET_ROWS = 25
POWER_ROWS = 150, 50
MAX_FRUITLESS_DRAWS = 1000


def null_study(
    source_sizes: Sequence[int] = (50, 100, 150, 200),
    *,
    correlation: float = 0.0,
    runs: int = 2000,
    random_state: int | None = 0,
    progress: bool = True,
    **params: Any,
) -> pd.DataFrame:
    """P-values without anomalies, for 25 target rows and each size of the source.

    A run draws data until a target row is flagged, and tests one such row, picked at random,
    with all five methods. So runs are independent, given the one trained detector. `params`
    go to `paper_detector`.

    Returns:
        The columns `n_source`, `run`, `method` and `p_value`.
    """
    rng = np.random.default_rng(random_state)
    make = partial(make_synthetic, correlation=correlation, random_state=rng)
    detector = _trained(make(*TRAINING_ROWS), correlation, seed_from(rng), params)
    points = {size: (detector, partial(make, size, NULL_TARGET_ROWS)) for size in source_sizes}
    return _collect("n_source", points, runs, rng, progress)


def power_study(
    deltas: Sequence[float] = (0.5, 1.0, 1.5, 2.0),
    *,
    correlation: float = 0.0,
    runs: int = 2000,
    random_state: int | None = 0,
    progress: bool = True,
    **params: Any,
) -> pd.DataFrame:
    """P-values of flagged anomalies among 150 + 50 rows, for each shift.

    As `null_study`, but a run draws until a true anomaly is flagged. Each shift has a detector
    of its own, trained with such anomalies, from the same noise and the same seed.

    Returns:
        The columns `delta`, `run`, `method` and `p_value`.
    """
    rng = np.random.default_rng(random_state)
    seed, points = seed_from(rng), {}
    for delta in deltas:
        make = partial(make_synthetic, delta=delta, correlation=correlation)
        detector = _trained(make(*TRAINING_ROWS, random_state=seed), correlation, seed, params)
        points[delta] = detector, partial(make, *POWER_ROWS, random_state=rng)
    return _collect("delta", points, runs, rng, progress)


def _trained(data: Domains, correlation: float, seed: int, params: dict[str, Any]) -> StandDA:
    detector = paper_detector(cov=synthetic_cov(correlation), random_state=seed, progress=False)
    return detector.set_params(**params).fit(data.source, data.target)


def _collect(
    name: str, points: dict[Any, Any], runs: int, rng: np.random.Generator, progress: bool
) -> pd.DataFrame:
    runs, records = whole_number("runs", runs, least=1), []
    for value, (detector, draw) in points.items():
        outcomes = islice(_runs(detector, draw, rng), runs)
        bar = tqdm(outcomes, f"{name} = {value}", runs, leave=False, disable=not progress)
        records += [(value, run, *pair) for run, pairs in enumerate(bar) for pair in pairs.items()]
    return pd.DataFrame(records, columns=[name, "run", "method", "p_value"])


def _runs(
    detector: StandDA, draw: Callable[[], Domains], rng: np.random.Generator
) -> Iterator[dict[str, float]]:
    """Return each method's p-value for one flagged row of one data set after another."""
    fruitless = 0
    while fruitless < MAX_FRUITLESS_DRAWS:
        data = draw()
        inputs = detector.infer_inputs(data.source, data.target)
        test = partial(infer, *inputs, contamination=detector.contamination)
        eligible = np.asarray(test(method="naive").flagged)
        if data.target_anomalous.any():
            eligible = eligible & data.target_anomalous
        fruitless = 0 if eligible.any() else fruitless + 1
        if eligible.any():
            row = rng.choice(np.flatnonzero(eligible))
            p_values = {x: float(np.asarray(test(method=x).p_value)[row]) for x in PAPERS_METHODS}
            yield p_values | {"no inference": 0.0}
    raise ValueError(f"The detector flagged no row to test in {fruitless} data sets in a row.")
