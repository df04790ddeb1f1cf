"""siReLU as a Pallas Triton kernel. Imported lazily, since JAX may drop that back end."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import pallas as pl
from jax.experimental.pallas import triton as pl_triton
from jaxtyping import Scalar

from standda_jax.kernels.xla import Lines, resolve_units

# Triton's blocks are powers of two. Wider layers are split over several programs.
MIN_BLOCK = 32
MAX_BLOCK = 1024
WARP_SIZE = 32
MAX_WARPS = 4

Ref = Any


def _kernel(
    lines: Ref, at: Ref, masked: Ref, lower: Ref, upper: Ref, *, width: int, block: int, leak: float
) -> None:
    inside = pl.program_id(0) * block + jax.lax.broadcasted_iota(jnp.int32, (1, block), 1) < width
    # Slices, since the interpreter fails on a masked load with a whole-number index.
    values, slopes = pl.ds(0, 1), pl.ds(1, 1)
    # Units past the layer's edge get a zero slope, so they have no knot.
    value = pl_triton.load(lines.at[values], mask=inside, other=0.0)
    slope = pl_triton.load(lines.at[slopes], mask=inside, other=0.0)
    gain, behind, ahead = resolve_units(value, slope, at[0], leak)
    pl_triton.store(masked.at[values], value * gain, mask=inside)
    pl_triton.store(masked.at[slopes], slope * gain, mask=inside)
    lower[0] = behind.max()
    upper[0] = ahead.min()


def si_relu_triton(
    lines: Lines, at: Scalar, leak: float, *, interpret: bool
) -> tuple[Lines, Scalar, Scalar]:
    """The kernel; see `si_relu`. `vmap` adds a grid axis, so each lane gets its own programs."""
    width = lines.shape[1]
    block = min(max(pl.next_power_of_2(width), MIN_BLOCK), MAX_BLOCK)
    blocks = pl.cdiv(width, block)
    lines_spec = pl.BlockSpec((2, block), lambda i: (0, i))
    bound_spec = pl.BlockSpec((1,), lambda i: (i,))
    bounds = jax.ShapeDtypeStruct((blocks,), lines.dtype)
    masked, lower, upper = pl.pallas_call(
        partial(_kernel, width=width, block=block, leak=leak),
        out_shape=(jax.ShapeDtypeStruct(lines.shape, lines.dtype), bounds, bounds),
        grid=(blocks,),
        in_specs=(lines_spec, pl.BlockSpec((1,), lambda i: (0,))),
        out_specs=(lines_spec, bound_spec, bound_spec),
        compiler_params=pl_triton.CompilerParams(
            num_warps=min(block // WARP_SIZE, MAX_WARPS), num_stages=1
        ),
        interpret=interpret,
        name="si_relu",
    )(lines, at.reshape(1))
    return masked, lower.max(), upper.min()
