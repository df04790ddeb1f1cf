"""Tracing an ONNX graph. Its reference evaluator supplies every constant and shape."""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from onnx.inliner import inline_local_functions
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun

from standda_jax.importers import operations as ops
from standda_jax.importers import signal as sig
from standda_jax.importers.signal import Signal, Unsupported
from standda_jax.importers.traced import (
    TRACED_ROWS,
    Traced,
    any_recorded,
    apply_rule,
    steps_of,
    unchanged,
)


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
        raise Unsupported("random numbers")
    return x


def _single(default: float) -> float:
    """ONNX's attributes are float32, their defaults included."""
    return float(np.float32(default))


LEAK, HARD_SLOPE = _single(0.01), _single(0.2)
RULES: dict[str, Callable[..., Any]] = {
    **{"MatMul": sig.matmul, "Gemm": _gemm, "Add": sig.add, "Sum": sig.add, "Sub": sig.subtract},
    **{"Mul": sig.multiply, "Div": sig.divide, "Max": sig.maximum, "Min": sig.minimum},
    **{"Greater": sig.greater, "GreaterOrEqual": sig.greater, "Where": sig.where},
    **{"Less": sig.less, "LessOrEqual": sig.less, "Abs": ops.absolute, "Pow": ops.power},
    **{"Relu": ops.relu, "PRelu": ops.leaky_relu, "Elu": ops.elu, "Softplus": ops.softplus},
    **{"Tanh": ops.tanh, "Sigmoid": ops.sigmoid, "Erf": ops.erf},
    **{"BatchNormalization": _batch_norm, "Dropout": _dropout},
    **dict.fromkeys(["Identity", "Cast", "Flatten", "Reshape", "Squeeze", "Unsqueeze"], unchanged),
    "Neg": lambda x: sig.times(x, -1),
    "Clip": lambda x, min=None, max=None: ops.clip(x, min, max),
    "LeakyRelu": lambda x, alpha=LEAK: ops.leaky_relu(x, alpha),
    "HardSigmoid": lambda x, alpha=HARD_SLOPE, beta=0.5: ops.hard_sigmoid(x, alpha, beta),
    "Selu": lambda x, alpha=ops.SELU_ALPHA, gamma=ops.SELU_SCALE: ops.elu(x, alpha, gamma),
    "Gelu": lambda x, approximate=b"none": ops.gelu(x, approximate == b"tanh"),
}
OF_SHAPE_ONLY = ("Shape", "Size")


class BatchNormalization(OpRun):
    """Before opset 14, the evaluator's own takes a stated momentum for training mode."""

    def _run(self, x: np.ndarray, *arrays: np.ndarray, **settings: Any) -> tuple[np.ndarray]:
        gain, offset, mean, variance = (a.reshape(-1, *[1] * (x.ndim - 2)) for a in arrays)
        standardised = (x - mean) / np.sqrt(variance + settings["epsilon"])
        return ((standardised * gain + offset).astype(x.dtype),)


def trace_onnx(network: Any) -> Traced:
    """A `ModelProto`, or the path of one."""
    model = network if isinstance(network, onnx.ModelProto) else _load(network)
    graph = (model := inline_local_functions(model)).graph
    weights = {tensor.name for tensor in graph.initializer}
    inputs = [value for value in graph.input if value.name not in weights]
    if len(inputs) != 1 or len(graph.output) != 1:
        raise ValueError(
            f"The network must take one table and return one array, but has {len(inputs)} inputs "
            f"and {len(graph.output)} outputs."
        )
    name, kind = inputs[0].name, inputs[0].type.tensor_type
    batch, *shape = [dimension.dim_value for dimension in kind.shape.dim] or [0]
    if not shape or 0 in shape:
        raise ValueError(
            f"The network's input {name!r} must be rows of a stated number of columns."
        )
    batch = batch or TRACED_ROWS  # A graph that states its number of rows may depend on it.
    dtype = onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type)
    _refuse_unknown_operations(graph, name)
    evaluator = ReferenceEvaluator(model, new_ops=[BatchNormalization])

    def evaluate(rows: np.ndarray) -> Any:
        feed = {name: np.resize(rows, (batch, *shape)).astype(dtype)}
        with np.errstate(all="ignore"):
            return evaluator.run(None, feed, intermediate=True)

    def original(rows: np.ndarray) -> np.ndarray:
        parts = (rows[start : start + batch] for start in range(0, len(rows), batch))
        return np.concatenate([evaluate(part)[graph.output[0].name] for part in parts])[: len(rows)]

    examples = evaluate(np.random.default_rng(0).normal(size=(batch, *shape)))
    values = examples | {name: Signal(tuple(shape)), "": None}
    for node in graph.node:
        operands = [values[operand] for operand in node.input]
        if any_recorded(operands) and node.op_type not in OF_SHAPE_ONLY:
            with sig.at_place(_place_of(node)):
                values[node.output[0]] = _record(node, operands, examples[node.output[0]], batch)
    return Traced(math.prod(shape), steps_of(values[graph.output[0].name]), original)


def _load(path: str | os.PathLike[str]) -> onnx.ModelProto:
    try:
        model = onnx.load(path, format="protobuf")
        onnx.checker.check_model(model)
    except OSError:
        raise
    except Exception as error:  # Protobuf's errors and the checker's share no base class.
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(
            f"{os.fspath(path)} is no valid ONNX file ({cause}). For a checkpoint of another "
            "framework, load it there and pass the module, or export it to ONNX."
        ) from error
    return model


def _refuse_unknown_operations(graph: onnx.GraphProto, rows: str) -> None:
    """Before anything runs, so that the evaluator's own failure does not hide the layer's name."""
    varying = {rows}
    for node in graph.node:
        has_body = any(attribute.HasField("g") for attribute in node.attribute)
        draws = node.op_type.startswith("Random") or node.op_type in ("Bernoulli", "Multinomial")
        varies = not varying.isdisjoint(node.input) and node.op_type not in OF_SHAPE_ONLY
        is_known = node.op_type in RULES and node.domain in ("", "ai.onnx")
        with sig.at_place(_place_of(node)):
            if has_body or draws or (varies and not is_known):
                raise Unsupported(f"'{node.op_type}'")
            if node.op_type == "BatchNormalization" and any(node.output[1:]):
                raise Unsupported("batch normalisation with the batch's own statistics")
        varying.update(node.output if varies else ())


def _record(node: onnx.NodeProto, operands: list[Any], example: np.ndarray, batch: int) -> Any:
    settings = {item.name: onnx.helper.get_attribute_value(item) for item in node.attribute}
    value = apply_rule(RULES, node.op_type, *operands, **settings)
    if not isinstance(value, Signal):
        return value
    if example.shape[:1] != (batch,):
        raise Unsupported("a reshape that mixes rows")
    if example.dtype.kind in "biu":
        raise Unsupported("rounding to whole numbers")
    return value.reshaped(example.shape[1:])


def _place_of(node: onnx.NodeProto) -> str:
    return f"Layer {node.name or node.output[0]!r} ({node.op_type})"
