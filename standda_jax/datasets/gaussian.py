"""The synthetic data of arXiv 2508.07049."""

import numpy as np

from standda_jax.datasets.domains import Domains

TARGET_MEAN = 2.0
ANOMALOUS_SHARE = 0.05


def synthetic_cov(correlation: float = 0.0, *, columns: int = 10) -> np.ndarray:
    """The covariance `correlation ** |i - j|` of `make_synthetic`'s rows.

    >>> synthetic_cov(0.5, columns=3)[0].tolist()
    [1.0, 0.5, 0.25]
    """
    if not -1 < correlation < 1:
        raise ValueError(f"correlation must lie between -1 and 1, not {correlation!r}.")
    return float(correlation) ** np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))


def make_synthetic(
    n_source: int = 150,
    n_target: int = 50,
    *,
    delta: float = 0.0,
    correlation: float = 0.0,
    columns: int = 10,
    random_state: int | np.random.Generator | None = None,
) -> Domains:
    """Gaussian rows around 0 for the source and 2 for the target, as arrays.

    In each table, 5% of the rows, rounded, are anomalies: `delta` is added to all their columns.
    With `delta=0` there are none.

    >>> data = make_synthetic(100, 40, delta=2.0, random_state=0)
    >>> print(data.target.shape, data.target_anomalous.sum())
    (40, 10) 2
    """
    rng = np.random.default_rng(random_state)
    mixing = np.linalg.cholesky(synthetic_cov(correlation, columns=columns)).T

    def table(rows: int, mean: float) -> tuple[np.ndarray, np.ndarray]:
        anomalous = (rng.permutation(rows) < round(ANOMALOUS_SHARE * rows)) & (delta != 0)
        noise = rng.normal(size=(rows, columns)) @ mixing
        return mean + noise + delta * anomalous[:, None], anomalous

    source, target = table(n_source, 0.0), table(n_target, TARGET_MEAN)
    return Domains(source[0], target[0], source[1], target[1])
