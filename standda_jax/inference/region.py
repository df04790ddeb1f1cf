"""`truncation_region`: the set that one row's p-value conditions on, as intervals."""

import math
import operator
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from standda_jax.basics.checks import check_choice
from standda_jax.basics.precision import in_trace
from standda_jax.inference.algorithm import flag
from standda_jax.inference.checks import checked
from standda_jax.inference.hypotheses import TestName, line_test, look_up
from standda_jax.inference.hypotheses.base import LineTest
from standda_jax.inference.hypotheses.student_null import StudentNull
from standda_jax.inference.methods import Batch, Lanes, draw_lines
from standda_jax.inference.problem import Missing, Options, Problem
from standda_jax.inference.result import Status
from standda_jax.inference.schedule import search_rows
from standda_jax.inference.selection import Selection
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.model import Model

RegionMethod = Literal["stand-da", "oc", "inward"]

USUAL_ENDPOINTS = 16  # A region with more is searched again.

_draw_lines = jax.jit(draw_lines, static_argnames="options")


class Region(NamedTuple):
    """The values z of one row's statistic that its p-value conditions on. Read it by field name."""

    intervals: np.ndarray
    """The region within `searched`: one line per interval, in rising order."""
    searched: tuple[float, float]
    """From the lowest z that the test allows, to `reach` above the statistic or its highest z."""
    statistic: float
    """The observed z."""
    sd: float
    """The unit of `reach`: for "l1" the null's standard deviation of z, and otherwise 1."""
    log_p_value: float
    """The log of the region's share at or above the statistic, within `searched`."""
    slope: np.ndarray
    """At z, the target is `target + (z - statistic) * slope`."""
    row: int
    """The tested target row."""
    flagged: np.ndarray
    """Which target rows are flagged."""
    k: int
    """How many rows of both tables are."""
    test: TestName
    """As given."""
    cov_dof: float | None
    """As given."""
    dof: float | None = None
    """For "student" and "cell", the degrees of freedom of the statistic."""
    threshold: float | None = None
    """As given."""
    steps: int | None = None
    """How many steps the search took."""
    cells: int | None = None
    """With `missing="test"`, how many cells the tested row has. For "cell", 1."""
    null: StudentNull | None = None
    """As given."""
    column: int | None = None
    """For "cell", the position of the tested cell."""


def truncation_region(
    model: Model,
    source: ArrayLike | None,
    target: ArrayLike,
    cov: ArrayLike | None = None,
    row: int | None = None,
    *,
    row_cov: ArrayLike | None = None,
    contamination: float = 0.05,
    test: TestName = "l1",
    cov_dof: float | None = None,
    null: StudentNull | None = None,
    threshold: float | None = None,
    method: RegionMethod = "stand-da",
    reach: float = 10.0,
    backend: Backend = "auto",
    missing: Missing = "error",
) -> Region:
    """The region of the flagged target row at position `row`. Eager only, since its size varies.

    The search ends `reach` standard deviations above the observed statistic. For "student" it goes
    on until the tail beyond cannot change the p-value. With `method="inward"`, the region is the
    one interval from the walk's end upwards. The other arguments are those of `infer`.

    >>> import numpy as np, standda_jax as sd
    >>> norm = sd.Model([], [sd.Dense([[0.0]])])
    >>> region = sd.truncation_region(norm, [[3.0]], [[5.0], [-5.0]], [[2.0]], 0, contamination=0.7)
    Traceback (most recent call last):
    ValueError: Target row 0 has no region: its status is NO_REFERENCE_ROWS.
    >>> region = sd.truncation_region(norm, [[3.0]], [[4.0], [0.0]], [[2.0]], 0, contamination=0.4)
    >>> print(region.statistic, region.intervals.round(6))
    4.0 [[ 2. 24.]]
    """
    check_choice("method", method, RegionMethod)
    check_choice("test", test, TestName)
    if not isinstance(look_up(test), LineTest):
        raise ValueError(f"test must be one that has a region, not {test!r}.")
    if row is None:
        raise TypeError("truncation_region needs row, the position of a flagged target row.")
    if not 0 < reach < math.inf:
        raise ValueError(f"reach must be a positive, finite number, not {reach!r}.")
    problem = Problem(
        model, source, target, contamination, 0.0, cov, row_cov, cov_dof, None, null, threshold
    )
    options = Options(test, method, backend=backend, missing=missing)
    problem, selection, options = select_for_row(problem, options, row)
    row, rows = operator.index(row), np.array([row])
    found = search_rows(problem, selection, rows, options, [float(reach)])[row]
    require_ok(row, found.status)
    shared, own = line_test(test).batch(problem, selection, rows, np)
    with jax.enable_x64(True):
        batch = Batch._make([None, shared, problem.rtol, reach, None])
        lines = jax.device_get(_draw_lines(batch, Lanes._make([own, rows >= 0]), options))
    line, size = jax.tree.map(operator.itemgetter(0), lines), len(problem.target)

    def in_units(z: Any) -> Any:
        return line.statistic - line.z_obs * line.sd + np.minimum(z, line.z_max) * line.sd

    moves = line.coefficients[:size] if null is None else np.arange(size) == row
    return Region(
        intervals=in_units(found.endpoints[: found.crossings].reshape(-1, 2)),
        searched=(float(in_units(line.z_min)), float(in_units(line.z_max))),
        statistic=float(line.statistic),
        sd=float(line.sd),
        log_p_value=float(found.log_p),
        slope=np.outer(moves, line.direction) / line.sd,
        row=row,
        flagged=np.asarray(selection.flagged),
        k=int(selection.k),
        test=test,
        cov_dof=cov_dof,
        dof=None if null is None else float(own.dof[0]),
        threshold=threshold,
        steps=int(found.steps),
        cells=int(own.cells[0]) if problem.cells is not None or test == "cell" else None,
        null=problem.null,
        column=int(own.column[0]) if test == "cell" else None,
    )


def select_for_row(
    problem: Problem, options: Options, row: int
) -> tuple[Problem, Selection, Options]:
    """Check the arguments and flag. Raises unless the target row at `row` is to be tested."""
    if in_trace((problem, row)):
        raise RuntimeError(
            "Regions and confidence intervals do not work inside jax.jit or jax.vmap."
        )
    problem, options = checked(problem, options)
    size = len(problem.target)
    if not 0 <= operator.index(row) < size:
        raise ValueError(f"row must be a position in the target, from 0 to {size - 1}, not {row}.")
    problem, selection = flag(problem, options, np)
    require_ok(row, selection.status[row])
    return problem, selection, options._replace(max_endpoints=USUAL_ENDPOINTS)


def require_ok(row: int, status: Any) -> None:
    """Raise, with the status as the cause, unless it is OK."""
    if status != Status.OK:
        raise ValueError(f"Target row {row} has no region: its status is {Status(status).name}.")
