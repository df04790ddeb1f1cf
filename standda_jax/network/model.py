"""The detector as a pytree: a feature extractor followed by an autoencoder."""

from collections.abc import Iterable
from typing import Any

import jax

from standda_jax.basics.checks import check_finite
from standda_jax.network.errors import ERRORS, Error
from standda_jax.network.layers import Layer


@jax.tree_util.register_pytree_node_class
class Model:
    """A detector that scores a row x by the error f - autoencoder(f), where f = extractor(x).

    Args:
        extractor: Layers from a row to its features.
        autoencoder: Layers from the features to their reconstruction.
        error: Whether the score sums the "absolute" errors, as in the paper, or the "squared" ones.

    >>> import numpy as np, standda_jax as sd
    >>> sd.Model([sd.Dense(np.ones((3, 2))), sd.ReLU()], [sd.Dense(np.eye(2) / 2)])
    Model(extractor=[Dense(3 -> 2), ReLU()], autoencoder=[Dense(2 -> 2)])
    """

    def __init__(
        self, extractor: Iterable[Layer], autoencoder: Iterable[Layer], *, error: Error = "absolute"
    ) -> None:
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

    def tree_flatten(self) -> tuple[tuple[Any, Any], Error]:
        return (self.extractor, self.autoencoder), self.error

    @classmethod
    def tree_unflatten(cls, error: Error, parts: tuple[Any, Any]) -> "Model":
        model = object.__new__(cls)
        (model.extractor, model.autoencoder), model.error = parts, error
        return model


def as_layers(layers: Iterable[Layer], part: str) -> tuple[Layer, ...]:
    """`layers` as a tuple, or an error that names the `part`."""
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
    """How many units come out of `layers`, or an error that names the one that does not fit."""
    for index, layer in enumerate(layers):
        try:
            width = layer.output_width(width)
        except ValueError as error:
            raise ValueError(f"{part}[{index}], {layer!r}, {error}.") from None
    return width


def check_rows(model: Model, tables: dict[str, Any]) -> None:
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
        check_finite(name, rows)
    columns = tables["target"].shape[1]
    for name, rows in tables.items():
        if rows.shape[1] != columns:
            raise ValueError(f"{name} has {rows.shape[1]} columns, but target has {columns}.")
    check_widths(model, columns)
    for part in ("extractor", "autoencoder"):
        for index, layer in enumerate(getattr(model, part)):
            for leaf in jax.tree.leaves(layer):
                check_finite(f"{part}[{index}]", leaf)
