"""What both Gaussian tests share: the covariance, and a row's contrast with the unflagged rows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from standda_jax.basics.checks import check_covariance, is_covariance
from standda_jax.basics.precision import is_constant
from standda_jax.inference.hypotheses.base import LineTest, Names
from standda_jax.inference.problem import Problem
from standda_jax.inference.result import Status
from standda_jax.inference.selection import Selection

# A difference this small, relative to the numbers that it comes from, is rounding.
ZERO_RTOL = 1e-14
DEPENDENT_BELOW = 1e-12  # an eigenvalue of the correlation matrix
INVOLVED_ABOVE = 1e-3  # a column's weight in such an eigenvector


class GaussianTest(LineTest):
    """A test of Gaussian target rows with covariance `row_cov` (x) `cov`."""

    assumes_gaussian = True

    def check(self, problem: Problem) -> None:
        rows, columns = problem.target.shape
        check_covariance("cov", problem.cov, columns, "columns")
        if problem.row_cov is not None:
            check_covariance("row_cov", problem.row_cov, rows, "rows")

    def faults(self, problem: Problem) -> list[tuple[Any, Status]]:
        given = [matrix for matrix in (problem.cov, problem.row_cov) if matrix is not None]
        return [(~is_covariance(matrix), Status.INVALID_COVARIANCE) for matrix in given]

    def learn(self, rows: np.ndarray, names: Names) -> dict[str, Any]:
        return {"cov": sample_covariance(rows, names)}

    def promise(self, doubts: list[str]) -> str:
        if not doubts:
            return (
                "These p-values assume Gaussian target rows. A check found no sign against that. "
                "They are exact for such rows, given their covariance."
            )
        return (
            "Do not read these p-values as error rates: they assume Gaussian target rows with a "
            f"known covariance, and may be far too small here. {' '.join(doubts)} The 'student' "
            "test kept its level on real tables where this one did not."
        )


def sample_covariance(rows: np.ndarray, names: Names) -> np.ndarray:
    """The sample covariance of `rows`, or an error that names why it is singular."""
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
            f"{names(constant)}. They have no variance to test against: leave them out."
        )
    if (involved := dependent_columns(rows, ~constant)).any():
        raise ValueError(
            "These columns follow from one another in the target's training rows: "
            f"{names(involved)}. Leave out those that are copies or sums of others."
        )
    return np.atleast_2d(np.cov(rows, rowvar=False))


def dependent_columns(rows: np.ndarray, varying: np.ndarray) -> np.ndarray:
    """Which of the `varying` columns are linear functions of one another."""
    involved, part = np.zeros_like(varying), rows[:, varying]
    if varying.any():
        correlation = np.corrcoef(part / np.abs(part).max(axis=0), rowvar=False)
        sizes, directions = np.linalg.eigh(np.atleast_2d(correlation))
        flat = directions[:, sizes < DEPENDENT_BELOW]
        involved[varying] = (np.abs(flat) > INVOLVED_ABOVE).any(axis=1)
    return involved


class Contrast(NamedTuple):
    """With weights c on the target's rows X, whose covariance is U."""

    delta: Float[Array, " d"]  # c'X; exactly zero where it is rounding
    sd: Scalar  # sqrt(c'Uc)
    pace: Float[Array, " n_t"]  # Uc / sd


def contrast_of(problem: Problem, selection: Selection, row: Int[Array, ""]) -> Contrast:
    """`row` against the mean of the unflagged rows."""
    target, row_cov, unflagged = problem.target, problem.row_cov, selection.unflagged
    shares = unflagged / jnp.maximum(unflagged.sum(), 1.0)
    weights = (-shares).at[row].set(1.0)
    # Subtracting first makes a constant column's difference exactly zero.
    delta = shares @ (target[row] - target)
    differs = jnp.abs(delta) > ZERO_RTOL * (jnp.abs(weights) @ jnp.abs(target))
    pull = weights if row_cov is None else row_cov @ weights
    sd = jnp.sqrt(weights @ pull)
    return Contrast(jnp.where(differs, delta, 0.0), sd, pull / sd)
