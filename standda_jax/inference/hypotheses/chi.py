"""The chi test: the Mahalanobis distance of a flagged row from the unflagged rows' mean."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.tree_util import Partial
from jaxtyping import Array, Int

from standda_jax.basics.checks import is_number_that
from standda_jax.inference.hypotheses.base import Names
from standda_jax.inference.hypotheses.gaussian import GaussianTest, contrast_of
from standda_jax.inference.hypotheses.tails import beta_tails, chi_tails
from standda_jax.inference.problem import Problem
from standda_jax.inference.result import Status
from standda_jax.inference.search.bounds import even_cells
from standda_jax.inference.search.line import Line
from standda_jax.inference.selection import Selection


def _is_dof(value: Any, columns: int) -> Any:
    """Whether a sample covariance with `value` degrees of freedom can have full rank."""
    return (value >= columns) & (value < np.inf)


class Chi(GaussianTest):
    """Exact for a known covariance, and for one from rows that serve nothing else."""

    name = "chi"
    arguments = ("cov", "row_cov", "cov_dof")
    learns = ("cov", "cov_dof")
    reaches = (12.0, 96.0)  # The search starts far back, at a distance of zero.

    def check(self, problem: Problem) -> None:
        super().check(problem)
        dof, columns = problem.cov_dof, problem.target.shape[1]
        if dof is not None and not is_number_that(partial(_is_dof, columns=columns), dof):
            raise ValueError(
                f"cov_dof must be a finite number of at least {columns}, not {dof}: the sample "
                f"covariance of {columns} columns needs {columns + 1} rows."
            )

    def faults(self, problem: Problem) -> list[tuple[Any, Status]]:
        if problem.cov_dof is None:
            return super().faults(problem)
        in_range = _is_dof(jnp.asarray(problem.cov_dof), problem.target.shape[1])
        return [(~in_range, Status.INVALID_OPTION), *super().faults(problem)]

    def sets_rows_aside(self, cov_is_given: bool) -> bool:
        return not cov_is_given

    def check_rows_aside(self, aside: np.ndarray, rows: int, share: float) -> None:
        count, columns = aside.shape
        if count > columns:
            return
        needed = f"at least {math.ceil((columns + 1) / share)}" if share else "a holdout, and more"
        raise ValueError(
            f"The chi test sets target rows aside for the covariance, and {columns} columns need "
            f"{columns + 1} of them. A holdout of {share:g} leaves {count} of {rows}: training "
            f"needs {needed} distinct target rows. Use more rows or fewer columns, or give the "
            "covariance."
        )

    def learn(self, rows: np.ndarray, names: Names) -> dict[str, Any]:
        return super().learn(rows, names) | {"cov_dof": len(rows) - 1}

    def line(self, problem: Problem, selection: Selection, row: Int[Array, ""]) -> Line:
        """The line that keeps the direction of the difference.

        z^2 = delta'V^-1 delta / (c'Uc), and X moves along (Uc) delta' / (c'Uc z). If V is a
        sample covariance, z^2 / (z_obs^2 + cov_dof) is a beta variable.
        """
        contrast, cov, cov_dof = contrast_of(problem, selection, row), problem.cov, problem.cov_dof
        whitened = solve_triangular(jnp.linalg.cholesky(cov), contrast.delta, lower=True)
        distance = jnp.linalg.norm(whitened)
        z, zero = distance / contrast.sd, jnp.zeros(())
        if cov_dof is None:
            tails, upper = Partial(partial(chi_tails, len(cov)), z), jnp.array(jnp.inf)
            log_naive_p = chi_tails(len(cov), zero, z).above
        else:
            tails = Partial(partial(beta_tails, len(cov)), z, cov_dof)
            upper = cov_dof / (jnp.sqrt(z**2 + cov_dof) + z)
            log_naive_p = tails(zero).above
        return Line(
            row=row,
            movers=row[None],
            pace=contrast.pace,
            direction=contrast.delta / distance,
            lower=-z,
            upper=upper,
            observed=zero,
            edges=even_cells(tails, -z, upper, problem.rtol),
            tails=tails,
            statistic=z,
            sd=jnp.ones(()),
            log_naive_p=jnp.minimum(log_naive_p, 0.0),
            defined=contrast.delta.any(),
        )

    def log_density(self, region: Any, z: np.ndarray) -> np.ndarray:
        columns = region.slope.shape[1]
        if region.cov_dof is None:
            return (columns - 1) * np.log(z) - z**2 / 2
        share = z**2 / (region.statistic**2 + region.cov_dof)
        return (columns - 1) * np.log(z) + (region.cov_dof - columns - 1) / 2 * np.log1p(-share)


TEST = Chi()
