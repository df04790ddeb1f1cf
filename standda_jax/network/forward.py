"""A model's score: for plain rows, and as a piecewise-linear function along a line."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from standda_jax.kernels.si_relu import Backend
from standda_jax.kernels.xla import Lines
from standda_jax.network.layers import Layer, Piece, carry_kink
from standda_jax.network.model import Model

# Bounds the memory that activations take, whatever the size of the table.
ROWS_PER_BATCH = 4096
# A score is a difference of features, so its rounding error scales with them, not with it.
ROUNDING = 16 * 2.0**-52
LOOK_AHEAD = 1e-13


def apply_layers(layers: Sequence[Layer], rows: Float[Array, "... d"]) -> Float[Array, "... out"]:
    """The plain forward pass through `layers`."""
    for layer in layers:
        rows = layer(rows)
    return rows


def score_rows(
    model: Model, rows: Float[Array, "n d"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Each row's L1 reconstruction error, and about how much of it may be rounding."""

    def score(row: Float[Array, " d"]) -> tuple[Scalar, Scalar]:
        features = apply_layers(model.extractor, row)
        residual = features - apply_layers(model.autoencoder, features)
        return jnp.abs(residual).sum(), ROUNDING * jnp.abs(features).sum()

    if len(rows) <= ROWS_PER_BATCH:
        return jax.vmap(score)(rows)
    return jax.lax.map(score, rows, batch_size=ROWS_PER_BATCH)


def just_past(knot: Scalar) -> Scalar:
    """Where to look up the piece after `knot`, so that knots equal but for rounding go as one."""
    return knot + LOOK_AHEAD * jnp.abs(knot)


def residual_piece(model: Model, row: Lines, at: Scalar, backend: Backend) -> Piece:
    """The linear piece, around t = `at`, of features minus reconstruction for a moving row.

    The row is `row[0] + t * row[1]`.
    """
    features = Piece(row, jnp.array(-jnp.inf), jnp.array(jnp.inf))
    for layer in model.extractor:
        features = layer.carry(features, at, backend)
    rebuilt = features
    for layer in model.autoencoder:
        rebuilt = layer.carry(rebuilt, at, backend)
    return rebuilt._replace(lines=features.lines - rebuilt.lines)


def score_piece(model: Model, row: Lines, at: Scalar, backend: Backend) -> Piece:
    """The linear piece, around t = `at`, of a moving row's score."""
    error = carry_kink(residual_piece(model, row, at, backend), at, backend, leak=-1.0)
    return error._replace(lines=error.lines.sum(axis=1, keepdims=True))
