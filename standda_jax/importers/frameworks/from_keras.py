"""Tracing a Keras 3 model with symbolic tensors, which works on every back end."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import keras
import numpy as np

from standda_jax.importers import signal as sig
from standda_jax.importers.frameworks.keras_rules import (
    ALONG_LAST_AXIS,
    CONVOLUTIONS,
    LAYERS,
    MOVED_ROWS,
    MOVES,
    RULES,
    called,
    constant,
    grouped_conv,
)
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
)


class _Known(NamedTuple):
    tensor: Any  # held, so that no other gets its id
    value: Any


def trace_keras(model: Any, request: Request) -> Traced:
    """Trace a built model or layer, as it computes for inference."""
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
            return constant(chosen_output(outputs, request.output))

    rows = keras.KerasTensor((None, *shape), model.input_dtype)
    with _graph_restored(model):
        output = chosen_output(model(wrapped(rows)), request.output)
        output = _follow(output, {id(rows): _Known(rows, Signal(shape))}, "")
    return Traced(shape, signal_of(output), original, is_guess)


def _input_of(model: Any, request: Request) -> tuple[Shape, bool, Callable[[Any], Any]]:
    """Find a row's shape, whether that is a guess, and how to wrap the model's input."""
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
    """Return the signals of symbolic `outputs`, given those of the tensors that they come from."""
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
            value = recorded(f"Layer {path!r}", [given], partial(grouped_conv, operation, given))
            known[id(linear)] = _Known(linear, value)
            return _follow(operation.activation(linear), known, path)
        if type(operation) is keras.layers.TimeDistributed:
            if not ALONG_LAST_AXIS.fullmatch(kind := type(operation.layer).__name__):
                raise Unsupported(f"TimeDistributed({kind})")
            return _follow(operation.layer.call(args[0]), known, path)
        try:
            inner = operation.call(*args, **kwargs)
        except Exception as error:  # Each back end refuses a symbolic tensor in its own way.
            source = "".join(traceback.format_tb(error.__traceback__))
            cause = sig.RANDOM if "random" in source else f"{name}, not through keras.ops"
            raise Unsupported(cause) from error
        return _follow(inner, known, path)

    def record() -> Any:
        if is_move:
            return apply_move(name, partial(called, operation, **kwargs), operands, MOVED_ROWS)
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
        lambda x: known[id(x)].value if id(x) in known else constant(x), args
    )
    return recorded(f"Layer {path!r}", operands, record)


def _tensors_in(structure: Any) -> list[Any]:
    return [x for x in keras.tree.flatten(structure) if isinstance(x, keras.KerasTensor)]
