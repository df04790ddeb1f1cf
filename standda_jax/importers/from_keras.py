"""Tracing a Keras 3 model with symbolic tensors, which works on every back end."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple

import keras
import numpy as np

from standda_jax.importers import operations as ops
from standda_jax.importers import signal as sig
from standda_jax.importers.signal import Signal, Unsupported
from standda_jax.importers.traced import (
    ANY_WIDTH,
    Traced,
    any_recorded,
    apply_rule,
    steps_of,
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
    keras.layers.Flatten: lambda _, x: x,
    keras.layers.Reshape: lambda _, x: x,
    keras.layers.PReLU: lambda layer, x: ops.leaky_relu(x, _constant(layer.alpha)),
    keras.layers.Rescaling: lambda layer, x: x.scaled(layer.scale, layer.offset),
    keras.layers.Normalization: _normalisation,
}


class _Known(NamedTuple):
    tensor: Any  # held, so that no other gets its id
    value: Any


def trace_keras(model: Any) -> Traced:
    """A built model or layer, as it computes for inference."""
    shape = _row_shape(model)

    def original(rows: np.ndarray) -> np.ndarray:
        with keras.StatelessScope():
            return _constant(model(rows.reshape(len(rows), *shape)))

    rows, start = keras.KerasTensor((None, *shape), model.input_dtype), Signal(shape)
    with _graph_restored(model):
        output = _follow(model(rows), {id(rows): _Known(rows, start)}, "")
    return Traced(start.width, steps_of(output), original)


def _row_shape(model: Any) -> tuple[int, ...]:
    if not model.built and (model.weights or isinstance(model, keras.Model | keras.layers.Dense)):
        raise ValueError("The Keras model is not built, so it has no weights. Train it first.")
    shape = getattr(model, "input_shape", None) or (model.get_build_config() or {}).get(
        "input_shape", (None, ANY_WIDTH)
    )
    if len(shape) < 2 or not all(isinstance(size, int) for size in shape[1:]):
        raise ValueError(f"The network must take one table of rows, but its input is {shape}.")
    return tuple(shape[1:])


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
        results = keras.tree.flatten(_apply(node, known, path))
        for tensor, value in zip(node.output_tensors, results, strict=True):
            known[id(tensor)] = _Known(tensor, value)
    return keras.tree.map_structure(lambda x: known[id(x)].value if id(x) in known else x, outputs)


def _apply(node: Any, known: dict[int, _Known], path: str) -> Any:
    operation, args, kwargs = node.operation, node.arguments.args, node.arguments.kwargs
    is_layer = isinstance(operation, keras.Layer)
    if is_layer:
        path = f"{path}/{operation.name}".removeprefix("/")
    with sig.at_place(f"Layer {path!r}"):
        if kwargs.get("training"):
            raise Unsupported("training=True")
        if is_layer and type(operation) not in LAYERS:
            try:
                inner = operation.call(*args, **kwargs)
            except Exception as error:  # Each back end refuses a symbolic tensor in its own way.
                raise Unsupported(f"{type(operation).__name__}, not through keras.ops") from error
            return _follow(inner, known, path)

        operands = keras.tree.map_structure(
            lambda x: known[id(x)].value if id(x) in known else _constant(x), args
        )
        if is_layer:
            if getattr(operation, "data_format", "") == "channels_first":
                raise Unsupported("a change of the axes' order")
            value = LAYERS[type(operation)](operation, *operands)
        elif any_recorded(operands):
            value = apply_rule(RULES, type(operation).__name__, operation, *operands, **kwargs)
        else:
            raise Unsupported(f"'{type(operation).__name__}'")
        if not isinstance(value, Signal):
            return value
        output = node.output_tensors[0]
        if output.shape[:1] != (None,) or None in output.shape[1:]:
            raise Unsupported("a reshape that mixes rows")
        if not keras.backend.is_float_dtype(output.dtype):
            raise Unsupported("rounding to whole numbers")
        return value.reshaped(output.shape[1:])


def _tensors_in(structure: Any) -> list[Any]:
    return [x for x in keras.tree.flatten(structure) if isinstance(x, keras.KerasTensor)]


def _constant(value: Any) -> Any:
    if isinstance(value, keras.Variable) or keras.ops.is_tensor(value):
        return np.array(keras.ops.convert_to_numpy(value), dtype=np.float64)
    return value
