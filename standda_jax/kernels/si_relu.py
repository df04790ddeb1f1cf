"""The one entry point to siReLU, and the choice of its implementation."""

from functools import partial
from typing import Literal

import jax
from jaxtyping import Scalar

from standda_jax.kernels.xla import Lines, si_relu_xla

Backend = Literal["auto", "xla", "pallas"]


def si_relu(
    lines: Lines, at: Scalar, *, backend: Backend, leak: float = 0.0
) -> tuple[Lines, Scalar, Scalar]:
    """Apply x -> x if x > 0 else leak * x to units that are linear in t, around t = `at`.

    Returns the masked lines and the interval lower <= at < upper on which the mask holds.
    `leak` is 0 for a ReLU and -1 for the absolute value. Algorithm 4 of arXiv 2508.07049.
    """
    if backend == "xla" or (backend == "auto" and jax.default_backend() != "gpu"):
        return si_relu_xla(lines, at, leak)

    from standda_jax.kernels.triton import si_relu_triton

    kernel = partial(si_relu_triton, leak=leak, interpret=False)
    elsewhere = (
        partial(si_relu_triton, leak=leak, interpret=True)
        if backend == "pallas"
        else partial(si_relu_xla, leak=leak)
    )
    # Settled at lowering: a machine with a GPU may still run this call on its CPU, and
    # "gpu" also names AMD's devices.
    return jax.lax.platform_dependent(lines, at, cuda=kernel, default=elsewhere)
