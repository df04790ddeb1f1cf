"""The covariance between the target's columns: estimated from training rows, or the user's."""

from typing import Any

import numpy as np
import pandas as pd

from standda_jax.columns import Columns
from standda_jax.inference.checks import check_covariance
from standda_jax.precision import as_float64
from standda_jax.scaling import Scaler, is_constant

DEPENDENT_BELOW = 1e-12  # an eigenvalue of the correlation matrix
INVOLVED_ABOVE = 1e-3  # a column's weight in such an eigenvector
# The statistic's variance is then known to about a quarter only.
FEW_ROWS = 30


def given_covariance(cov: Any, columns: Columns, scaler: Scaler) -> np.ndarray:
    """The user's covariance, for scaled rows. A DataFrame is matched by name."""
    if scaler.normal_scores is not None:
        raise ValueError("cov is in the data's units, which scaling='normal-scores' does not keep.")
    if isinstance(cov, pd.DataFrame) and columns.named:
        matched = pd.DataFrame(columns.rows(cov, "cov").T, columns=cov.index)
        cov = columns.rows(matched, "cov's index").T
    matrix = np.asarray(as_float64(cov, "cov"))
    check_covariance("cov", matrix, len(columns.labels), "columns")
    return matrix / scaler.unit / scaler.unit[:, None]


def estimated_covariance(rows: np.ndarray, columns: Columns, scaler: Scaler) -> np.ndarray:
    """The sample covariance of the scaled `rows`, or an error that names why it is singular."""
    count, width = rows.shape
    if count <= width:
        raise ValueError(
            f"The covariance of {width} columns needs at least {width + 1} target rows for "
            f"training, but there are {count}. Use more rows or fewer columns, or give the "
            "covariance."
        )
    if (constant := is_constant(rows)).any():
        raise ValueError(
            "These columns are constant in the target's training rows: "
            f"{columns.names(constant)}. They have no variance to test against: leave them out."
        )
    cov = np.atleast_2d(np.cov(scaler(rows), rowvar=False))
    spread = np.sqrt(np.diagonal(cov))
    sizes, directions = np.linalg.eigh(cov / spread / spread[:, None])
    if (sizes < DEPENDENT_BELOW).any():
        involved = (np.abs(directions[:, sizes < DEPENDENT_BELOW]) > INVOLVED_ABOVE).any(axis=1)
        raise ValueError(
            "These columns follow from one another in the target's training rows: "
            f"{columns.names(involved)}. Leave out those that are copies or sums of others."
        )
    return cov


def estimate_complaints(count: int) -> list[str]:
    """A warning if a covariance from `count` rows is too rough to be treated as known."""
    if count >= FEW_ROWS:
        return []
    return [
        f"The covariance comes from fewer than {FEW_ROWS} target rows but is treated as exact, so "
        "p-values tend to be too small. Use more target rows or the 'chi' test, or give the "
        "covariance."
    ]
