"""Validity: without anomalies, the p-value of a flagged row is uniform."""

import numpy as np
import pytest
from scipy.stats import binomtest, kstest
from support import COV, random_model, squared, zigzag_model

import standda_jax as sd

DRAWS = 1000
LEVEL = 0.001  # of the checks themselves


CASES = {
    "l1": (random_model(0), None, {}),
    "gaps": (zigzag_model(0), None, {}),
    "dependent rows": (random_model(0), 0.6, {}),
    "squared error": (squared(zigzag_model(0)), None, {}),
    "chi": (random_model(0), None, {"test": "chi"}),
    "covariance from six rows": (random_model(0), None, {"test": "chi", "cov_dof": 5}),
}


@pytest.mark.parametrize(("model", "correlation", "options"), CASES.values(), ids=CASES)
def test_p_values_are_uniform_under_the_null(model, correlation, options):
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(np.arange(15), np.arange(15)))
    row_cov = None if correlation is None else correlation**lags
    row_root = np.eye(15) if row_cov is None else np.linalg.cholesky(row_cov)
    selective, naive = [], []
    while len(selective) < DRAWS:
        target = 0.3 + row_root @ rng.normal(size=(15, 3)) @ np.linalg.cholesky(COV).T
        source = rng.normal(size=(25, 3))
        cov = COV
        if "cov_dof" in options:
            cov = np.cov(rng.multivariate_normal(np.zeros(3), COV, options["cov_dof"] + 1).T)
        result = sd.infer(model, source, target, cov, row_cov=row_cov, contamination=0.1, **options)
        if result.flagged.any():
            # One row per draw, since the rows of one draw are not independent.
            row = rng.choice(np.flatnonzero(result.flagged))
            selective.append(result.p_value[row])
            naive.append(result.naive_p_value[row])

    assert kstest(selective, "uniform").pvalue > LEVEL
    assert binomtest(int(np.sum(np.array(selective) <= 0.05)), DRAWS, 0.05).pvalue > LEVEL
    assert kstest(naive, "uniform").pvalue < 1e-20
