"""`infer`: exact selective p-values for the target rows that a model flags."""

import math

import jax
import numpy as np
from numpy.typing import ArrayLike

from standda_jax.inference.checks import check_choice, check_data, check_share
from standda_jax.inference.pipeline import Alternative, Plan, run_pipeline
from standda_jax.inference.result import Result, Status
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.model import Model
from standda_jax.precision import as_float64, is_traced, require_float64, x64_is_on

# Flagged rows searched side by side. An idle lane costs as much as a busy one.
LANES = 4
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
) -> Result:
    """Flag the highest-scoring rows, and give each flagged target row a selective p-value.

    The p-value is P(z >= z_obs | the same target rows are flagged, with the same signs), where
    z is the row's L1 distance from the mean of the unflagged target rows (arXiv 2508.07049).
    It is exact if the target is Gaussian with covariance `row_cov` (x) `cov`, and neither the
    model nor `cov` was learnt from these target rows.

    A pure function that computes in float64. Under `jax.jit` and `jax.vmap`, 64-bit types must
    be on, `alternative` and `backend` are static, and bad values give a `status`, not an error.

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
    check_options(contamination, alternative, backend, rtol)
    require_float64((model, source, target, cov, row_cov, contamination, rtol))
    tables = as_float64(source, "source"), as_float64(target, "target")
    covariances = (
        as_float64(cov, "cov"),
        None if row_cov is None else as_float64(row_cov, "row_cov"),
    )
    check_data(model, *tables, *covariances)

    sizes = len(tables[0]), len(tables[1])
    n_target = sizes[1]
    max_movers = 1
    if row_cov is not None:
        quota = n_target if is_traced(contamination) else float(contamination) * sum(sizes)
        max_movers = max(1, min(n_target, math.ceil(quota)))
    elif not is_traced(tables):
        tables = _pad(tables[0], tables[1][0]), _pad(tables[1], tables[1][0])
    shares = as_float64(contamination, "contamination"), as_float64(rtol, "rtol")
    plan = Plan(alternative, backend, LANES, max_movers)
    with jax.enable_x64(True):
        result = run_pipeline(model, *tables, *covariances, np.array(sizes), *shares, plan)

    if is_traced(result):
        return jax.tree.map(lambda values: values[:n_target], result)
    result = jax.tree.map(lambda values: np.array(values)[:n_target], result)
    if (result.status == Status.NOT_FINITE).all():
        raise ValueError("The model's scores overflow on these rows. Rescale the data.")
    return jax.device_put(result) if x64_is_on() else result


def check_options(contamination: float, alternative: str, backend: str, rtol: float) -> None:
    """Raise on an option of `infer` that is known to be out of range."""
    check_choice("alternative", alternative, Alternative)
    check_choice("backend", backend, Backend)
    check_share("contamination", contamination)
    check_share("rtol", rtol)


def _pad(rows: ArrayLike, filler: ArrayLike) -> np.ndarray:
    """`rows`, filled up to a power of two, so that tables of similar size share a compilation."""
    rows = np.asarray(rows)
    room = max(MIN_ROOM, 1 << (len(rows) - 1).bit_length())
    return np.vstack([rows, np.tile(np.asarray(filler), (room - len(rows), 1))])
