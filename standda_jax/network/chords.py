"""Bounds on a score along a line, without a stop at the knots of a model's last layers.

A unit that bends within a stretch is taken along its chord. That moves the reconstruction by no
more than the unit's distance from its chord, times the most that later layers can enlarge it.
That factor grows about sevenfold with each layer, so this pays for the last two only. In the
paper's architecture they hold a third of all knots, and in a convolutional decoder about half.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from standda_jax.kernels.si_relu import Backend
from standda_jax.kernels.xla import Lines
from standda_jax.network.forward import just_past, model_along_line
from standda_jax.network.layers import Layer
from standda_jax.network.model import Model
from standda_jax.network.scores import ERRORS

MAX_CHORD_LAYERS = 2


class LastLayers(NamedTuple):
    """The autoencoder's last layers."""

    layers: tuple[Layer, ...]
    sensitivities: list[Array]  # of the residual's norm to each layer's outputs


def split_last_layers(model: Model, features: int) -> tuple[Model, LastLayers]:
    """Split off the last layers, which hold at most half of the model's activations."""
    layers, power = model.autoencoder, ERRORS[model.error].degree
    bends = min(MAX_CHORD_LAYERS, sum(x._bends for x in (*model.extractor, *layers)) // 2)
    start, found = len(layers), [jnp.ones(features)]
    while bends and start and layers[start - 1]._has_chord_bound:
        start -= 1
        bends -= layers[start]._bends
        # The first step gives each unit's own norm; the triangle inequality the others.
        found.insert(0, layers[start].sensitivity(found[0], power) ** (1 / power))
        power = 1
    body = Model(model.extractor, layers[:start], error=model.error)
    return body, LastLayers(layers[start:], found[1:])


def bound_stretch(
    body: Model, last: LastLayers, row: Lines, start: Scalar, limit: Scalar, backend: Backend
) -> tuple[Scalar, Scalar, Scalar]:
    """Return the body's next knot past `start`, or `limit`; and bounds on the score up to there."""
    features, inner = model_along_line(body, row, just_past(start), backend)
    end = jnp.minimum(inner.upper, limit)
    at = jnp.stack([start, end])[:, None]
    given, rebuilt = (piece.lines[0] + at * piece.lines[1] for piece in (features, inner))
    slack = jnp.zeros(())
    for layer, sensitivity in zip(*last, strict=True):
        if (chord_gap := layer.chord_gap(rebuilt)) is not None:
            slack += (chord_gap * sensitivity).sum()
        rebuilt = layer(rebuilt)
    error = ERRORS[body.error]
    norms = jnp.stack(error.between(*(given - rebuilt))).clip(min=0) ** (1 / error.degree)
    lowest, highest = (norms + jnp.stack([-slack, slack])).clip(min=0) ** error.degree
    return end, lowest, highest
