"""The Student test: how far a flagged row is from the centre, for rows with heavy tails."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.tree_util import Partial
from jaxtyping import Array, Int, Scalar

from standda_jax.basics.checks import check_covariance, check_finite, is_covariance, is_number_that
from standda_jax.inference.hypotheses.base import LineTest, Names
from standda_jax.inference.hypotheses.tails import student_tails
from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.result import Status
from standda_jax.inference.search.bounds import CELLS
from standda_jax.inference.search.line import Line
from standda_jax.inference.selection import Selection, narrowed
from standda_jax.network.errors import ERRORS

# Past the observed radius, in units of it.
HORIZONS = np.geomspace(1e-3, 1e16, 128)
REGION_RTOL = 1e-10  # of the p-value, for what lies past a region's end
# The cells' edges, in units of the radius at which the score is likely to cross the cut. Cells
# should hold equally many knots, which spread over decades; and be narrow there, for the walk.
EDGES = np.r_[
    0.0,
    np.geomspace(0.004, 0.8, CELLS // 2 - 2, endpoint=False),
    np.geomspace(0.8, 1.25, CELLS // 4, endpoint=False),
    np.geomspace(1.25, 30.0, CELLS // 4 + 1),
    np.inf,
]


def _is_dof(value: Any) -> Any:
    return (value > 0) & (value < np.inf)


class Student(LineTest):
    """Exact for a given `StudentNull`. With a fitted one, its level is a measurement."""

    name = "student"
    arguments = ("null", "threshold")
    learns = ("null",)
    scales_robustly = True
    moves_other_rows = False

    def check_options(self, options: Options) -> None:
        if options.method != "stand-da" or options.alternative != "greater":
            raise ValueError(
                "test='student' has no baseline method and no two-sided form. Use test='l1'."
            )

    def check(self, problem: Problem) -> None:
        null, columns = problem.null, problem.target.shape[1]
        if null.center.shape != (columns,):
            raise ValueError(
                f"null.center needs one number for each of the target's {columns} columns, but "
                f"has shape {null.center.shape}."
            )
        check_finite("null.center", null.center)
        check_covariance("null.scatter", null.scatter, columns, "columns")
        if not is_number_that(_is_dof, null.dof):
            raise ValueError(f"null.dof must be a finite number above 0, not {null.dof}.")
        threshold = problem.threshold
        if threshold is not None and not is_number_that(lambda x: ~np.isnan(x), threshold):
            raise ValueError(f"threshold must be a number, not {threshold}.")

    def faults(self, problem: Problem) -> list[tuple[Any, Status]]:
        center, scatter, dof = problem.null
        return [
            (~jnp.isfinite(center).all(), Status.NOT_FINITE),
            (~_is_dof(jnp.asarray(dof)), Status.INVALID_OPTION),
            (~is_covariance(scatter), Status.INVALID_COVARIANCE),
        ]

    def learn(self, rows: np.ndarray, names: Names) -> dict[str, Any]:
        return {}

    def promise(self, doubts: list[str]) -> str:
        return (
            "These p-values allow for heavy tails. They are exact for the distribution that was "
            "fitted to the training rows. Real rows only resemble it, so the error rate is "
            "measured, not proved: at the 0.05 level, on twelve real tables, 4% of flagged "
            "normal rows came out significant, and 14% on the worst."
        )

    def anchor(self, problem: Problem, selection: Selection) -> tuple[Problem, Selection]:
        # From the centre, not from the row: near the cut, a wild value would leave no digits.
        problem = problem._replace(target=problem.null.center[None])
        return narrowed(problem, selection.against_cut(), jnp.array([-1]))

    def line(self, problem: Problem, selection: Selection, row: Int[Array, ""]) -> Line:
        """The row's ray from the centre, on which t is z: z^2 = (x - center)'W^-1 (x - center)."""
        center, scatter, dof = problem.null
        offset, zero = problem.target[row] - center, jnp.zeros(())
        whitened = solve_triangular(jnp.linalg.cholesky(scatter), offset, lower=True)
        size = jnp.abs(whitened).max()
        z = jnp.where(size > 0, size * jnp.linalg.norm(whitened / size), 0.0)
        tails = Partial(partial(student_tails, len(center)), dof)
        # A little past where the search stops if the region has no upper end.
        radii = z + np.append(0.0, HORIZONS) * jnp.maximum(z, 1.0)
        log_tail = tails(radii).above
        negligible = log_tail < jnp.log(jnp.maximum(problem.rtol, REGION_RTOL)) + log_tail[0] - 1
        horizon = radii.min(where=negligible, initial=radii[-1])
        # Far from the centre, a residual grows about as the distance does.
        share = jnp.nan_to_num(selection.cut / selection.score[row]).clip(0.0, 1.0)
        crossing = z * share ** (1 / ERRORS[problem.model.error].degree)
        return Line(
            row=jnp.array(0),
            movers=jnp.array([0]),
            pace=jnp.ones(1),
            direction=offset / z,
            lower=zero,
            upper=jnp.array(jnp.inf),
            observed=z,
            edges=jnp.minimum(EDGES * jnp.maximum(crossing, 1.0), horizon),
            tails=tails,
            statistic=z,
            sd=jnp.ones(()),
            log_naive_p=log_tail[0],
            defined=z > 0,
        )

    def region_end(self, line: Line, reach: Scalar) -> Scalar:
        return jnp.maximum(line.observed + reach, line.edges[-1])

    def log_density(self, region: Any, z: np.ndarray) -> np.ndarray:
        columns, dof = region.slope.shape[1], region.dof
        return (columns - 1) * np.log(z) - (columns + dof) * np.log(np.hypot(1, z / np.sqrt(dof)))


TEST = Student()
