"""`parse_network`: another framework's network as a list of layers."""

import math
import os
import sys
from collections.abc import Iterable, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from standda_jax.basics.checks import whole_number
from standda_jax.basics.precision import as_float64, in_trace
from standda_jax.importers.approximation import on_lines
from standda_jax.importers.lowering import Lowering
from standda_jax.importers.steps import Curve, Function, Step, count_steps, run, treat_units_alike
from standda_jax.importers.traced import (
    SHAPE_CURE,
    TRIAL_WIDTHS,
    Request,
    Shape,
    Traced,
    full_precision,
    import_extra,
)
from standda_jax.network.activation import PiecewiseLinear
from standda_jax.network.blocks import apply_layers
from standda_jax.network.forward import plain_scores, rows_per_batch
from standda_jax.network.layers import Layer
from standda_jax.network.model import Model, as_layers, check_widths
from standda_jax.network.scores import ERRORS

# Other rows than the traced ones, and another number of them.
PROBE_SCALES = np.geomspace(0.01, 100, 33)[:, None]
# Admits a network that computes in float32, and none that computes something else.
PROBE_RTOL = 1e-4
WIDE = 256  # From so many columns on, a quarter of the rows hold numbers enough.
MIN_TOLERANCE = 1e-5
# Connections that cross one another repeat their paths, which can double the count each time.
MAX_STEPS = 20_000


class Parsed(NamedTuple):
    """A network's layers, beside the original."""

    layers: list[Layer]
    replaced: list[str]  # the smooth activations
    original: Function
    output_shape: Shape | None  # None for a list of layers


def parse_network(
    network: Any,
    *,
    approximate: float | None = None,
    input_shape: Sequence[int] | None = None,
    output: int | str | None = None,
) -> list[Layer]:
    """The layers of a trained network, for `Model`.

    It follows what the network computes, not the order of its attributes, and checks the result
    against the network on probe rows. The network is left as it is. An operation that has no
    layer here is an error that names it.

    Args:
        network: A `torch.nn.Module` in evaluation mode, a Keras 3 model, the path of an ONNX file
            or its `ModelProto`, a Flax `nnx.Module`, a linen module bound to its variables, a
            JAX function of a table of rows, or
            scikit-learn's `MLPRegressor`, scalers and PCA, alone or in a `Pipeline`. None gives no
            layers, as for plain autoencoder detection.
        approximate: If given, each smooth activation, such as tanh, becomes a piecewise-linear
            one that is nowhere further from it than this. The p-values are then exact for the
            approximated detector, which is also the one that flags. See `compare_scores`.
        input_shape: One sample's shape in the framework's own order, such as (1, 28, 28), where
            the network does not state it. The layers take each sample flattened, as `reshape` does.
        output: Which of several outputs to take, by position or name. Operations that do not lead
            to it are ignored.

    >>> from flax import nnx
    >>> rngs = nnx.Rngs(0)
    >>> parse_network(nnx.Sequential(nnx.Linear(3, 8, rngs=rngs), nnx.relu))
    [Dense(3 -> 8), ReLU()]
    >>> parse_network(nnx.Sequential(nnx.Linear(3, 8, rngs=rngs), nnx.tanh), approximate=0.01)
    [Dense(3 -> 8), PiecewiseLinear(12 knots)]
    """
    is_flax = isinstance(network, getattr(sys.modules.get("flax.nnx"), "Module", ()))
    if not isinstance(network, list | tuple | None) and in_trace(network if is_flax else ()):
        raise RuntimeError(
            "parse_network reads a network's weights, so it cannot run inside jax.jit. Call it "
            "outside, and pass the sd.Model in."
        )
    return read_network(network, approximate, request_for(input_shape, output)).layers


def compare_scores(
    model: Model,
    extractor: Any,
    autoencoder: Any,
    rows: ArrayLike,
    *,
    input_shape: Sequence[int] | None = None,
    output: int | str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The scores of `rows` by `model`, and by the networks that it was parsed from.

    The second come from the networks' own framework, so the two show what `approximate` changed.
    `input_shape` is that of the first network, and `output` that of the autoencoder.

    >>> import numpy as np, standda_jax as sd
    >>> from flax import nnx
    >>> network = nnx.Sequential(nnx.Linear(3, 3, rngs=nnx.Rngs(0)), nnx.tanh)
    >>> model = sd.Model([], sd.parse_network(network, approximate=0.001))
    >>> ours, original = sd.compare_scores(model, None, network, np.eye(3))
    >>> print(np.abs(ours - original).max() < 0.003)
    True
    """
    table = np.asarray(as_float64(rows, "rows"))
    if table.ndim != 2 or not len(table):
        raise ValueError(f"rows must be a table, rows x columns, but has shape {table.shape}.")
    check_widths(model, table.shape[1])
    request = request_for(input_shape, output)._replace(likely_shape=table.shape[1:])
    first = _trace(extractor, request._replace(output=None))
    shape = first.output.shape if isinstance(first, Traced) else None
    extract, rebuild = map(_original_of, [first, _trace(autoencoder, after(request, first, shape))])
    return plain_scores(model, table), original_scores(extract, rebuild, model, table)


def original_scores(
    extract: Function, rebuild: Function, model: Model, rows: np.ndarray
) -> np.ndarray:
    """Return the scores by the original networks, with the error that `model` uses."""
    scores = []
    for start in range(0, len(rows), batch := rows_per_batch(rows.shape[1])):
        features = extract(rows[start : start + batch])
        scores.append(ERRORS[model.error].of(features - rebuild(features)))
    return np.concatenate(scores)


def request_for(input_shape: Any, output: Any) -> Request:
    """Return the two arguments of `parse_network`, checked."""
    if isinstance(output, bool) or not isinstance(output, Integral | str | None):
        raise ValueError(f"output must be a position or a name, not {output!r}.")
    if input_shape is not None:
        sizes = input_shape if isinstance(input_shape, Iterable) else [input_shape]
        input_shape = tuple(whole_number("Each of input_shape", size, least=1) for size in sizes)
    return Request(input_shape, int(output) if isinstance(output, Integral) else output)


def after(request: Request, extractor: Any, features: Shape | None) -> Request:
    """Make the autoencoder's request. `features` is the extractor's output shape, if known."""
    if features is not None:
        return Request(None, request.output, features)
    # A list of layers has no shapes, so the stated one is still the first.
    return request._replace(likely_shape=None) if extractor else request


def read_network(network: Any, tolerance: float | None, request: Request) -> Parsed:
    """See `parse_network`. A list of layers is taken as it is."""
    if tolerance is not None and not (
        isinstance(tolerance, Real) and tolerance is not True and MIN_TOLERANCE <= tolerance <= 1
    ):
        raise ValueError(
            f"approximate must be an error from {MIN_TOLERANCE:g} to 1, such as 0.001, not "
            f"{tolerance!r}."
        )
    traced = _trace(network, request)
    original = _original_of(traced)
    if not isinstance(traced, Traced):
        return Parsed(list(traced), [], original, None)
    steps, width = traced.output.steps, math.prod(traced.input_shape)
    if count_steps(steps, MAX_STEPS) > MAX_STEPS:
        raise ValueError(
            f"With each of its paths written out, the network has over {MAX_STEPS} steps."
        )
    ask = ValueError(f"The network's arrays do not tell how many columns it takes. {SHAPE_CURE}")
    if traced.is_guess and not treat_units_alike(steps):
        raise ask

    lowering = Lowering(tolerance, any_width=traced.is_guess)
    layers = lowering.layers(steps)
    _check_on_probe(steps, lowering.replaced, layers, original, width)
    if traced.is_guess:
        try:
            wider = _original_of(_trace(network, request._replace(input_shape=TRIAL_WIDTHS[1:])))
            _check_on_probe(steps, lowering.replaced, layers, wider, TRIAL_WIDTHS[1])
        except ValueError as error:
            raise ask from error
    replaced = [curve.smooth for curve in lowering.replaced]
    return Parsed(layers, replaced, original, None if traced.is_guess else traced.output.shape)


def _trace(network: Any, request: Request) -> Traced | Sequence[Layer]:
    """Pick the importer. A framework that is not imported cannot have made `network`."""

    def is_from(package: str, name: str) -> bool:
        return isinstance(network, getattr(sys.modules.get(package), name, ()))

    if network is None or isinstance(network, list | tuple):
        return as_layers(network or (), "network")
    if is_from("keras", "Layer"):  # On PyTorch's back end it is a torch module too.
        from standda_jax.importers.frameworks.from_keras import trace_keras

        return trace_keras(network, request)
    if is_from("torch.nn", "Module"):
        from standda_jax.importers.frameworks.from_torch import trace_torch

        return trace_torch(network, request)
    if is_from("flax.nnx", "Module") or is_from("flax.linen", "Module"):
        from standda_jax.importers.frameworks.from_flax import trace_flax

        return trace_flax(network, request)
    if isinstance(network, str | os.PathLike) or is_from("onnx", "ModelProto"):
        import_extra("onnx")
        from standda_jax.importers.frameworks.from_onnx import trace_onnx

        return trace_onnx(network, request)
    if is_from("sklearn.base", "BaseEstimator"):
        from standda_jax.importers.frameworks.from_sklearn import trace_sklearn

        return trace_sklearn(network)
    if callable(network) and not isinstance(network, type | np.ufunc):
        from standda_jax.importers.frameworks.from_flax import trace_flax

        return trace_flax(network, request)
    cure = " Load a state dict into its module first." if isinstance(network, dict) else ""
    raise TypeError(
        "A network is a PyTorch, Keras 3 or Flax module, a JAX function, a scikit-learn model, or "
        f"the path of an ONNX file, not a {type(network).__name__}.{cure}"
    )


def _original_of(network: Traced | Sequence[Layer]) -> Function:
    """Return a function from tables to flat tables, in float64."""

    def function(rows: np.ndarray) -> np.ndarray:
        if isinstance(network, Traced):
            with full_precision():
                return np.asarray(network.original(rows), np.float64).reshape(len(rows), -1)
        with jax.enable_x64(True):
            return np.asarray(_compiled_layers(network, rows))

    return function


_compiled_layers = jax.jit(apply_layers)


def _check_on_probe(
    steps: Sequence[Step],
    replaced: dict[Curve, PiecewiseLinear],
    layers: list[Layer],
    original: Function,
    width: int,
) -> None:
    """Compare with the original. Approximations are checked to the steps, and from them."""
    if replaced:
        _compare(partial(run, steps), original, width)
        lines = {curve: partial(on_lines, layer) for curve, layer in replaced.items()}
        original = partial(run, steps, instead=lines)
    _compare(_original_of(layers), original, width)


def _compare(ours: Function, original: Function, width: int) -> None:
    rng = np.random.default_rng(1)
    scales = PROBE_SCALES[:: 4 if width >= WIDE else 1]
    probe = scales * rng.normal(size=(len(scales), width))
    with np.errstate(all="ignore"):
        theirs, read = original(probe), ours(probe)
        nudged = ours(probe * (1 + PROBE_RTOL * rng.normal(size=probe.shape)))
    if not (np.isfinite(theirs).all() and np.isfinite(read).all()):
        raise ValueError("The network returns NaN or infinite values. Did its training diverge?")
    # Where large units cancel or saturate, float32's rounding scales with them, not the output.
    size = np.abs(read).max(axis=1, keepdims=True)
    allowed = PROBE_RTOL * (size + np.median(size)) + np.abs(nudged - read).max(1, keepdims=True)
    if read.shape != theirs.shape or (np.abs(read - theirs) > allowed).any():
        raise ValueError(
            "The network's output differs from that of the layers read from it. It must compute "
            "in at least float32, and not depend on the number of rows or on earlier calls."
        )
