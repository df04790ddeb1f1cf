"""Tracing an ONNX graph. Its reference evaluator supplies every constant, and does every move."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx.inliner import inline_local_functions
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun

from standda_jax.importers import spatial
from standda_jax.importers.frameworks.onnx_rules import MOVES, RULES
from standda_jax.importers.signal import (
    RANDOM,
    Refused,
    Signal,
    Unsupported,
    at_place,
    is_recorded,
    refusal,
)
from standda_jax.importers.traced import (
    SHAPE_CURE,
    TRACED_ROWS,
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

OF_SHAPE_ONLY = ("Shape", "Size")
DRAWS = re.compile("Random.*|Bernoulli|Multinomial")


@dataclass(frozen=True, eq=False, kw_only=True)
class _RowsElsewhere(Refused):
    """A signal after moves that took its rows off the first axis. Later moves may undo that."""

    signal: Signal
    move: Callable[[np.ndarray], list[Any]]


class BatchNormalization(OpRun):
    """Before opset 14, the evaluator's own takes a stated momentum for training mode."""

    def _run(self, x: np.ndarray, *arrays: np.ndarray, **settings: Any) -> tuple[np.ndarray]:
        gain, offset, mean, variance = (a.reshape(-1, *[1] * (x.ndim - 2)) for a in arrays)
        standardised = (x - mean) / np.sqrt(variance + settings["epsilon"])
        return ((standardised * gain + offset).astype(x.dtype),)


def trace_onnx(network: Any, request: Request) -> Traced:
    """Trace a `ModelProto`, or the path of one."""
    model = inline_local_functions(
        network if isinstance(network, onnx.ModelProto) else _load(network)
    )
    output = chosen_output({value.name: value for value in model.graph.output}, request.output)
    graph = (model := _leading_to(model, output)).graph
    values: dict[str, Any] = {x.name: onnx.numpy_helper.to_array(x) for x in graph.initializer}
    inputs = [value for value in graph.input if value.name not in values]
    if len(inputs) != 1:
        raise ValueError(f"The network must take one table, but has {len(inputs)} inputs.")
    name, kind = inputs[0].name, inputs[0].type.tensor_type
    batch, *stated = [dimension.dim_value for dimension in kind.shape.dim] or [0]
    shape = _row_shape(name, tuple(stated), request)
    dtype = onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type)
    with at_place(f"The network's input {name!r}"):
        check_precision(dtype if dtype.kind not in "iu" else np.float32)

    # A graph that states its number of rows may depend on it.
    tracer = _Tracer({x.domain: x.version for x in model.opset_import}, batch or TRACED_ROWS, dtype)
    values |= {name: Signal(shape), "": None}
    for node in graph.node:
        operands = [values[operand] for operand in node.input]
        if node.op_type in OF_SHAPE_ONLY and isinstance(operands[0], Refused):
            # A value that has no layers here may still lend its shape.
            part = _leading_to(model, onnx.helper.make_empty_tensor_value_info(node.input[0]))
            with suppress(Exception):
                feed = {name: np.zeros((tracer.rows, *shape), dtype)}
                operands = _evaluator_of(part)(None, feed)
        results = tracer.results_of(node, operands)
        values.update(zip(node.output, results, strict=False))
    signal, evaluate = signal_of(values[output.name]), _evaluator_of(model)

    def original(rows: np.ndarray) -> np.ndarray:
        parts = (rows[start : start + tracer.rows] for start in range(0, len(rows), tracer.rows))
        feeds = (np.resize(part, (tracer.rows, *shape)).astype(dtype) for part in parts)
        return np.concatenate([evaluate(None, {name: feed})[0] for feed in feeds])[: len(rows)]

    return Traced(shape, signal, original)


def _row_shape(name: str, stated: Shape, request: Request) -> Shape:
    if stated and 0 not in stated:
        return settled_shape(stated, request)
    for shape in filter(None, [request.input_shape or request.likely_shape]):
        pairs = zip(stated, shape, strict=False)
        if len(stated) in (0, len(shape)) and all(own in (0, size) for own, size in pairs):
            return shape
    sizes = tuple(size or "any" for size in stated)
    raise ValueError(f"The network's input {name!r} has rows of the shape {sizes}. {SHAPE_CURE}")


def _leading_to(model: onnx.ModelProto, output: onnx.ValueInfoProto) -> onnx.ModelProto:
    """Drop the nodes and inputs that this output does not need."""
    needed, nodes = {output.name}, []
    for node in reversed(model.graph.node):
        if not needed.isdisjoint(node.output):
            needed.update(filter(None, node.input))
            nodes.append(node)
    inputs, weights = (
        [x for x in part if x.name in needed]
        for part in (model.graph.input, model.graph.initializer)
    )
    graph = onnx.helper.make_graph(nodes[::-1], model.graph.name, inputs, [output], weights)
    return onnx.helper.make_model(
        graph, opset_imports=model.opset_import, ir_version=model.ir_version
    )


def _evaluator_of(model: onnx.ModelProto) -> Callable[..., Any]:
    """Use ONNX Runtime if it is there and can run the graph: the reference is slow."""
    session = None
    with suppress(Exception):  # Its errors share no base class.
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        providers = ["CPUExecutionProvider"]
        session = onnxruntime.InferenceSession(model.SerializeToString(), options, providers)

    def evaluate(outputs: None, feed: dict[str, np.ndarray]) -> Any:
        # It refuses some graphs only when they run, such as "same" padding with a dilation.
        if session is not None:
            with suppress(Exception):
                return session.run(outputs, feed)
        try:
            return ReferenceEvaluator(model, new_ops=[BatchNormalization]).run(outputs, feed)
        except Exception as error:
            raise ValueError(
                f"The ONNX graph cannot be run, to check its layers: {error}"
            ) from error

    return evaluate


class _Tracer(NamedTuple):
    opsets: dict[str, int]
    rows: int
    dtype: np.dtype

    def evaluate(self, node: onnx.NodeProto, *operands: Any) -> list[Any]:
        feed = {name: value for name, value in zip(node.input, operands, strict=True) if name}
        ends = (
            [onnx.helper.make_empty_tensor_value_info(x) for x in part]
            for part in (feed, node.output)
        )
        graph = onnx.helper.make_graph([node], "node", *ends)
        with np.errstate(all="ignore"):
            return ReferenceEvaluator(graph, self.opsets, new_ops=[BatchNormalization]).run(
                None, feed
            )

    def results_of(self, node: onnx.NodeProto, operands: list[Any]) -> list[Any]:
        """Compute what is constant, and record the rest."""
        kind, place = node.op_type, _place_of(node)
        if DRAWS.fullmatch(kind):
            return [refusal(place, Unsupported(RANDOM))]
        if kind in OF_SHAPE_ONLY and isinstance(operands[0], Signal):
            operands = [np.empty((self.rows, *operands[0].shape), dtype=bool)]
        if kind == "CastLike" and isinstance(operands[1], Signal):
            operands = [operands[0], np.empty(0, self.dtype)]
        is_standard = node.domain in ("", "ai.onnx") and not any(
            x.HasField("g") for x in node.attribute
        )
        if is_standard and not any_recorded(operands):
            return self.evaluate(node, *operands)
        result = recorded(place, operands, partial(self._record, node, operands, is_standard))
        is_one_move = kind in MOVES and len(node.output) == 1 and not any_recorded(operands[1:])
        if is_standard and is_one_move and isinstance(result, Refused):
            result = self._after_earlier_moves(node, operands, result)
        if isinstance(result, list):
            return result
        further = refusal(place, Unsupported(f"a further output of '{kind}'"))
        return [result, *[result if isinstance(result, Refused) else further] * len(node.output)]

    def _after_earlier_moves(
        self, node: onnx.NodeProto, operands: list[Any], refused: Refused
    ) -> Any:
        """Take a run of moves as one. PyTorch writes indexing as Transpose, GatherND, Transpose."""
        first, *rest = operands
        if not isinstance(first, Signal | _RowsElsewhere):
            return refused
        signal = first if isinstance(first, Signal) else first.signal

        def move(rows: np.ndarray) -> list[Any]:
            moved = rows if isinstance(first, Signal) else first.move(rows)[0]
            return self.evaluate(node, moved, *rest)

        try:
            return apply_move(node.op_type, move, [signal], self.rows)
        except Unsupported:
            return _RowsElsewhere(refused.message, signal=signal, move=move)

    def _record(self, node: onnx.NodeProto, operands: list[Any], is_standard: bool) -> Any:
        kind = node.op_type
        settings = {item.name: onnx.helper.get_attribute_value(item) for item in node.attribute}
        if not is_standard:
            raise Unsupported(f"'{kind}'")
        if kind == "BatchNormalization" and any(node.output[1:]):
            raise Unsupported("batch normalisation with the batch's own statistics")
        if kind == "Cast":
            check_precision(onnx.helper.tensor_dtype_to_np_dtype(settings["to"]))
        if (
            kind in (*MOVES, "Resize", "Upsample")
            and kind != "Concat"
            and any_recorded(operands[1:])
        ):
            raise Unsupported(f"'{kind}' at places that depend on the rows")
        if kind in ("Resize", "Upsample"):
            return self._resize(node, operands, settings)
        if kind in MOVES:
            if kind == "Concat":
                operands = [x if is_recorded(x) else x.astype(float) for x in operands]
            return apply_move(kind, partial(self.evaluate, node), operands, self.rows)
        return apply_rule(RULES, kind, *operands, **settings)

    def _resize(
        self, node: onnx.NodeProto, operands: list[Any], settings: dict[str, Any]
    ) -> Signal:
        """Resize one axis at a time, by what the evaluator makes of each unit vector."""
        x, *rest = operands
        if node.op_type == "Upsample" or self.opsets[node.domain] < 11:
            rest = [None, *(rest or [np.array(settings.pop("scales"), np.float32)])]
            settings |= {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        scales, sizes = [*rest, np.empty(0), np.empty(0)][1:3]
        by_size, shape = sizes is not None and sizes.size > 0, (self.rows, *x.shape)
        crops = settings.get("coordinate_transformation_mode") == b"tf_crop_and_resize"
        if crops or settings.get("keep_aspect_ratio_policy", b"stretch") != b"stretch":
            raise Unsupported("'Resize' with a crop or a fixed aspect ratio")
        axes = settings.pop("axes", range(len(shape)))
        names = ["x", "", "", "wanted"] if by_size else ["x", "", "wanted"]
        alone = onnx.helper.make_node("Resize", names, ["y"], **settings)
        newest = self._replace(opsets={"": onnx.defs.onnx_opset_version()})
        for axis, wanted in zip(axes, sizes if by_size else scales, strict=True):
            size = shape[axis]
            if wanted == (size if by_size else 1):
                continue
            if axis % len(shape) == 0:
                raise Unsupported(spatial.MIXES_ROWS.format("Resize"))
            given = [None] * (len(names) - 2), np.array([wanted])
            matrix = [newest.evaluate(alone, unit, *given[0], given[1])[0] for unit in np.eye(size)]
            x = spatial.along(x, axis % len(shape), np.array(matrix))
        return x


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


def _place_of(node: onnx.NodeProto) -> str:
    return f"Layer {node.name or node.output[0]!r} ({node.op_type})"
