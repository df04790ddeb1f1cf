"""Keeping numbers in float64 without touching JAX's global setting."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from standda_jax.basics.threads import check_process

TEXT_OR_DATES = str | bytes | np.datetime64 | np.timedelta64
# A range this small, relative to the values, is rounding.
CONSTANT_RTOL = 1e-14
FLOAT32_RTOL = 2.0**-23  # how far a trip through float32 can move a value
# No measurement is this large, but programs write the largest float where they have no data.
LARGEST_VALUE = 1e300


def is_traced(value: Any) -> bool:
    """Say whether any leaf of `value` is a placeholder of `jit`, `vmap` or the like."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def x64_is_on() -> bool:
    """Say whether JAX keeps 64-bit types at this point of the program."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def _holds_tracers(values: Any) -> bool:
    """Look at the first entry only: a list that `jit` was given has tracers throughout."""
    while isinstance(values, list | tuple) and values:
        values = values[0]
    return isinstance(values, jax.core.Tracer)


def _is_tensor(values: Any) -> bool:
    """Without importing PyTorch: if nobody has, nothing is a tensor."""
    return isinstance(values, getattr(sys.modules.get("torch"), "Tensor", ()))


def without_torch(values: Any) -> Any:
    """Return a PyTorch tensor as NumPy's array, whatever its type, device and gradient."""
    if isinstance(values, list | tuple) and values and _is_tensor(values[0]):
        return list(map(without_torch, values))
    if not _is_tensor(values):
        return values
    values = values.detach().cpu()
    return (values.double() if values.is_floating_point() else values).numpy()


def as_float64(values: Any, name: str) -> Any:
    """Convert to a float64 array of NumPy's, unless JAX holds it in full precision already."""
    if _holds_tracers(values):
        # With x64 off there is no float64 to cast to; `require_float64` refuses that case.
        return jax.numpy.asarray(values).astype(float)
    if isinstance(values, jax.Array) and values.dtype == np.float64:
        return values
    try:
        if hasattr(values, "toarray"):
            raise TypeError("it is a sparse matrix. Pass its .toarray()")
        if hasattr(values, "collect"):
            raise TypeError(f"it is a lazy {type(values).__name__}. Pass its .collect()")
        values = without_torch(values)
        # NumPy would quietly drop imaginary parts, and read text and dates as numbers.
        if (array := np.asarray(values)).dtype.kind in "cSUTmMV" and array.dtype.name != "bfloat16":
            raise TypeError(f"its entries are of type {array.dtype}")
        if array.dtype == object and any(isinstance(x, TEXT_OR_DATES) for x in array.flat):
            raise TypeError("it holds text or dates")
        if np.ma.is_masked(values):
            raise TypeError("some of its entries are masked")
        # A copy, so that later changes to the caller's array do not reach a built layer.
        return np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error


def in_trace(arguments: Any) -> bool:
    """Say whether a call with these arguments is inside a caller's `jit`, `vmap` or the like."""
    check_process()  # Every public function asks this before it uses JAX.
    # Under jit even a constant is traced, which reveals a call that closes over all its data.
    return is_traced(arguments) or is_traced(jax.lax.iota(np.int32, 1))


def require_float64() -> None:
    """Refuse to go on inside a caller's trace that has rounded, or would round, to float32."""
    if not x64_is_on():
        raise RuntimeError(
            "Selective p-values need float64, but this call is inside jax.jit or jax.vmap with "
            "64-bit types off. Call jax.config.update('jax_enable_x64', True) first, or put the "
            "outermost call under `with jax.enable_x64(True):`."
        )


def is_constant(rows: np.ndarray) -> np.ndarray:
    """Say which columns hold one value, but for rounding or for copies of it in float32."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    size = np.maximum(np.abs(low), np.abs(high))
    has_two_values = ((rows == low) | (rows == high)).all(axis=0)
    return high - low <= size * np.where(has_two_values, FLOAT32_RTOL, CONSTANT_RTOL)


@contextmanager
def in_float64(arguments: Any) -> Iterator[Callable[[Any], Any]]:
    """Compute in float64, and give a function for the result that keeps JAX from rounding it."""
    if in_trace(arguments):
        require_float64()
    keeps_float64 = x64_is_on()
    with jax.enable_x64(True):
        yield (lambda result: result) if keeps_float64 else jax.device_get
