"""`parse_network`: a Flax module as a list of layers."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from standda_jax.network.blocks import apply_layers
from standda_jax.network.layers import Layer
from standda_jax.network.tracing import layers_of

PROBE_ROWS = 7
PROBE_SCALES = np.geomspace(0.01, 100, PROBE_ROWS)[:, None]
# Admits a module that computes in float32, and none that computes something else.
PROBE_RTOL = 1e-4


def parse_network(module: Any) -> list[Layer]:
    """The layers of a trained Flax module, for `Model`.

    It follows what the module computes, not the order of its attributes, and checks the result
    against the module on probe rows. The module is left as it is.

    Args:
        module: An `nnx.Module`, or a linen module bound to its variables, that maps rows to rows
            by a chain of dense layers and ReLUs.

    >>> from flax import nnx
    >>> rngs = nnx.Rngs(0)
    >>> parse_network(nnx.Sequential(nnx.Linear(3, 8, rngs=rngs), nnx.relu))
    [Dense(3 -> 8), ReLU()]
    """
    with jax.enable_x64(True):
        function, arrays = _as_function(module)
        probe = _probe_rows(function, arrays)
        layers = layers_of(function, probe)
        theirs, ours = jax.device_get(
            jax.jit(lambda rows: (function(rows), apply_layers(layers, rows)))(probe)
        )
    if not (np.isfinite(theirs).all() and np.isfinite(ours).all()):
        raise ValueError("The module returns NaN or infinite values. Did its training diverge?")
    if (np.abs(ours - theirs) > PROBE_RTOL * np.abs(theirs).max(axis=1, keepdims=True)).any():
        raise ValueError(
            "The module's output differs from that of the layers read from it. If it computes in "
            "less than float32, set its dtype to float32."
        )
    return layers


def _as_function(module: Any) -> tuple[Callable[[Any], Any], list[Any]]:
    """A call of `module` that cannot change it, and the module's arrays."""
    from flax import linen, nnx

    if isinstance(module, nnx.Module):
        graph, state = nnx.split(module)

        def call_copy(rows: Any) -> Any:
            return nnx.merge(graph, state, copy=True)(rows)

        return call_copy, jax.tree.leaves(state)
    if isinstance(module, linen.Module):
        if module.scope is None:
            raise ValueError("A linen module holds no weights. Pass module.bind(variables).")
        unbound, variables = module.unbind()
        return (lambda rows: unbound.apply(variables, rows)), jax.tree.leaves(variables)
    raise TypeError(f"parse_network takes a Flax module, not a {type(module).__name__}.")


def _probe_rows(function: Callable[[Any], Any], arrays: list[Any]) -> np.ndarray:
    """Rows that the module accepts. It does not state their width, but one of its matrices does."""
    failure = None
    for width in dict.fromkeys(array.shape[0] for array in arrays if np.ndim(array) == 2):
        probe = PROBE_SCALES * np.random.default_rng(0).normal(size=(PROBE_ROWS, width))
        try:
            jax.eval_shape(function, probe)
        except Exception as error:  # Flax's own errors share no base class with JAX's.
            failure = failure or error
        else:
            return probe
    cause = "it has no dense layer" if failure is None else str(failure)
    raise ValueError(f"The module cannot be called on a table of rows alone: {cause}") from failure
