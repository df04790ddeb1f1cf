"""What each of ONNX's operators does to a `Signal`, with the defaults of its specification."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from standda_jax.importers import operations as ops
from standda_jax.importers import signal as sig
from standda_jax.importers import spatial
from standda_jax.importers.signal import Signal, Unsupported
from standda_jax.importers.traced import unchanged


def _gemm(x: Any, weight: Any, bias: Any = None, **settings: Any) -> Signal:
    if settings.get("transA") or sig.is_recorded(weight):
        raise Unsupported("a matrix product across rows")
    product = sig.matmul(x, weight.T if settings.get("transB") else weight)
    product = sig.times(product, settings.get("alpha", 1))
    return product if bias is None else sig.add(product, sig.times(bias, settings.get("beta", 1)))


def _batch_norm(x: Signal, gain: Any, offset: Any, mean: Any, var: Any, **settings: Any) -> Signal:
    if settings.get("training_mode"):
        raise Unsupported("batch normalisation with the batch's own statistics")
    return ops.batch_norm(x, mean, var, gain, offset, settings.get("epsilon", _single(1e-5)))


def _dropout(x: Signal, _: Any = None, training: Any = False, **__: Any) -> Signal:
    if training:
        raise Unsupported(sig.RANDOM)
    return x


def _axes(
    x: Signal, taps: Any, settings: dict[str, Any]
) -> list[tuple[int, int, int, int, int, int]]:
    """List the size, taps, stride, dilation and stated padding of each axis of positions."""
    count = len(x.shape) - 1
    strides, dilations = (settings.get(name, [1] * count) for name in ("strides", "dilations"))
    pads = settings.get("pads", [0] * 2 * count)
    return list(zip(x.shape[1:], taps, strides, dilations, pads[:count], pads[count:], strict=True))


def _padding(axis: tuple[int, ...], settings: dict[str, Any]) -> tuple[int, ...]:
    same = spatial.same_padding(*axis[:4])
    choices = {b"SAME_UPPER": same, b"SAME_LOWER": same[::-1], b"VALID": (0, 0)}
    return choices.get(settings.get("auto_pad", b""), axis[4:])


def _with_bias(x: Signal, bias: Any) -> Signal:
    return x if bias is None else sig.add(x, bias.reshape(-1, *[1] * (len(x.shape) - 1)))


def _conv(x: Signal, weight: Any, bias: Any = None, **settings: Any) -> Signal:
    axes = _axes(x, weight.shape[2:], settings)
    windows = [spatial.window(*axis[:4], _padding(axis, settings)) for axis in axes]
    kernel = np.moveaxis(weight, (1, 0), (-2, -1))
    return _with_bias(spatial.convolved(x, kernel, windows, settings.get("group", 1), True), bias)


def _conv_transpose(x: Signal, weight: Any, bias: Any = None, **settings: Any) -> Signal:
    axes, windows, groups = _axes(x, weight.shape[2:], settings), [], settings.get("group", 1)
    auto = settings.get("auto_pad", b"")
    extras = settings.get("output_padding", [0] * len(axes))
    wanted = settings.get("output_shape", [None] * len(axes))[-len(axes) :]
    for (size, taps, stride, dilation, *cut), extra, length in zip(
        axes, extras, wanted, strict=True
    ):
        reach = (taps - 1) * dilation + 1
        if length or auto.startswith(b"SAME"):
            total = stride * (size - 1) + extra + reach - (length or size * stride)
            total = total if length else max(total, 0)
            cut = [total // 2, total - total // 2][:: 1 if auto == b"SAME_UPPER" else -1]
            cut = cut if total >= 0 else [0, total]
        padding = reach - 1 - cut[0], reach - 1 - cut[1] + extra
        windows.append(spatial.window(size, taps, 1, dilation, padding, stride))
    kernel = spatial.transposed_kernel(weight, groups)
    return _with_bias(spatial.convolved(x, kernel, windows, groups, True), bias)


def _pool(x: Signal, averages: bool, **settings: Any) -> Signal:
    windows, counted = [], []
    for axis in _axes(x, settings["kernel_shape"], settings):
        (size, taps, stride, dilation), (before, after) = axis[:4], _padding(axis, settings)
        overhang = stride - 1 if settings.get("ceil_mode") else 0
        found = spatial.window(*axis[:4], (before, after + overhang))
        # A window that would start in the padding at the end is dropped.
        windows.append(found[: -(-(size + before) // stride)] if overhang else found)
        padded = spatial.window(size + before + after, taps, stride, dilation, (0, overhang))[
            : len(windows[-1])
        ]
        counted.append(padded if settings.get("count_include_pad") else windows[-1])
    return spatial.pooled(x, windows, True, spatial.real_taps(counted) if averages else None)


def _reduce(name: str, x: Signal, axes: Any = None, keepdims: int = 1, **_: Any) -> Signal:
    return spatial.reduced(x, name, axes, bool(keepdims))


def _single(default: float) -> float:
    """ONNX's attributes are float32, their defaults included."""
    return float(np.float32(default))


LEAK, HARD_SLOPE = _single(0.01), _single(0.2)
RULES: dict[str, Callable[..., Any]] = {
    **{
        "MatMul": sig.matmul,
        "Gemm": _gemm,
        "Add": sig.add,
        "Sum": lambda *parts: reduce(sig.add, parts),
        "Sub": sig.subtract,
    },
    **{"Mul": sig.multiply, "Div": sig.divide, "Max": sig.maximum, "Min": sig.minimum},
    **{"Greater": sig.greater, "GreaterOrEqual": sig.greater, "Where": sig.where},
    **{"Less": sig.less, "LessOrEqual": sig.less, "Abs": ops.absolute, "Pow": ops.power},
    **{"Relu": ops.relu, "PRelu": ops.leaky_relu, "Elu": ops.elu, "Softplus": ops.softplus},
    **{"Tanh": ops.tanh, "Sigmoid": ops.sigmoid, "Erf": ops.erf},
    **{"BatchNormalization": _batch_norm, "Dropout": _dropout},
    **dict.fromkeys(["Identity", "Cast", "CastLike"], unchanged),
    **{"Conv": _conv, "ConvTranspose": _conv_transpose},
    **{"MaxPool": partial(_pool, averages=False), "AveragePool": partial(_pool, averages=True)},
    **{name: partial(_reduce, name) for name in ("ReduceSum", "ReduceMean", "ReduceMax")},
    "GlobalAveragePool": lambda x: _reduce("ReduceMean", x, range(2, len(x.shape) + 1)),
    "GlobalMaxPool": lambda x: _reduce("ReduceMax", x, range(2, len(x.shape) + 1)),
    "Neg": lambda x: sig.times(x, -1),
    "Clip": lambda x, min=None, max=None: ops.clip(x, min, max),
    "LeakyRelu": lambda x, alpha=LEAK: ops.leaky_relu(x, alpha),
    "HardSigmoid": lambda x, alpha=HARD_SLOPE, beta=0.5: ops.hard_sigmoid(x, alpha, beta),
    "Selu": lambda x, alpha=ops.SELU_ALPHA, gamma=ops.SELU_SCALE: ops.elu(x, alpha, gamma),
    "Gelu": lambda x, approximate=b"none": ops.gelu(x, approximate == b"tanh"),
}
# They only move, copy or pad the values of their first input, or for Concat of all.
MOVES = (
    *("Flatten", "Reshape", "Squeeze", "Unsqueeze", "Transpose", "Slice", "Split", "Concat"),
    *("Gather", "GatherND", "Pad", "Tile", "Expand", "DepthToSpace", "SpaceToDepth"),
)
