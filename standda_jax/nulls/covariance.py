"""The covariance that the Gaussian tests take: estimated, or given by the user."""

from typing import Any

import numpy as np
import pandas as pd

from standda_jax.basics.checks import check_covariance
from standda_jax.basics.precision import as_float64, is_constant
from standda_jax.scaling.scaler import Scaler
from standda_jax.tables.columns import Columns

DEPENDENT_BELOW = 1e-12  # an eigenvalue of the correlation matrix
INVOLVED_ABOVE = 1e-3  # a column's weight in such an eigenvector


def sample_covariance(rows: np.ndarray, columns: Columns) -> np.ndarray:
    """Return the sample covariance of `rows`, or raise an error that says why it is singular."""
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
    if (involved := dependent_columns(rows, ~constant)).any():
        raise ValueError(
            "These columns follow from one another in the target's training rows: "
            f"{columns.names(involved)}. Leave out those that are copies or sums of others."
        )
    return np.atleast_2d(np.cov(rows, rowvar=False))


def dependent_columns(rows: np.ndarray, varying: np.ndarray) -> np.ndarray:
    """Say which of the `varying` columns are linear functions of one another."""
    involved, part = np.zeros_like(varying), rows[:, varying]
    if varying.any():
        correlation = np.corrcoef(part / np.abs(part).max(axis=0), rowvar=False)
        sizes, directions = np.linalg.eigh(np.atleast_2d(correlation))
        flat = directions[:, sizes < DEPENDENT_BELOW]
        involved[varying] = (np.abs(flat) > INVOLVED_ABOVE).any(axis=1)
    return involved


def covariance_if_any(rows: np.ndarray, columns: Columns) -> np.ndarray | None:
    """Return the sample covariance, or None if the Gaussian tests would refuse these rows."""
    size = np.abs(rows).max(axis=0).clip(min=np.finfo(float).tiny)
    try:
        cov = sample_covariance(rows / size, columns)
    except ValueError:
        return None
    with np.errstate(over="ignore"):
        return cov * size * size[:, None]


def given_covariance(cov: Any, columns: Columns, scaler: Scaler) -> np.ndarray:
    """Convert the user's covariance to scaled rows. A DataFrame is matched by name."""
    if (unit := scaler.unit) is None:
        raise ValueError("cov is in the data's units, which scaling='normal-scores' does not keep.")
    if isinstance(cov, pd.DataFrame) and columns.named:
        matched = pd.DataFrame(columns.rows(cov, "cov").T, columns=cov.index)
        cov = columns.rows(matched, "cov's index").T
    matrix = np.asarray(as_float64(cov, "cov"))
    check_covariance("cov", matrix, len(columns.labels), "columns")
    return matrix / unit / unit[:, None]
