"""The entry points to siReLU, alone and fused with a dense layer, and the choice of a kernel."""

import re
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from standda_jax.basics.advice import setting
from standda_jax.basics.threads import platform
from standda_jax.kernels.xla import Lines, Masked, dense_si_relu_xla, dense_xla, si_relu_xla

Backend = Literal["auto", "xla", "pallas"]

# Below these sizes, most of a tile of the fused kernel would be padding.
MIN_FUSED_INPUTS = 8
MIN_FUSED_OUTPUTS = 16
# XLA compiles Triton kernels from Ampere on. The T4 of free notebook services has 7.5.
MIN_COMPUTE_CAPABILITY = 8.0


def si_relu(lines: Lines, at: Scalar, *, backend: Backend, leak: float = 0.0) -> Masked:
    """Apply x -> x if x > 0 else leak * x to units that are linear in z, around z = `at`.

    Returns the masked lines and the interval lower <= at < upper on which the mask holds.
    `leak` is 0 for a ReLU and -1 for the absolute value. Algorithm 4 of arXiv 2508.07049.
    """
    return _dispatch("si_relu_triton", si_relu_xla, backend, leak, lines, at)


def dense_si_relu(
    lines: Lines,
    weight: Float[Array, "inputs outputs"],
    bias: Float[Array, " outputs"],
    at: Scalar,
    *,
    backend: Backend,
    leak: float = 0.0,
) -> Masked:
    """Apply a dense layer and then `si_relu`: the paper's three kernels as one."""
    if weight.shape[0] < MIN_FUSED_INPUTS or weight.shape[1] < MIN_FUSED_OUTPUTS:
        return si_relu(dense_xla(lines, weight, bias), at, backend=backend, leak=leak)
    operands = lines, weight, bias, at
    return _dispatch("dense_si_relu_triton", dense_si_relu_xla, backend, leak, *operands)


def _dispatch(
    name: str, twin: Callable[..., Masked], backend: Backend, leak: float, *operands: Any
) -> Masked:
    kernels = None
    if backend == "pallas":
        kernels = _import_kernels()
    elif backend == "auto" and platform() == "gpu" and _runs_triton():
        shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in operands)
        kernels = _kernels_if_they_lower(name, leak, shapes)
    if kernels is None:
        return twin(*operands, leak=leak)

    kernel = partial(getattr(kernels, name), leak=leak)
    elsewhere = partial(kernel, interpret=True) if backend == "pallas" else partial(twin, leak=leak)
    # Settled at lowering: a machine with a GPU may still run this call on its CPU, and
    # "gpu" also names AMD's devices.
    return jax.lax.platform_dependent(
        *operands, cuda=partial(kernel, interpret=False), default=elsewhere
    )


def _runs_triton() -> bool:
    """Only NVIDIA's devices state a number. For others, lowering picks XLA anyway."""
    stated = (str(getattr(device, "compute_capability", "")) for device in jax.local_devices())
    return all(float(x) >= MIN_COMPUTE_CAPABILITY for x in stated if re.fullmatch(r"\d+\.\d", x))


def _import_kernels() -> ModuleType:
    try:
        return import_module("standda_jax.kernels.triton")
    except ImportError as error:
        raise ImportError(
            f"JAX {jax.__version__} has no Triton back end for Pallas ({error}). "
            f"Use {setting('backend', 'xla')}, which gives the same answers."
        ) from error


@cache
def _kernels_if_they_lower(name: str, leak: float, shapes: tuple[Any, ...]) -> ModuleType | None:
    """Try the kernel alone. In a caller's program, a failure to lower could not be caught."""
    try:
        kernels = _import_kernels()
        kernel = partial(getattr(kernels, name), leak=leak, interpret=False)
        jax.jit(kernel).trace(*shapes).lower(lowering_platforms=("cuda",))
    except Exception as error:  # Pallas's errors share no base class.
        _warn_of_fallback(str(error).strip().partition("\n")[0])
        return None
    return kernels


@cache  # so that it warns once, not for every layer
def _warn_of_fallback(cause: str) -> None:
    warnings.warn(f"Falling back to XLA. {cause}", UserWarning, stacklevel=1)
