"""`truncation_region`: the set that one row's p-value conditions on, as intervals."""

import math
import operator
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar
from numpy.typing import ArrayLike

from standda_jax.basics.checks import check_choice
from standda_jax.basics.precision import in_trace
from standda_jax.inference.checks import checked
from standda_jax.inference.hypotheses import TestName, line_test, look_up
from standda_jax.inference.hypotheses.base import LineTest
from standda_jax.inference.hypotheses.student_null import StudentNull
from standda_jax.inference.methods import bounds_for, log_p_on_interval
from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.result import Status
from standda_jax.inference.rounds import make_line
from standda_jax.inference.schedule import padded
from standda_jax.inference.search.line import Line, log_share
from standda_jax.inference.search.piece import observed_piece
from standda_jax.inference.search.shortlist import padded_length
from standda_jax.inference.search.walk import Walk, prepare_search
from standda_jax.inference.selection import Selection, select
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.model import Model

RegionMethod = Literal["stand-da", "oc"]
FIRST_ROOM = 256  # for the intervals' ends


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
    """For "student", the null's degrees of freedom."""
    threshold: float | None = None
    """As given."""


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
) -> Region:
    """The region of the flagged target row at position `row`. Eager only, since its size varies.

    The search ends `reach` standard deviations above the observed statistic. For "student" it goes
    on until the tail beyond cannot change the p-value. The other arguments are those of `infer`.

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
    problem = Problem(
        model, source, target, contamination, 0.0, cov, row_cov, cov_dof, None, null, threshold
    )
    if in_trace((problem, row)):
        raise RuntimeError(
            "Regions and confidence intervals do not work inside jax.jit or jax.vmap."
        )
    if row is None:
        raise TypeError("truncation_region needs row, the position of a flagged target row.")
    if not 0 < reach < math.inf:
        raise ValueError(f"reach must be a positive, finite number, not {reach!r}.")
    problem, options = checked(problem, Options(test, method, backend=backend))
    size = len(problem.target)
    if not 0 <= (row := operator.index(row)) < size:
        raise ValueError(f"row must be a position in the target, from 0 to {size - 1}, not {row}.")

    with jax.enable_x64(True):
        selection = select(problem, [], np)
        _require_ok(row, selection.status[row])
        trace = partial(_trace, *padded(problem, selection), row, float(reach), options)
        line, ends, count, log_p, status = jax.device_get(trace(FIRST_ROOM))
        if count > len(ends):
            line, ends, count, log_p, status = jax.device_get(trace(padded_length(int(count), 2)))
    _require_ok(row, status if line.defined else Status.NO_DIFFERENCE)

    def as_z(t: Any) -> Any:
        return line.statistic - line.observed * line.sd + t * line.sd

    pace = line.pace[:size] if line_test(test).moves_other_rows else np.arange(size) == row

    return Region(
        intervals=as_z(ends[:count].reshape(-1, 2)),
        searched=(float(as_z(line.lower)), float(as_z(line.upper))),
        statistic=float(line.statistic),
        sd=float(line.sd),
        log_p_value=float(log_p),
        slope=np.outer(pace, line.direction) / line.sd,
        row=row,
        flagged=np.asarray(selection.flagged),
        k=int(selection.k),
        test=test,
        cov_dof=cov_dof,
        dof=None if null is None else float(null.dof),
        threshold=threshold,
    )


def _require_ok(row: int, status: Any) -> None:
    if status != Status.OK:
        raise ValueError(f"Target row {row} has no region: its status is {Status(status).name}.")


class _Record(NamedTuple):
    walk: Walk
    ends: Float[Array, " room"]  # the t at which the walk entered and left the region
    written: Int[Array, ""]  # odd while it is inside


@partial(jax.jit, static_argnames=("options", "room"))
def _trace(
    problem: Problem,
    selection: Selection,
    row: Int[Array, ""],
    reach: Scalar,
    options: Options,
    room: int,
) -> tuple[Line, Float[Array, " room"], Int[Array, ""], Scalar, Int[Array, ""]]:
    """The line, the ends of the region's intervals on it, their number, log p and a status."""
    line = make_line(problem, selection, options, row)
    test = line_test(options.test)
    line = line._replace(upper=test.region_end(line, reach))
    problem, selection = test.anchor(problem, selection)
    if options.method == "oc":
        lower, upper = observed_piece(problem, selection, line, options.backend)
        log_p = log_p_on_interval(line, lower, upper, options.alternative)
        return line, jnp.stack([lower, upper]), jnp.array(2), log_p, jnp.array(Status.OK)

    lines = jax.tree.map(lambda x: x[None], line)
    bounds = bounds_for(problem, selection, lines, jnp.array(1), options)
    search = prepare_search(
        problem, selection, line, jax.tree.map(lambda x: x[0], bounds), options.backend
    )

    def step(record: _Record) -> _Record:
        walk = search.step(record.walk)
        crosses = (walk.t > record.walk.t) & (walk.was_inside != (record.written % 2 == 1))
        ends = record.ends.at[record.written].set(record.walk.t, mode="drop")
        return _Record(walk, ends, record.written + crosses)

    start = _Record(search.start(line.defined), jnp.zeros(room), jnp.array(0))
    walk, ends, count = jax.lax.while_loop(lambda now: search.has_mass_left(now.walk), step, start)
    log_p = log_share(walk.log_above, walk.log_below)
    return line, ends.at[count].set(walk.t, mode="drop"), count + count % 2, log_p, walk.status
