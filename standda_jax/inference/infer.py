"""`infer`: exact selective p-values for the target rows that a model flags."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from standda_jax.inference.checks import check_choice, check_data, check_share
from standda_jax.inference.flagging import Problem
from standda_jax.inference.pipeline import padded_length, run_eagerly, run_traced
from standda_jax.inference.result import Result, Status
from standda_jax.inference.rounds import Alternative, Plan
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.model import Model
from standda_jax.precision import as_float64, in_trace, is_traced, require_float64, x64_is_on

# Flagged rows searched side by side, and rows in each pass of the survey. On a CPU an idle lane
# costs as much as a busy one. On a GPU, 1,024 slots give a layer of 100 units 128 tiles, about
# one for each multiprocessor of an A100 or H100.
CPU_LANES_AND_SLOTS = 4, 16
GPU_LANES_AND_SLOTS = 32, 1024
MIN_ROOM = 64


def infer(
    model: Model,
    source: ArrayLike,
    target: ArrayLike,
    cov: ArrayLike,
    *,
    row_cov: ArrayLike | None = None,
    contamination: float = 0.05,
    alternative: Alternative = "greater",
    backend: Backend = "auto",
    rtol: float = 1e-8,
    mesh: Mesh | None = None,
) -> Result:
    """Flag the highest-scoring rows, and give each flagged target row a selective p-value.

    The p-value is P(z >= z_obs | the same target rows are flagged, with the same signs), where
    z is the row's L1 distance from the mean of the unflagged target rows (arXiv 2508.07049).
    It is exact if the target is Gaussian with covariance `row_cov` (x) `cov`, and neither the
    model nor `cov` was learnt from these target rows.

    A pure function that computes in float64. Under `jax.jit` and `jax.vmap`, 64-bit types must
    be on, `alternative`, `backend` and `mesh` are static, and bad values give a `status`.

    Args:
        model: The extractor and the autoencoder.
        source: Source rows, n_s x d.
        target: Target rows, n_t x d.
        cov: The covariance between the target's columns, d x d.
        row_cov: The covariance between the target's rows, n_t x n_t. Default: the identity.
        contamination: The share of all n_s + n_t rows to flag, rounded down.
        alternative: "greater" is the paper's formula. "two-sided" is 2 * min(p, 1 - p), as in
            the authors' code.
        backend: What runs siReLU. "auto" is the Pallas Triton kernel on NVIDIA GPUs and "xla"
            elsewhere. "pallas" is always the kernel, interpreted where there is no such GPU.
        rtol: The relative error allowed in a p-value for cutting the search short.
        mesh: Devices to share the flagged rows between. With `jax.distributed`, every process
            makes the same call and gets the whole result.

    Returns:
        A `Result` with one entry per target row. It holds JAX arrays if 64-bit types are on,
        and otherwise NumPy arrays, which JAX cannot round.

    >>> import numpy as np, standda_jax as sd
    >>> model = sd.Model([sd.Dense(np.eye(2))], [sd.Dense(np.zeros((2, 2)))])
    >>> rows = np.random.default_rng(0).normal(size=(40, 2))
    >>> rows[-1] = 6.0
    >>> result = sd.infer(model, rows[:30], rows[30:], np.eye(2))
    >>> print(result.flagged[-1], result.p_value[-1] < 1e-6)
    True True
    """
    options = Options(contamination, alternative, backend, rtol, mesh)
    return run_inference(model, source, target, cov, row_cov, options, advance=lambda share: None)


class Options(NamedTuple):
    """See `infer`."""

    contamination: float
    alternative: Alternative
    backend: Backend
    rtol: float
    mesh: Mesh | None = None

    def check(self) -> None:
        """Raise on an option that is known to be out of range."""
        check_choice("alternative", self.alternative, Alternative)
        check_choice("backend", self.backend, Backend)
        check_share("contamination", self.contamination)
        check_share("rtol", self.rtol)
        if not isinstance(self.mesh, Mesh | None):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, not a {type(self.mesh).__name__}.")


def run_inference(
    model: Model,
    source: Any,
    target: Any,
    cov: Any,
    row_cov: Any,
    options: Options,
    advance: Callable[[float], object],
) -> Result:
    """`infer`. An eager call tells `advance` of each share of the flagged rows that is done."""
    options.check()
    traced = in_trace((model, source, target, cov, row_cov, options.contamination, options.rtol))
    if traced:
        require_float64()
    source, target = as_float64(source, "source"), as_float64(target, "target")
    cov, row_cov = (
        as_float64(cov, "cov"),
        None if row_cov is None else as_float64(row_cov, "row_cov"),
    )
    check_data(model, source, target, cov, row_cov)

    sizes: Any = np.array([len(source), len(target)])
    shares = as_float64(options.contamination, "contamination"), as_float64(options.rtol, "rtol")
    problem = Problem(model, source, target, sizes, cov, row_cov, *shares)
    plan = _plan(problem, options)
    if traced:
        return run_traced(problem, plan)

    if row_cov is None:
        problem = problem._replace(source=_pad(source, target), target=_pad(target, target))
    with jax.enable_x64(True):
        padded = run_eagerly(problem, plan, advance)
    result = Result(*(np.array(values[: len(target)]) for values in padded))  # type: ignore[arg-type]
    if (result.status == Status.NOT_FINITE).all():
        raise ValueError("The model's scores overflow on these rows. Rescale the data.")
    return jax.device_put(result) if x64_is_on() else result


def _plan(problem: Problem, options: Options) -> Plan:
    n_source, n_target = len(problem.source), len(problem.target)
    max_movers = 1
    if problem.row_cov is not None:
        share = 1.0 if is_traced(options.contamination) else float(options.contamination)
        max_movers = max(1, min(n_target, math.ceil(share * (n_source + n_target))))
    lanes, slots = CPU_LANES_AND_SLOTS if jax.default_backend() == "cpu" else GPU_LANES_AND_SLOTS
    return Plan(options.alternative, options.backend, lanes, slots, max_movers, options.mesh)


def _pad(rows: Any, target: Any) -> Any:
    """`rows`, filled up with copies of a target row, whose score is as finite as any."""
    padding = padded_length(len(rows), MIN_ROOM) - len(rows)
    return np.vstack([np.asarray(rows), np.tile(np.asarray(target)[0], (padding, 1))])
