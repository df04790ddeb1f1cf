"""Tracing a Keras 3 model with symbolic tensors, which works on every back end."""

import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, NamedTuple

import keras
import numpy as np

from standda_jax.importers import operations as ops
from standda_jax.importers import signal as sig
from standda_jax.importers import spatial
from standda_jax.importers.signal import Refused, Signal, Unsupported
from standda_jax.importers.traced import (
    HALF_PRECISION,
    SHAPE_CURE,
    TRIAL_WIDTHS,
    Request,
    Shape,
    Traced,
    any_recorded,
    apply_move,
    apply_rule,
    check_precision,
    chosen_output,
    recorded,
    settled_shape,
    signal_of,
    unchanged,
)


def _relu(op: Any, x: Signal) -> Signal:
    if op.threshold:
        raise Unsupported(f"an activation that jumps at {op.threshold:g}")
    return ops.clip(ops.leaky_relu(x, op.negative_slope), None, op.max_value)


def _normalisation(layer: Any, x: Signal) -> Signal:
    mean = _constant(layer.mean)
    spread = np.maximum(np.sqrt(_constant(layer.variance)), keras.config.epsilon())
    return x.scaled(spread, mean) if layer.invert else x.scaled(1 / spread, -mean / spread)


def _batch_norm(op: Any, x: Signal, mean: Any, variance: Any, offset: Any, gain: Any) -> Signal:
    return ops.batch_norm(x, mean, variance, gain, offset, op.epsilon, op.axis)


def _axes(op: Any, x: Signal, *settings: Any) -> tuple[bool, list[tuple[int, ...]]]:
    """Whether channels come first; and for each axis of positions, its size and its settings."""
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


def _grouped_conv(layer: Any, x: Signal) -> Signal:
    x = _conv(layer, x, _constant(layer.kernel))
    if not layer.use_bias:
        return x
    ones = [1] * layer.rank * (layer.data_format == "channels_first")
    return sig.add(x, _constant(layer.bias).reshape(-1, *ones))


def _depthwise_conv(op: Any, x: Signal, kernel: Any) -> Signal:
    return _conv(op, x, kernel.reshape(*kernel.shape[:-2], 1, -1))


def _separable_conv(op: Any, x: Signal, depthwise: Any, pointwise: Any) -> Signal:
    first, windows = _windows(op, x := _depthwise_conv(op, x, depthwise), 1, 1, 1)
    return spatial.convolved(x, pointwise, windows, 1, first)


def _conv_transpose(op: Any, x: Signal, kernel: Any) -> Signal:
    """With the padding that Keras's `backend_utils` hands to each back end."""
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
    resize = partial(_called, layer)
    return spatial.separable(x, resize, (2, 3) if first else (1, 2))


def _called(operation: Any, *operands: Any, **options: Any) -> Any:
    """Keras's own result for arrays, in whatever precision it has."""

    def as_tensor(value: Any) -> Any:
        return (
            keras.ops.convert_to_tensor(value, "float32")
            if isinstance(value, np.ndarray)
            else value
        )

    given = keras.tree.map_structure(as_tensor, operands)
    return keras.tree.map_structure(_constant, operation.call(*given, **options))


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
    keras.layers.PReLU: lambda layer, x: ops.leaky_relu(x, _constant(layer.alpha)),
    keras.layers.Rescaling: lambda layer, x: x.scaled(layer.scale, layer.offset),
    keras.layers.Normalization: _normalisation,
}
# Layers and operations that only move, copy or pad values.
MOVES = re.compile(
    r"Concatenate|Permute|RepeatVector|(ZeroPadding|Cropping)[123]D|UpSampling[13]D"
    r"|GetItem|Pad|Transpose|Swapaxes|Moveaxis|Split|Stack|Repeat|Tile|Flip|Roll"
)
CONVOLUTIONS = (keras.layers.Conv1D, keras.layers.Conv2D, keras.layers.Conv3D)
MOVED_ROWS = 2  # float32 tells only so many numbered units apart


class _Known(NamedTuple):
    tensor: Any  # held, so that no other gets its id
    value: Any


def trace_keras(model: Any, request: Request) -> Traced:
    """A built model or layer, as it computes for inference."""
    shape, is_guess, wrapped = _input_of(model, request)
    for layer in model._flatten_layers():
        if layer.compute_dtype in HALF_PRECISION:
            raise ValueError(
                f"Layer {layer.name!r} computes in {layer.compute_dtype}, whose rounding would "
                "decide what is flagged. Build the model in float32, and give it these weights."
            )

    def original(rows: np.ndarray) -> np.ndarray:
        with keras.StatelessScope():
            outputs = model(wrapped(rows.reshape(len(rows), *shape)))
            return _constant(chosen_output(outputs, request.output))

    rows = keras.KerasTensor((None, *shape), model.input_dtype)
    with _graph_restored(model):
        output = chosen_output(model(wrapped(rows)), request.output)
        output = _follow(output, {id(rows): _Known(rows, Signal(shape))}, "")
    return Traced(shape, signal_of(output), original, is_guess)


def _input_of(model: Any, request: Request) -> tuple[Shape, bool, Callable[[Any], Any]]:
    """A row's shape, whether that is a guess, and how the model wants its one input wrapped."""
    if not model.built and (model.weights or isinstance(model, keras.Model | keras.layers.Dense)):
        raise ValueError("The Keras model is not built, so it has no weights. Train it first.")
    structure = getattr(model, "_inputs_struct", None)
    if len(inputs := keras.tree.flatten(structure)) > 1:
        raise ValueError(f"The network must take one table of rows, but has {len(inputs)} inputs.")

    def wrapped(rows: Any) -> Any:
        return rows if structure is None else keras.tree.pack_sequence_as(structure, [rows])

    stated = getattr(inputs[0], "shape", None) or getattr(model, "input_shape", None)
    stated = tuple(stated or (model.get_build_config() or {}).get("input_shape") or ())[1:]
    if stated and all(isinstance(size, int) for size in stated):
        return settled_shape(stated, request), False, wrapped
    likely = request.likely_shape if len(request.likely_shape or ()) == (len(stated) or 1) else None
    if stated and not (request.input_shape or likely):
        raise ValueError(f"The network's input has the open shape {stated}. {SHAPE_CURE}")
    shape = request.input_shape or likely
    return shape or TRIAL_WIDTHS[:1], not shape, wrapped


@contextmanager
def _graph_restored(model: Any) -> Iterator[None]:
    """A symbolic call leaves a node in each layer, which would show in the user's summaries."""
    layers = model._flatten_layers()
    lists = [nodes for layer in layers for nodes in (layer._inbound_nodes, layer._outbound_nodes)]
    lengths = [len(nodes) for nodes in lists]
    try:
        yield
    finally:
        for nodes, length in zip(lists, lengths, strict=True):
            del nodes[length:]


def _follow(outputs: Any, known: dict[int, _Known], path: str) -> Any:
    """The signals of symbolic `outputs`, given those of the tensors that they come from."""
    pending = _tensors_in(outputs)
    while pending:  # A loop, since a deep model would pass Python's limit on recursion.
        if id(pending[-1]) in known:
            pending.pop()
            continue
        operation, index, _ = getattr(pending[-1], "_keras_history", (None, 0, 0))
        node: Any = None if operation is None else operation._inbound_nodes[index]
        if node is None or node.is_input or any(x is pending[-1] for x in node.input_tensors):
            raise ValueError(f"Layer {path!r} uses a tensor that cannot be traced to its input.")
        if unknown := [tensor for tensor in node.input_tensors if id(tensor) not in known]:
            pending += unknown
            continue
        result = _apply(node, known, path)
        is_refused = isinstance(result, Refused)
        results = [result] * len(node.output_tensors) if is_refused else keras.tree.flatten(result)
        for tensor, value in zip(node.output_tensors, results, strict=True):
            known[id(tensor)] = _Known(tensor, value)
    return keras.tree.map_structure(lambda x: known[id(x)].value if id(x) in known else x, outputs)


def _apply(node: Any, known: dict[int, _Known], path: str) -> Any:
    operation, args, kwargs = node.operation, node.arguments.args, node.arguments.kwargs
    name, is_layer = type(operation).__name__, isinstance(operation, keras.Layer)
    is_move = MOVES.fullmatch(name) and type(operation).__module__.startswith("keras.")
    if is_layer:
        path = f"{path}/{operation.name}".removeprefix("/")

    def open_layer() -> Any:
        if kwargs.get("training"):
            raise Unsupported("training=True")
        if type(operation) in CONVOLUTIONS and operation.groups > 1:
            # Its symbolic operation takes no groups, so only its activation is followed.
            linear, given = (
                keras.KerasTensor(node.output_tensors[0].shape),
                known[id(args[0])].value,
            )
            value = recorded(f"Layer {path!r}", [given], partial(_grouped_conv, operation, given))
            known[id(linear)] = _Known(linear, value)
            return _follow(operation.activation(linear), known, path)
        try:
            inner = operation.call(*args, **kwargs)
        except Exception as error:  # Each back end refuses a symbolic tensor in its own way.
            source = "".join(traceback.format_tb(error.__traceback__))
            cause = sig.RANDOM if "random" in source else f"{name}, not through keras.ops"
            raise Unsupported(cause) from error
        return _follow(inner, known, path)

    def record() -> Any:
        if is_move:
            return apply_move(name, partial(_called, operation, **kwargs), operands, MOVED_ROWS)
        if is_layer:
            value = LAYERS[type(operation)](operation, *operands)
        elif any_recorded(operands):
            value = apply_rule(RULES, name, operation, *operands, **kwargs)
        else:
            raise Unsupported(f"'{name}'")
        if not isinstance(value, Signal):
            return value
        output = node.output_tensors[0]
        if output.shape[:1] != (None,) or None in output.shape[1:]:
            raise Unsupported("a reshape that mixes rows")
        check_precision(output.dtype)
        return value.reshaped(output.shape[1:])

    if is_layer and not is_move and type(operation) not in LAYERS:
        return recorded(f"Layer {path!r}", [], open_layer)
    operands = keras.tree.map_structure(
        lambda x: known[id(x)].value if id(x) in known else _constant(x), args
    )
    return recorded(f"Layer {path!r}", operands, record)


def _tensors_in(structure: Any) -> list[Any]:
    return [x for x in keras.tree.flatten(structure) if isinstance(x, keras.KerasTensor)]


def _constant(value: Any) -> Any:
    if isinstance(value, keras.Variable) or keras.ops.is_tensor(value):
        return np.array(keras.ops.convert_to_numpy(value), dtype=np.float64)
    return value
