"""The Pallas Triton kernels. Imported lazily, since JAX may drop that back end.

Triton's blocks are powers of two, so every load and store is masked at the array's edge.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.experimental import pallas as pl
from jax.experimental.pallas import triton as pl_triton
from jaxtyping import Array, Scalar

from standda_jax.kernels.xla import Lines, Masked, resolve_units

MIN_BLOCK = 32
MAX_BLOCK = 1024
WARP_SIZE = 32
MAX_WARPS = 4
# The fused kernel's tile. A float64 product needs at least 16 lanes, 16 inputs and 8 outputs.
MIN_TILE = 16
TILE_LANES = 16
TILE_INPUTS = 32
TILE_OUTPUTS = 64
PIPELINE_STAGES = 2

Ref = Any
Stacked = tuple[Array, Array, Array]  # a `Masked` for each lane


def _inside(start: Any, length: int, limit: int) -> Array:
    return start + jnp.arange(length, dtype=jnp.int32) < limit


def _si_relu_kernel(
    lines: Ref, at: Ref, masked: Ref, lower: Ref, upper: Ref, *, width: int, leak: float
) -> None:
    block = lines.shape[1]
    inside = _inside(pl.program_id(0) * block, block, width)[None]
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


def si_relu_triton(lines: Lines, at: Scalar, *, leak: float, interpret: bool) -> Masked:
    """See `si_relu`. `vmap` adds a grid axis, so each lane gets its own programs."""
    width = lines.shape[1]
    block = min(max(pl.next_power_of_2(width), MIN_BLOCK), MAX_BLOCK)
    blocks = pl.cdiv(width, block)
    lines_spec = pl.BlockSpec((2, block), lambda i: (0, i))
    bound_spec = pl.BlockSpec((1,), lambda i: (i,))
    bounds = jax.ShapeDtypeStruct((blocks,), lines.dtype)
    masked, lower, upper = pl.pallas_call(
        partial(_si_relu_kernel, width=width, leak=leak),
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


def _fused_kernel(
    lines: Ref,
    weight: Ref,
    bias: Ref,
    at: Ref,
    masked: Ref,
    bounds: Ref,
    *,
    sizes: tuple[int, int, int],
    leak: float,
) -> None:
    """Compute one tile of lanes x outputs. `lines` and `masked` are 2 x lanes x width."""
    lanes, inputs, outputs = sizes
    tile_inputs, tile_outputs = _tile(inputs, TILE_INPUTS), _tile(outputs, TILE_OUTPUTS)
    is_lane = _inside(pl.program_id(0) * TILE_LANES, TILE_LANES, lanes)
    is_output = _inside(pl.program_id(1) * tile_outputs, tile_outputs, outputs)
    halves = pl.ds(0, 1), pl.ds(1, 1)

    def accumulate(index: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen = pl.ds(index * tile_inputs, tile_inputs)
        is_input = _inside(index * tile_inputs, tile_inputs, inputs)
        tile = pl_triton.load(weight.at[chosen], mask=is_input[:, None] & is_output, other=0.0)
        inside = (is_lane[:, None] & is_input)[None]
        parts = (
            pl_triton.load(lines.at[half, :, chosen], mask=inside, other=0.0) for half in halves
        )
        return tuple(
            total + jnp.dot(part.reshape(TILE_LANES, tile_inputs), tile, precision="highest")
            for total, part in zip(sums, parts, strict=True)
        )

    zeros = jnp.zeros((TILE_LANES, tile_outputs), lines.dtype)
    steps = jnp.int32(pl.cdiv(inputs, tile_inputs))
    value, slope = jax.lax.fori_loop(jnp.int32(0), steps, accumulate, (zeros, zeros))
    value += pl_triton.load(bias.at[:], mask=is_output, other=0.0)
    point = pl_triton.load(at.at[:], mask=is_lane, other=0.0)
    gain, behind, ahead = resolve_units(value, slope, point[:, None], leak)
    nearest = behind.max(axis=1), ahead.min(axis=1)
    for half, part, knot in zip(halves, (value, slope), nearest, strict=True):
        inside = (is_lane[:, None] & is_output)[None]
        pl_triton.store(masked.at[half], (part * gain)[None], mask=inside)
        pl_triton.store(bounds.at[half], knot[None], mask=is_lane[None])


def _tile(size: int, largest: int) -> int:
    return min(max(pl.next_power_of_2(size), MIN_TILE), largest)


def _fused_lanes(
    lines: Array, weight: Array, bias: Array, at: Array, *, leak: float, interpret: bool
) -> Stacked:
    """Run the fused kernel on a stack of lanes, which are the rows of its matrix products."""
    lanes, (inputs, outputs) = len(lines), weight.shape
    tile_inputs, tile_outputs = _tile(inputs, TILE_INPUTS), _tile(outputs, TILE_OUTPUTS)
    all_inputs = pl.cdiv(inputs, tile_inputs) * tile_inputs
    grid = pl.cdiv(lanes, TILE_LANES), pl.cdiv(outputs, tile_outputs)
    masked, bounds = pl.pallas_call(
        partial(_fused_kernel, sizes=(lanes, inputs, outputs), leak=leak),
        out_shape=(
            jax.ShapeDtypeStruct((2, lanes, outputs), lines.dtype),
            jax.ShapeDtypeStruct((grid[1], 2, lanes), lines.dtype),
        ),
        grid=grid,
        in_specs=(
            pl.BlockSpec((2, TILE_LANES, all_inputs), lambda i, j: (0, i, 0)),
            pl.BlockSpec((all_inputs, tile_outputs), lambda i, j: (0, j)),
            pl.BlockSpec((tile_outputs,), lambda i, j: (j,)),
            pl.BlockSpec((TILE_LANES,), lambda i, j: (i,)),
        ),
        out_specs=(
            pl.BlockSpec((2, TILE_LANES, tile_outputs), lambda i, j: (0, i, j)),
            pl.BlockSpec((None, 2, TILE_LANES), lambda i, j: (j, 0, i)),
        ),
        compiler_params=pl_triton.CompilerParams(num_warps=MAX_WARPS, num_stages=PIPELINE_STAGES),
        interpret=interpret,
        name="dense_si_relu",
    )(lines.swapaxes(0, 1), weight, bias, at)
    return masked.swapaxes(0, 1), bounds[:, 0].max(axis=0), bounds[:, 1].min(axis=0)


def _with_vmap_as_lanes(on_lanes: Callable[..., Stacked]) -> Callable[..., Stacked]:
    """Make `vmap` add rows to the products. Its default would give each lane a tile of its own."""
    function = custom_vmap(on_lanes)

    @function.def_vmap
    def merge(size: int, batched: list[bool], *operands: Array) -> tuple[Stacked, tuple]:
        if batched[1] or batched[2]:
            axes = [0 if is_batched else None for is_batched in batched]
            return jax.vmap(on_lanes, axes)(*operands), (True,) * 3
        lines, at = (
            operands[i] if batched[i] else jnp.broadcast_to(operands[i], (size, *operands[i].shape))
            for i in (0, 3)
        )
        outputs = function(jax.lax.collapse(lines, 0, 2), *operands[1:3], at.ravel())
        return jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), outputs), (True,) * 3

    return function


def dense_si_relu_triton(
    lines: Lines, weight: Array, bias: Array, at: Scalar, *, leak: float, interpret: bool
) -> Masked:
    """See `dense_si_relu`."""
    function = _with_vmap_as_lanes(partial(_fused_lanes, leak=leak, interpret=interpret))
    masked, lower, upper = function(lines[None], weight, bias, at[None])
    return masked[0], lower[0], upper[0]
