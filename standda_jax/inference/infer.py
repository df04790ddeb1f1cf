"""`infer`: exact selective p-values for the target rows that a model flags."""

import warnings

import jax
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from standda_jax.basics.precision import in_trace, require_float64, x64_is_on
from standda_jax.inference.algorithm import run_eagerly, run_traced
from standda_jax.inference.checks import checked
from standda_jax.inference.hypotheses import TestName, look_up
from standda_jax.inference.hypotheses.student_null import StudentNull
from standda_jax.inference.problem import Alternative, Method, Missing, Options, Problem
from standda_jax.inference.result import Result
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.model import Model

USUAL_LEVEL = 0.05


def infer(
    model: Model,
    source: ArrayLike | None,
    target: ArrayLike,
    cov: ArrayLike | None = None,
    *,
    row_cov: ArrayLike | None = None,
    contamination: float = 0.05,
    test: TestName = "l1",
    cov_dof: float | None = None,
    calibration: ArrayLike | None = None,
    null: StudentNull | None = None,
    threshold: float | None = None,
    method: Method = "stand-da",
    alternative: Alternative = "greater",
    backend: Backend = "auto",
    rtol: float = 1e-8,
    mesh: Mesh | None = None,
    missing: Missing = "error",
) -> Result:
    """Flag the highest-scoring rows, and give each flagged target row a selective p-value.

    By default it is P(z >= z_obs | the same target rows are flagged, with the same signs), where
    z is the row's L1 distance from the mean of the unflagged target rows (arXiv 2508.07049).
    It is exact if the target is Gaussian with covariance `row_cov` (x) `cov`, and neither the
    model nor `cov` was learnt from these target rows.

    A pure function that computes in float64. Under `jax.jit` and `jax.vmap`, 64-bit types must
    be on, the options that are strings and `mesh` are static, and bad values give a `status`.

    Args:
        model: The extractor and the autoencoder.
        source: Source rows, n_s x d, or None.
        target: Target rows, n_t x d.
        cov: The covariance between the target's columns, d x d. For "l1" and "chi".
        row_cov: The covariance between the target's rows, n_t x n_t. Default: the identity.
        contamination: The share of all n_s + n_t rows to flag, rounded down.
        test: "l1" is the paper's. "chi" takes the Mahalanobis distance and keeps its direction,
            and so also finds a row with one column off. "conformal" ranks the row's score among
            the `calibration` rows above the cut, and assumes no distribution. "student" moves the
            row along its ray from the center of `null`, and suits real tables best. "cell" asks
            whether the row's worst cell is wrong, given its others. It takes the arguments of
            "student", always walks inward, and names the cell in the result's `column`.
        cov_dof: For "chi", the degrees of freedom of `cov` if it is a sample covariance: one
            less than its rows, which must serve nothing else. The test is then exact for it.
        calibration: For "conformal", normal target rows that the model has not seen.
        null: For "student", the distribution of normal target rows, from other rows than these.
        threshold: For "student": flag the target rows that score above it, each on its own.
            `source` and `contamination` then play no part.
        method: "stand-da" searches the whole line. "inward", for "student", walks from the row
            towards the center only as far as the row stays flagged. That is far quicker, mostly
            gives the same p-value, and is always valid. The others are the paper's baselines.
            "oc" conditions on the one linear piece that holds the data: valid, but weak. "naive"
            ignores the selection, and is not valid. "bonferroni" multiplies that by
            2^(n_s + n_t). The last two ignore `alternative`.
        alternative: "greater" is the paper's formula. "two-sided" is 2 * min(p, 1 - p), as in
            the authors' code.
        backend: What runs siReLU. "auto" is the Pallas Triton kernel on NVIDIA GPUs of compute
            capability 8.0 or more, and "xla" elsewhere. "pallas" is always the kernel,
            interpreted where there is no NVIDIA GPU.
        rtol: The relative error allowed in a p-value for cutting the search short.
        mesh: Devices to share the flagged rows between. With `jax.distributed`, every process
            makes the same call and gets the whole result.
        missing: "test", for "student", takes NaN for a missing cell, and tests each row on the
            cells that it has. That is exact if cells are missing whatever their values.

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
    problem = Problem(
        model,
        source,
        target,
        contamination,
        rtol,
        cov,
        row_cov,
        cov_dof,
        calibration,
        null,
        threshold,
    )
    options = Options(test, method, alternative, backend, mesh, missing)
    if in_trace(problem):
        require_float64()
        return run_traced(*checked(problem, options))

    problem, options = checked(problem, options)
    result = run_eagerly(problem, options, lambda share: None)
    for text in look_up(options.test).warnings(problem, result, options, USUAL_LEVEL):
        warnings.warn(text, UserWarning, stacklevel=2)
    return jax.device_put(result) if x64_is_on() else result
