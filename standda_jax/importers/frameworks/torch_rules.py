"""What each of PyTorch's ATen operations does to a `Signal`."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from standda_jax.importers import operations as ops
from standda_jax.importers import signal as sig
from standda_jax.importers import spatial
from standda_jax.importers.signal import Signal, Unsupported
from standda_jax.importers.traced import (
    TRACED_ROWS,
    Shape,
    any_recorded,
    apply_move,
    apply_rule,
    unchanged,
)


def _batch_norm(x: Signal, gain: Any, offset: Any, mean: Any, variance: Any, *rest: Any) -> Signal:
    training, _, epsilon = rest
    if training:
        raise Unsupported("batch normalisation with the batch's own statistics")
    return ops.batch_norm(x, mean, variance, gain, offset, epsilon)


def _per_axis(values: Any, count: int) -> list[int]:
    return np.broadcast_to(values, count).tolist()


def _convolution(x: Signal, weight: Any, bias: Any, *settings: Any) -> Signal:
    strides, paddings, dilations, transposed, extras, groups = settings
    if sig.is_recorded(weight):
        raise Unsupported("a convolution whose kernel depends on the rows")
    count, windows = weight.ndim - 2, []
    each = (_per_axis(values, count) for values in (strides, paddings, dilations, extras))
    for size, taps, stride, pad, dilation, extra in zip(
        x.shape[1:], weight.shape[2:], *each, strict=True
    ):
        if transposed:
            pad = dilation * (taps - 1) - pad
            windows.append(spatial.window(size, taps, 1, dilation, (pad, pad + extra), stride))
        else:
            windows.append(spatial.window(size, taps, stride, dilation, (pad, pad)))
    kernel = np.moveaxis(weight, (1, 0), (-2, -1))
    if transposed:
        kernel = spatial.transposed_kernel(weight, groups)
    x = spatial.convolved(x, kernel, windows, groups, channels_first=True)
    return x if bias is None else sig.add(x, bias.reshape(-1, *[1] * count))


def _max_pool(
    x: Signal,
    taps: Any,
    strides: Any = (),
    paddings: Any = 0,
    dilations: Any = 1,
    *_: Any,
    shape: Shape,
) -> Signal:
    """`shape` is the output's, which settles `ceil_mode`."""
    each = (_per_axis(values, 2) for values in (taps, strides or taps, paddings, dilations))
    windows = [
        spatial.window(size, tap, stride, dilation, (pad, pad + stride))[:count]
        for size, count, tap, stride, pad, dilation in zip(
            x.shape[-2:], shape[-2:], *each, strict=True
        )
    ]
    return spatial.pooled(x, windows, channels_first=True)


def _adaptive_max_pool(x: Signal, *_: Any, shape: Shape) -> Signal:
    windows = []
    for size, count in zip(x.shape[-2:], shape[-2:], strict=True):
        starts, stops = (
            np.arange(count) * size // count,
            -(-np.arange(1, count + 1) * size // count),
        )
        places = starts[:, None] + np.arange((stops - starts).max())
        windows.append(np.minimum(places, stops[:, None] - 1))
    return spatial.pooled(x, windows, channels_first=True)


def _matmul_of_each_row(x: Any, weights: Any) -> Signal:
    """Say what a dense layer becomes where its input is not contiguous."""
    if not sig.is_recorded(weights) and (weights != weights[0]).any():
        raise Unsupported("a matrix that differs from row to row")
    return sig.matmul(x, weights if sig.is_recorded(weights) else weights[0])


def _reduction(name: str) -> Callable[..., Signal]:
    def rule(x: Signal, dim: Any = None, keepdim: bool = False, **_: Any) -> Signal:
        return (
            sig.maximum(x, dim) if sig.is_recorded(dim) else spatial.reduced(x, name, dim, keepdim)
        )

    return rule


# These get the output's shape too.
POOLS: dict[str, Callable[..., Signal]] = {
    "max_pool2d_with_indices": _max_pool,
    "adaptive_max_pool2d": _adaptive_max_pool,
}
# Views need no rule. These copy; and these are linear along each of so many last axes.
MOVES = re.compile(
    "cat|stack|flip|roll|repeat|index|index_select|pixel_(un)?shuffle|channel_shuffle|im2col"
    "|constant_pad_nd|(reflection|replication)_pad[123]d|_?upsample_nearest(_exact)?[123]d"
)
SEPARABLE = re.compile(
    r"(?:_?(?:adaptive_)?avg_pool|_?upsample_\w*?(?:linear|cubic))([123])d(?:_aa)?"
)
RULES: dict[str, Callable[..., Any]] = {
    **{"mm": sig.matmul, "mul": sig.multiply, "div": sig.divide, "where": sig.where},
    **{"maximum": sig.maximum, "minimum": sig.minimum, "abs": ops.absolute},
    **{"gt": sig.greater, "ge": sig.greater, "lt": sig.less, "le": sig.less},
    **{"relu": ops.relu, "_prelu_kernel": ops.leaky_relu, "hardsigmoid": ops.hard_sigmoid},
    **{"clamp": ops.clip, "clamp_min": ops.clip, "native_batch_norm": _batch_norm},
    **{"tanh": ops.tanh, "sigmoid": ops.sigmoid, "silu": ops.silu, "erf": ops.erf},
    **{"elu": ops.elu, "pow": ops.power},
    **dict.fromkeys(["clone", "_to_copy"], unchanged),
    **{name: _reduction(name) for name in ("sum", "mean", "max", "amax")},
    "convolution": _convolution,
    "bmm": _matmul_of_each_row,
    "copy": lambda _, x, *__: x,
    "addmm": lambda bias, x, weight, beta=1, alpha=1: sig.add(
        sig.times(sig.matmul(x, weight), alpha), sig.times(bias, beta)
    ),
    "add": lambda x, y, alpha=1: sig.add(x, sig.times(y, alpha)),
    "sub": lambda x, y, alpha=1: sig.add(x, sig.times(y, -alpha)),
    "rsub": lambda x, y, alpha=1: sig.add(y, sig.times(x, -alpha)),
    "neg": lambda x: sig.times(x, -1),
    "clamp_max": lambda x, high: ops.clip(x, None, high),
    "hardtanh": lambda x, low=-1.0, high=1.0: ops.clip(x, low, high),
    "leaky_relu": lambda x, slope=0.01: ops.leaky_relu(x, slope),
    "celu": lambda x, alpha=1.0: ops.elu(x, alpha, stretch=1 / alpha),
    "gelu": lambda x, approximate="none": ops.gelu(x, approximate == "tanh"),
    "softplus": lambda x, beta=1.0, threshold=20.0: ops.softplus(x, beta),
}


def apply_aten(
    func: Any, name: str, operands: list[Any], options: dict[str, Any], result: Any
) -> Any:
    """Return the signal of `result`, which `func` gave for the tensors of these operands."""

    def call(*given: Any) -> np.ndarray:
        return as_numpy(func(*map(as_tensor, given), **options))

    def as_tensor(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(as_tensor, value))
        is_float = isinstance(value, torch.Tensor) and value.is_floating_point()
        return (
            torch.as_tensor(value).double() if is_float or isinstance(value, np.ndarray) else value
        )

    if MOVES.fullmatch(name) and not any_recorded(operands[1:]):
        return apply_move(name, call, operands, TRACED_ROWS)[0]
    if found := SEPARABLE.fullmatch(name):
        x, *rest = operands
        axes = range(len(x.shape) + 1)[-int(found[1]) :]
        if 0 in axes:
            raise Unsupported(spatial.MIXES_ROWS.format(name))
        return spatial.separable(x, lambda rows: call(rows, *rest), axes)
    if name in POOLS:
        x, shape = operands[0], tuple(result.shape[1:])
        if len(x.shape) < 2:
            raise Unsupported(spatial.MIXES_ROWS.format(name))
        planes = x.reshaped((math.prod(x.shape[:-2]), *x.shape[-2:]))
        return POOLS[name](planes, *operands[1:], shape=shape).reshaped(shape)
    return apply_rule(RULES, name, *map(as_numpy, operands), **options)


def as_numpy(value: Any) -> Any:
    """Return a tensor in float64, and anything else as it is."""
    return value.detach().double().numpy().copy() if isinstance(value, torch.Tensor) else value
