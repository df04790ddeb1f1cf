"""What each of Keras's operations and layers does to a `Signal`."""

import re
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import keras
import numpy as np

from standda_jax.importers import operations as ops
from standda_jax.importers import signal as sig
from standda_jax.importers import spatial
from standda_jax.importers.signal import Signal, Unsupported
from standda_jax.importers.traced import full_precision, unchanged


def _relu(op: Any, x: Signal) -> Signal:
    if op.threshold:
        raise Unsupported(f"an activation that jumps at {op.threshold:g}")
    return ops.clip(ops.leaky_relu(x, op.negative_slope), None, op.max_value)


def _normalisation(layer: Any, x: Signal) -> Signal:
    mean = constant(layer.mean)
    spread = np.maximum(np.sqrt(constant(layer.variance)), keras.config.epsilon())
    return x.scaled(spread, mean) if layer.invert else x.scaled(1 / spread, -mean / spread)


def _batch_norm(op: Any, x: Signal, mean: Any, variance: Any, offset: Any, gain: Any) -> Signal:
    return ops.batch_norm(x, mean, variance, gain, offset, op.epsilon, op.axis)


def _axes(op: Any, x: Signal, *settings: Any) -> tuple[bool, list[tuple[int, ...]]]:
    """Say whether channels come first, and give each other axis's size and settings."""
    first = (op.data_format or keras.config.image_data_format()) == "channels_first"
    sizes = x.shape[1:] if first else x.shape[:-1]
    each = (np.broadcast_to(np.array(values, dtype=object), len(sizes)) for values in settings)
    return first, list(zip(sizes, *each, strict=True))


def _windows(op: Any, x: Signal, taps: Any, strides: Any, dilations: Any) -> tuple[bool, list[Any]]:
    first, axes = _axes(op, x, taps, strides, dilations)
    windows = []
    for size, count, stride, dilation in axes:
        same, causal = (
            spatial.same_padding(size, count, stride, dilation),
            (dilation * (count - 1), 0),
        )
        padding = {"same": same, "causal": causal, "valid": (0, 0)}[op.padding]
        windows.append(spatial.window(size, count, stride, dilation, padding))
    return first, windows


def _conv(op: Any, x: Signal, kernel: Any) -> Signal:
    first, windows = _windows(op, x, kernel.shape[:-2], op.strides, op.dilation_rate)
    return spatial.convolved(
        x, kernel, windows, x.shape[0 if first else -1] // kernel.shape[-2], first
    )


def grouped_conv(layer: Any, x: Signal) -> Signal:
    """Apply a convolution layer, up to its activation."""
    x = _conv(layer, x, constant(layer.kernel))
    if not layer.use_bias:
        return x
    ones = [1] * layer.rank * (layer.data_format == "channels_first")
    return sig.add(x, constant(layer.bias).reshape(-1, *ones))


def _depthwise_conv(op: Any, x: Signal, kernel: Any) -> Signal:
    return _conv(op, x, kernel.reshape(*kernel.shape[:-2], 1, -1))


def _separable_conv(op: Any, x: Signal, depthwise: Any, pointwise: Any) -> Signal:
    first, windows = _windows(op, x := _depthwise_conv(op, x, depthwise), 1, 1, 1)
    return spatial.convolved(x, pointwise, windows, 1, first)


def _conv_transpose(op: Any, x: Signal, kernel: Any) -> Signal:
    """Apply a transposed convolution, padded as Keras's `backend_utils` does."""
    first, axes = _axes(op, x, kernel.shape[:-2], op.strides, op.dilation_rate, op.output_padding)
    windows = []
    for size, taps, stride, dilation, extra in axes:
        reach = (taps - 1) * dilation + 1
        if op.padding == "valid":
            total = 2 * (reach - 1) + (max(stride - reach, 0) if extra is None else extra)
        else:
            total = reach - 2 + (stride if extra is None else reach % 2 + extra)
        before = min(-(-total // 2), reach - 1)
        windows.append(spatial.window(size, taps, 1, dilation, (before, total - before), stride))
    flipped = np.flip(kernel, tuple(range(len(axes)))).swapaxes(-1, -2)
    return spatial.convolved(x, flipped, windows, 1, first)


def _pool(op: Any, x: Signal, averages: bool) -> Signal:
    first, windows = _windows(op, x, op.pool_size, op.strides or op.pool_size, 1)
    return spatial.pooled(x, windows, first, spatial.real_taps(windows) if averages else None)


def _upsampling(layer: Any, x: Signal) -> Signal:
    first, _ = _axes(layer, x)
    resize = partial(called, layer)
    return spatial.separable(x, resize, (2, 3) if first else (1, 2))


def called(operation: Any, *operands: Any, **options: Any) -> Any:
    """Compute Keras's own result for arrays, in whatever precision it has."""

    def as_tensor(value: Any) -> Any:
        return (
            keras.ops.convert_to_tensor(value, "float32")
            if isinstance(value, np.ndarray)
            else value
        )

    given = keras.tree.map_structure(as_tensor, operands)
    with full_precision():
        return keras.tree.map_structure(constant, operation.call(*given, **options))


def _without_settings(rule: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, *operands: rule(*operands)


_PLAIN: dict[str, Callable[..., Any]] = {
    **{"Matmul": sig.matmul, "Add": sig.add, "Subtract": sig.subtract, "Multiply": sig.multiply},
    **{"Divide": sig.divide, "TrueDivide": sig.divide, "Where": sig.where, "Power": ops.power},
    **{"Maximum": sig.maximum, "Minimum": sig.minimum, "Abs": ops.absolute},
    **{"Absolute": ops.absolute, "Greater": sig.greater, "GreaterEqual": sig.greater},
    **{"Less": sig.less, "LessEqual": sig.less, "Relu": ops.relu, "HardSigmoid": ops.hard_sigmoid},
    **{"Tanh": ops.tanh, "Sigmoid": ops.sigmoid, "Silu": ops.silu, "Softplus": ops.softplus},
    **dict.fromkeys(["Cast", "ConvertToTensor", "StopGradient"], unchanged),
    **dict.fromkeys(["Reshape", "Squeeze", "ExpandDims"], unchanged),
    "Negative": lambda x: sig.times(x, -1),
    "Relu6": lambda x: ops.clip(x, 0, 6),
    "HardTanh": lambda x: ops.clip(x, -1, 1),
    "Selu": lambda x: ops.elu(x, ops.SELU_ALPHA, ops.SELU_SCALE),
}
# Each takes Keras's operation, which holds its settings, and then the operands.
RULES: dict[str, Callable[..., Any]] = {
    **{name: _without_settings(rule) for name, rule in _PLAIN.items()},
    "ReLU": _relu,
    "Einsum": lambda op, x, kernel: spatial.einsum(op.subscripts, x, kernel),
    "BatchNorm": _batch_norm,
    **{"Conv": _conv, "DepthwiseConv": _depthwise_conv, "SeparableConv": _separable_conv},
    "ConvTranspose": _conv_transpose,
    "MaxPool": partial(_pool, averages=False),
    "AveragePool": partial(_pool, averages=True),
    **dict.fromkeys(
        ["Sum", "Mean", "Max", "Amax"],
        lambda op, x: spatial.reduced(x, type(op).__name__, op.axis, op.keepdims),
    ),
    "Clip": lambda op, x: ops.clip(x, op.x_min, op.x_max),
    "LeakyRelu": lambda op, x: ops.leaky_relu(x, op.negative_slope),
    "Elu": lambda op, x: ops.elu(x, op.alpha),
    "Gelu": lambda op, x: ops.gelu(x, op.approximate),
}
# Their `call` takes no symbolic tensors. Any other layer is opened and followed.
LAYERS: dict[type, Callable[..., Any]] = {
    keras.layers.Add: lambda _, parts: reduce(sig.add, parts),
    keras.layers.Average: lambda _, parts: sig.divide(reduce(sig.add, parts), len(parts)),
    keras.layers.Subtract: lambda _, parts: sig.subtract(*parts),
    keras.layers.Maximum: lambda _, parts: reduce(sig.maximum, parts),
    keras.layers.Minimum: lambda _, parts: reduce(sig.minimum, parts),
    keras.layers.UpSampling2D: _upsampling,
    keras.layers.Flatten: lambda layer, x: (
        x.picked(np.moveaxis(x.units, 0, -1)) if layer.data_format == "channels_first" else x
    ),
    keras.layers.Reshape: lambda _, x: x,
    keras.layers.PReLU: lambda layer, x: ops.leaky_relu(x, constant(layer.alpha)),
    keras.layers.Rescaling: lambda layer, x: x.scaled(layer.scale, layer.offset),
    keras.layers.Normalization: _normalisation,
}
# Layers and operations that only move, copy or pad values.
MOVES = re.compile(
    r"Concatenate|Permute|RepeatVector|(ZeroPadding|Cropping)[123]D|UpSampling[13]D"
    r"|GetItem|Pad|Transpose|Swapaxes|Moveaxis|Split|Stack|Repeat|Tile|Flip|Roll"
)
# They treat every step of a sequence alike by themselves, so `TimeDistributed` adds nothing.
ALONG_LAST_AXIS = re.compile("Dense|Activation|ReLU|LeakyReLU|ELU|Dropout|Identity")
CONVOLUTIONS = (keras.layers.Conv1D, keras.layers.Conv2D, keras.layers.Conv3D)
MOVED_ROWS = 2  # float32 tells only so many numbered units apart


def constant(value: Any) -> Any:
    """Return a variable or a tensor in float64, and anything else as it is."""
    if isinstance(value, keras.Variable) or keras.ops.is_tensor(value):
        return np.array(keras.ops.convert_to_numpy(value), dtype=np.float64)
    return value
