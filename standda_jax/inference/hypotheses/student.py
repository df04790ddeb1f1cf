"""The Student test: how far a flagged row is from the centre, for rows with heavy tails."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, Scalar

from standda_jax.basics.checks import check_covariance, check_finite, is_covariance, is_number_that
from standda_jax.inference.hypotheses.base import LineTest, Names
from standda_jax.inference.hypotheses.tails import student_tails
from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.result import Status
from standda_jax.inference.search.bounds import CELLS
from standda_jax.inference.search.line import Line
from standda_jax.inference.selection import Selection, narrowed

# Past the observed radius, in units of it.
HORIZONS = np.geomspace(1e-3, 1e16, 128)
REGION_RTOL = 1e-10  # of the p-value, for what lies past a region's end


def _is_dof(value: Any) -> Any:
    return (value > 0) & (value < np.inf)


def _horizon(line: Line, rtol: Scalar | float) -> Scalar:
    """A little past where the search stops if the region has no upper end."""
    radii = line.observed + HORIZONS * jnp.maximum(line.observed, 1.0)
    log_tail = line.tails(jnp.append(line.observed, radii)).above
    return radii.min(where=log_tail[1:] < jnp.log(rtol) + log_tail[0] - 1, initial=radii[-1])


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
            "normal rows came out significant, and 16% on the worst."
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
        return Line(
            row=jnp.array(0),
            movers=jnp.array([0]),
            pace=jnp.ones(1),
            direction=offset / z,
            lower=zero,
            upper=jnp.array(jnp.inf),
            observed=z,
            tails=tails,
            statistic=z,
            sd=jnp.ones(()),
            log_naive_p=tails(z).above,
            defined=z > 0,
        )

    def cell_edges(self, line: Line, rtol: Scalar) -> Float[Array, " cells+1"]:
        # A knot is a ratio of a unit's value to its slope, so knots thin out as tangents do.
        usual, end = math.sqrt(len(line.direction)), jnp.minimum(_horizon(line, rtol), line.upper)
        edges = usual * jnp.tan(jnp.arctan(end / usual) * np.linspace(0, 1, CELLS + 1))
        return edges.at[-1].set(end)

    def region_end(self, line: Line, reach: Scalar) -> Scalar:
        return jnp.maximum(line.observed + reach, _horizon(line, REGION_RTOL))

    def log_density(self, region: Any, z: np.ndarray) -> np.ndarray:
        columns, dof = region.slope.shape[1], region.dof
        return (columns - 1) * np.log(z) - (columns + dof) * np.log(np.hypot(1, z / np.sqrt(dof)))


TEST = Student()
