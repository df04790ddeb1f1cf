"""From a caller's arguments to the problem and the plan that the compiled code takes."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from standda_jax.inference.checks import check_choice, check_data, check_dof, check_share
from standda_jax.inference.flagging import Problem
from standda_jax.inference.plan import Alternative, Method, Plan, Test
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.model import Model
from standda_jax.precision import as_float64, is_traced

# Flagged rows searched side by side, and rows in each pass of the survey. On a CPU an idle lane
# costs as much as a busy one. On a GPU, 1,024 slots give a layer of 100 units 128 tiles, about
# one for each multiprocessor of an A100 or H100.
CPU_LANES_AND_SLOTS = 4, 16
GPU_LANES_AND_SLOTS = 32, 1024
MIN_ROOM = 64
# The argument that each test needs, then those that it may take.
USES = {
    "l1": ("cov", "row_cov"),
    "chi": ("cov", "row_cov", "cov_dof"),
    "conformal": ("calibration",),
}


class Inputs(NamedTuple):
    """The model and the data, as the caller gave them. See `infer`."""

    model: Model
    source: Any
    target: Any
    cov: Any
    row_cov: Any = None
    cov_dof: Any = None
    calibration: Any = None

    def check_suit(self, test: Test) -> None:
        """Raise on an argument that `test` lacks, or would silently ignore."""
        needed, *optional = USES[test]
        for name in ("cov", "row_cov", "cov_dof", "calibration"):
            if getattr(self, name) is not None and name not in (needed, *optional):
                users = " or ".join(repr(other) for other in USES if name in USES[other])
                raise ValueError(f"test={test!r} takes no {name}. That is for test={users}.")
        if getattr(self, needed) is None:
            raise ValueError(f"test={test!r} needs {needed}.")


class Options(NamedTuple):
    """See `infer`."""

    contamination: float
    test: Test
    method: Method
    alternative: Alternative
    backend: Backend
    rtol: float
    mesh: Mesh | None = None

    def check(self) -> None:
        """Raise on an option that is known to be out of range."""
        check_choice("test", self.test, Test)
        check_choice("method", self.method, Method)
        check_choice("alternative", self.alternative, Alternative)
        check_choice("backend", self.backend, Backend)
        check_share("contamination", self.contamination)
        check_share("rtol", self.rtol)
        if not isinstance(self.mesh, Mesh | None):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, not a {type(self.mesh).__name__}.")
        if self.test == "conformal" and (self.method == "oc" or self.alternative == "two-sided"):
            raise ValueError("test='conformal' has no method='oc' and no two-sided form.")


def pose(inputs: Inputs, options: Options) -> tuple[Problem, Plan]:
    """Check and convert the arguments."""
    options.check()
    inputs.check_suit(options.test)
    source, target = as_float64(inputs.source, "source"), as_float64(inputs.target, "target")
    cov, row_cov, cov_dof, calibration = (
        None if value is None else as_float64(value, name)
        for name, value in zip(Inputs._fields[3:], inputs[3:], strict=True)
    )
    tables = {"source": source, "target": target}
    if calibration is not None:
        tables["calibration"] = calibration
    check_data(inputs.model, tables, cov, row_cov)
    if cov_dof is not None:
        check_dof(inputs.cov_dof, target.shape[1])

    sizes: Any = np.array([len(source), len(target)])
    shares = as_float64(options.contamination, "contamination"), as_float64(options.rtol, "rtol")
    max_movers = 1
    if row_cov is not None:
        share = 1.0 if is_traced(options.contamination) else float(options.contamination)
        max_movers = max(1, min(len(target), math.ceil(share * sizes.sum())))
    lanes, slots = CPU_LANES_AND_SLOTS if jax.default_backend() == "cpu" else GPU_LANES_AND_SLOTS
    choices = options.test, options.method, options.alternative, options.backend
    return (
        Problem(inputs.model, source, target, sizes, cov, row_cov, cov_dof, calibration, *shares),
        Plan(*choices, lanes, slots, max_movers, options.mesh),
    )


def padded_length(length: int, least: int) -> int:
    """A power of two, so that inputs of similar size share a compilation."""
    return max(least, 1 << (length - 1).bit_length())


def padded(problem: Problem) -> Problem:
    """Both tables filled up with copies of a target row, whose score is as finite as any."""

    def pad(rows: Any) -> Any:
        padding = padded_length(len(rows), MIN_ROOM) - len(rows)
        return np.vstack([np.asarray(rows), np.tile(np.asarray(problem.target)[0], (padding, 1))])

    if problem.row_cov is not None:
        return problem
    return problem._replace(source=pad(problem.source), target=pad(problem.target))
