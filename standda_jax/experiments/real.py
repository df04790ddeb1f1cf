"""STAND-DA against oc on the paper's real data."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from standda_jax import datasets
from standda_jax.basics.checks import check_choice, whole_number
from standda_jax.datasets.files import Folder
from standda_jax.experiments.setup import paper_detector, seed_from
from standda_jax.inference.infer import infer
from standda_jax.tables.records import split_rows

DataSet = Literal["heart-disease", "breast-cancer", "cdc-diabetes"]


class Design(NamedTuple):
    """How the paper uses a data set."""

    load: Callable[[Folder], datasets.Domains]
    training_share: float
    tested_rows: tuple[int, int]  # of the source and the target, in each run


DESIGNS = {
    "heart-disease": Design(datasets.load_heart_disease, 0.5, (50, 25)),
    "breast-cancer": Design(datasets.load_breast_cancer, 0.6, (50, 25)),
    "cdc-diabetes": Design(datasets.load_cdc_diabetes, 0.6, (150, 25)),
}


def real_data_study(
    name: DataSet,
    folder: Folder = None,
    *,
    runs: int = 2000,
    splits: int = 10,
    random_state: int | None = 0,
    progress: bool = True,
    **params: Any,
) -> pd.DataFrame:
    """The p-values of all flagged target rows, with the paper's domains, split and sample sizes.

    The runs are shared out over `splits` random splits, each with a detector of its own. Equal
    rows stay on one side of a split. Both domains are standardised together, and the covariance
    comes from the target's training rows. `folder` is as for the loaders of `sd.datasets`, and
    `params` go to `paper_detector`.

    Returns:
        The columns `split`, `run`, `row`, `anomalous`, `method`, `p_value` and `log_p_value`.
    """
    check_choice("name", name, DataSet)
    runs, splits = whole_number("runs", runs, least=1), whole_number("splits", splits, least=1)
    design, rng, records = DESIGNS[name], np.random.default_rng(random_state), []
    data = design.load(folder)
    source, target = data.source.to_numpy(), data.target.to_numpy()

    shares = enumerate(np.array_split(np.arange(runs), min(splits, runs)))
    for split, share in tqdm(list(shares), name, leave=False, disable=not progress):
        trains = split_rows(source, target, design.training_share, rng)
        detector = paper_detector(scaling="shared", random_state=seed_from(rng), progress=False)
        detector.set_params(**params).fit(data.source[trains[0]], data.target[trains[1]])
        pools = [np.flatnonzero(~training) for training in trains]
        for run in share:
            source_rows, target_rows = (
                rng.choice(pool, size, replace=False)
                for pool, size in zip(pools, design.tested_rows, strict=True)
            )
            inputs = detector.infer_inputs(source[source_rows], target[target_rows])
            for method in ("stand-da", "oc"):
                result = infer(*inputs, contamination=detector.contamination, method=method)
                rows = target_rows[result.flagged]
                log_p = np.asarray(result.log_p_value[result.flagged])
                records += [
                    (split, run, *label, method, np.exp(value), value)
                    for label, value in zip(
                        data.target_anomalous.iloc[rows].items(), log_p, strict=True
                    )
                ]
    columns = ["split", "run", "row", "anomalous", "method", "p_value", "log_p_value"]
    return pd.DataFrame(records, columns=columns)
