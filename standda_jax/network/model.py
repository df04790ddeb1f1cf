"""The detector as a pytree: a feature extractor followed by an autoencoder."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from standda_jax.basics.checks import check_finite
from standda_jax.basics.precision import as_float64, in_trace, is_traced, x64_is_on
from standda_jax.network.layers import Layer
from standda_jax.network.scores import ERRORS, Error


@jax.tree_util.register_pytree_node_class
class Model:
    """A detector that scores a row x by the error f - autoencoder(f), where f = extractor(x).

    Args:
        extractor: Layers from a row to its features. Without any, the features are the row.
        autoencoder: Layers from the features to their reconstruction.
        error: Whether the score sums the "absolute" errors, as in the paper, or the "squared" ones.

    >>> import numpy as np, standda_jax as sd
    >>> sd.Model([sd.Dense(np.ones((3, 2))), sd.ReLU()], [sd.Dense(np.eye(2) / 2)])
    Model(extractor=[Dense(3 -> 2), ReLU()], autoencoder=[Dense(2 -> 2)])
    """

    def __init__(
        self,
        extractor: Iterable[Layer] = (),
        autoencoder: Iterable[Layer] | None = None,
        *,
        error: Error = "absolute",
    ) -> None:
        if autoencoder is None:
            raise TypeError("Model needs an autoencoder, as in sd.Model(autoencoder=layers).")
        if not isinstance(error, str) or error not in ERRORS:
            raise ValueError(f"error must be 'absolute' or 'squared', not {error!r}.")
        self.error = error
        self.extractor = as_layers(extractor, "extractor")
        self.autoencoder = as_layers(autoencoder, "autoencoder")

    def __repr__(self) -> str:
        error = "" if self.error == "absolute" else f", error={self.error!r}"
        return (
            f"Model(extractor={list(self.extractor)}, autoencoder={list(self.autoencoder)}{error})"
        )

    def score(self, rows: ArrayLike) -> Float[Array, "..."]:
        """The reconstruction error of one row, or of each row along the last axis.

        It is a pure function, so it works under `jax.jit`, `jax.vmap` and `jax.grad`, in the
        precision that JAX is set to. Outside of those it computes in float64, as `infer` does.

        >>> import numpy as np, standda_jax as sd
        >>> print(sd.Model(autoencoder=[sd.Dense(np.eye(2) / 2)]).score([[1.0, -3.0], [0.0, 1.0]]))
        [2.  0.5]
        """
        table = as_float64(rows, "rows")
        if not table.ndim:
            raise ValueError("rows must be a row or a table, not a single number.")
        check_widths(self, table.shape[-1])
        if in_trace((self, table)):
            return _scores(self, table)
        keeps_float64 = x64_is_on()
        with jax.enable_x64(True):
            scores = _scores(self, table)
        return scores if keeps_float64 else np.asarray(scores)  # type: ignore[return-value]

    def _features_and_residual(self, rows: Float[Array, "... d"]) -> tuple[Array, Array]:
        features = reduce(lambda x, layer: layer(x), self.extractor, rows)
        return features, features - reduce(lambda x, layer: layer(x), self.autoencoder, features)

    def tree_flatten(self) -> tuple[tuple[Any, Any], Error]:
        return (self.extractor, self.autoencoder), self.error

    @classmethod
    def tree_unflatten(cls, error: Error, parts: tuple[Any, Any]) -> "Model":
        model = object.__new__(cls)
        (model.extractor, model.autoencoder), model.error = parts, error
        return model


@jax.jit
def _scores(model: Model, rows: Float[Array, "... d"]) -> Float[Array, "..."]:
    return ERRORS[model.error].of(model._features_and_residual(rows)[1])


def as_layers(layers: Iterable[Layer], part: str) -> tuple[Layer, ...]:
    """Return `layers` as a tuple, or an error that names the `part`."""
    cure = "Pass a list of layers such as sd.Dense, or sd.parse_network(module)."
    if not isinstance(layers, Iterable):
        raise TypeError(f"{part} is a {type(layers).__name__}, not a list of layers. {cure}")
    layers = tuple(layers)
    for index, layer in enumerate(layers):
        if not isinstance(layer, Layer):
            raise TypeError(f"{part}[{index}] is a {type(layer).__name__}, not a layer. {cure}")
    return layers


def check_widths(model: Model, columns: int) -> None:
    """Raise unless the layers fit one another and data with this many columns."""
    features = width_after(model.extractor, columns, "extractor")
    reconstructed = width_after(model.autoencoder, features, "autoencoder")
    if reconstructed != features:
        raise ValueError(
            f"The autoencoder returns {reconstructed} columns, but must reconstruct the "
            f"extractor's {features}."
        )


def width_after(layers: tuple[Layer, ...], width: int, part: str) -> int:
    """Count the units that come out of `layers`, or name the layer that does not fit."""
    for index, layer in enumerate(layers):
        try:
            width = layer.output_width(width)
        except ValueError as error:
            raise ValueError(f"{part}[{index}], {layer!r}, {error}.") from None
    return width


def check_rows(model: Model, tables: dict[str, Any], gaps_allowed: bool = False) -> None:
    """Raise unless the model and these tables, "target" among them, fit and are finite."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be an sd.Model, not a {type(model).__name__}.")
    for name, rows in tables.items():
        if rows.ndim != 2:
            raise ValueError(
                f"{name} must be a matrix, rows x columns, but has shape {rows.shape}. "
                "For many data sets at once, use jax.vmap."
            )
        if rows.size == 0 and name != "source":
            raise ValueError(f"{name} is empty: its shape is {rows.shape}.")
        check_finite(name, rows, gaps_allowed)
    columns = tables["target"].shape[1]
    for name, rows in tables.items():
        if rows.shape[1] != columns:
            raise ValueError(f"{name} has {rows.shape[1]} columns, but target has {columns}.")
    check_widths(model, columns)
    leaves = jax.tree.leaves(model)
    if not is_traced(leaves) and all(np.isfinite(leaf).all() for leaf in leaves):
        return
    for part in ("extractor", "autoencoder"):
        for index, layer in enumerate(getattr(model, part)):
            for leaf in jax.tree.leaves(layer):
                check_finite(f"{part}[{index}]", leaf)
