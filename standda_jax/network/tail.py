"""Bounds on a score along a line, without a stop at the knots of a model's last layers.

A unit that bends within a stretch is taken along its chord. That moves the reconstruction by no
more than the unit's distance from its chord, times the most that later layers can enlarge it.
That factor grows about sevenfold with each layer, so this pays for the last two only. In the
paper's architecture they hold a third of all knots.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from standda_jax.kernels.si_relu import Backend
from standda_jax.kernels.xla import Lines
from standda_jax.network.errors import ERRORS
from standda_jax.network.forward import carry_model, just_past
from standda_jax.network.layers import Layer
from standda_jax.network.model import Model

MAX_TAIL_BENDS = 2


class Tail(NamedTuple):
    """The autoencoder's last layers."""

    layers: tuple[Layer, ...]
    sensitivities: list[Array]  # of the residual's norm to each layer's outputs


def split_tail(model: Model, features: int) -> tuple[Model, Tail]:
    """The model without its tail, which has at most half of its activations; and the tail."""
    layers, power = model.autoencoder, ERRORS[model.error].degree
    bends = min(MAX_TAIL_BENDS, sum(x._bends for x in (*model.extractor, *layers)) // 2)
    start, found = len(layers), [jnp.ones(features)]
    while bends and start and layers[start - 1]._has_slack:
        start -= 1
        bends -= layers[start]._bends
        # The first step gives each unit's own norm; the triangle inequality the others.
        found.insert(0, layers[start].sensitivity(found[0], power) ** (1 / power))
        power = 1
    body = Model(model.extractor, layers[:start], error=model.error)
    return body, Tail(layers[start:], found[1:])


def bound_stretch(
    body: Model, tail: Tail, row: Lines, start: Scalar, limit: Scalar, backend: Backend
) -> tuple[Scalar, Scalar, Scalar]:
    """The body's next knot past `start`, or `limit`; and bounds on the score up to there."""
    features, inner = carry_model(body, row, just_past(start), backend)
    end = jnp.minimum(inner.upper, limit)
    at = jnp.stack([start, end])[:, None]
    given, rebuilt = (piece.lines[0] + at * piece.lines[1] for piece in (features, inner))
    slack = jnp.zeros(())
    for layer, sensitivity in zip(*tail, strict=True):
        if (bow := layer.bow(rebuilt)) is not None:
            slack += (bow * sensitivity).sum()
        rebuilt = layer(rebuilt)
    error = ERRORS[body.error]
    norms = jnp.stack(error.between(*(given - rebuilt))).clip(min=0) ** (1 / error.degree)
    lowest, highest = (norms + jnp.stack([-slack, slack])).clip(min=0) ** error.degree
    return end, lowest, highest
