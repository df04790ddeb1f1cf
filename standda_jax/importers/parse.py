"""`parse_network`: another framework's network as a list of layers."""

import os
import sys
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from standda_jax.basics.precision import as_float64
from standda_jax.importers.lowering import Lowering
from standda_jax.importers.steps import Function, count_steps, run
from standda_jax.importers.traced import Traced, import_extra
from standda_jax.network.blocks import apply_layers
from standda_jax.network.forward import ROWS_PER_BATCH, plain_scores
from standda_jax.network.layers import Layer
from standda_jax.network.model import Model, as_layers, check_widths

# Other rows than the traced ones, and another number of them.
PROBE_SCALES = np.geomspace(0.01, 100, 33)[:, None]
# Admits a network that computes in float32, and none that computes something else.
PROBE_RTOL = 1e-4
MIN_TOLERANCE = 1e-5
# Connections that cross one another repeat their paths, which can double the count each time.
MAX_STEPS = 20_000


class Parsed(NamedTuple):
    """A network's layers, beside the original."""

    layers: list[Layer]
    replaced: list[str]  # the smooth activations
    original: Function


def parse_network(network: Any, *, approximate: float | None = None) -> list[Layer]:
    """The layers of a trained network, for `Model`.

    It follows what the network computes, not the order of its attributes, and checks the result
    against the network on probe rows. The network is left as it is. An operation that has no
    layer here is an error that names it.

    Args:
        network: A `torch.nn.Module` in evaluation mode, a Keras 3 model, the path of an ONNX file
            or its `ModelProto`, a Flax `nnx.Module`, or a linen module bound to its variables.
            None gives no layers, as for plain autoencoder detection.
        approximate: If given, each smooth activation, such as tanh, becomes a piecewise-linear
            one that is nowhere further from it than this. The p-values are then exact for the
            approximated detector, which is also the one that flags. See `compare_scores`.

    >>> from flax import nnx
    >>> rngs = nnx.Rngs(0)
    >>> parse_network(nnx.Sequential(nnx.Linear(3, 8, rngs=rngs), nnx.relu))
    [Dense(3 -> 8), ReLU()]
    >>> parse_network(nnx.Sequential(nnx.Linear(3, 8, rngs=rngs), nnx.tanh), approximate=0.01)
    [Dense(3 -> 8), PiecewiseLinear(12 knots)]
    """
    return read_network(network, approximate).layers


def compare_scores(
    model: Model, extractor: Any, autoencoder: Any, rows: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The scores of `rows` by `model`, and by the networks that it was parsed from.

    The second come from the networks' own framework, so the two show what `approximate` changed.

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
    extract, rebuild = (_original_of(_trace(network)) for network in (extractor, autoencoder))
    return plain_scores(model, table), original_scores(extract, rebuild, model, table)


def original_scores(
    extract: Function, rebuild: Function, model: Model, rows: np.ndarray
) -> np.ndarray:
    """The scores by the original networks, with the error that `model` uses."""
    scores = []
    for start in range(0, len(rows), ROWS_PER_BATCH):
        features = extract(rows[start : start + ROWS_PER_BATCH])
        residual = np.abs(features - rebuild(features))
        scores.append((residual**2 if model.error == "squared" else residual).sum(axis=1))
    return np.concatenate(scores)


def read_network(network: Any, tolerance: float | None) -> Parsed:
    """See `parse_network`. A list of layers is taken as it is."""
    if tolerance is not None and not (
        isinstance(tolerance, Real) and tolerance is not True and MIN_TOLERANCE <= tolerance <= 1
    ):
        raise ValueError(
            f"approximate must be an error from {MIN_TOLERANCE:g} to 1, such as 0.001, not "
            f"{tolerance!r}."
        )
    traced = _trace(network)
    original = _original_of(traced)
    if not isinstance(traced, Traced):
        return Parsed(list(traced), [], original)
    if count_steps(traced.steps, MAX_STEPS) > MAX_STEPS:
        raise ValueError(
            f"With each of its paths written out, the network has over {MAX_STEPS} steps."
        )

    lowering = Lowering(tolerance)
    layers = lowering.layers(traced.steps)
    exact = (lambda rows: run(traced.steps, rows)) if lowering.replaced else _original_of(layers)
    _check_on_probe(exact, original, traced.width)
    return Parsed(layers, lowering.replaced, original)


def _trace(network: Any) -> Traced | Sequence[Layer]:
    """A framework that the user has not imported cannot have made `network`."""

    def is_from(package: str, name: str) -> bool:
        return isinstance(network, getattr(sys.modules.get(package), name, ()))

    if network is None or isinstance(network, list | tuple):
        return as_layers(network or (), "network")
    if is_from("keras", "Layer"):  # On PyTorch's back end it is a torch module too.
        from standda_jax.importers.from_keras import trace_keras

        return trace_keras(network)
    if is_from("torch.nn", "Module"):
        from standda_jax.importers.from_torch import trace_torch

        return trace_torch(network)
    if is_from("flax.nnx", "Module") or is_from("flax.linen", "Module"):
        from standda_jax.importers.from_flax import trace_flax

        return trace_flax(network)
    if isinstance(network, str | os.PathLike) or is_from("onnx", "ModelProto"):
        import_extra("onnx")
        from standda_jax.importers.from_onnx import trace_onnx

        return trace_onnx(network)
    cure = " Load a state dict into its module first." if isinstance(network, dict) else ""
    raise TypeError(
        "A network is a PyTorch, Keras 3 or Flax module, or the path of an ONNX file, not a "
        f"{type(network).__name__}.{cure}"
    )


def _original_of(network: Traced | Sequence[Layer]) -> Function:
    """A function from tables to flat tables, in float64."""

    def function(rows: np.ndarray) -> np.ndarray:
        if isinstance(network, Traced):
            return np.asarray(network.original(rows), np.float64).reshape(len(rows), -1)
        with jax.enable_x64(True):
            return np.asarray(_compiled_layers(network, rows))

    return function


_compiled_layers = jax.jit(apply_layers)


def _check_on_probe(ours: Function, original: Function, width: int) -> None:
    rng = np.random.default_rng(1)
    probe = PROBE_SCALES * rng.normal(size=(len(PROBE_SCALES), width))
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
