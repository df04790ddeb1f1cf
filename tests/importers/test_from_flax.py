"""`parse_network` against the Flax modules themselves."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from flax import linen, nnx
from support import through

import standda_jax as sd

ROWS = np.random.default_rng(0).normal(size=(20, 4))


def linear(inputs, outputs, **options):
    rngs = nnx.Rngs(inputs + outputs)
    return nnx.Linear(inputs, outputs, bias_init=nnx.initializers.normal(1.0), rngs=rngs, **options)


class OutOfOrder(nnx.Module):
    def __init__(self):
        self.a_last, self.b_unused, self.c_first = linear(6, 2), linear(9, 9), linear(4, 6)
        self.d_twice = linear(6, 6, use_bias=False)

    def __call__(self, rows):
        hidden = self.d_twice(jnp.maximum(0, self.d_twice(nnx.relu(self.c_first(rows)))))
        return self.a_last(1 - hidden / 3)


class Skips(nnx.Module):
    def __init__(self):
        self.first, self.second = linear(4, 4), linear(4, 4, use_bias=False)

    def __call__(self, rows):
        hidden = rows + nnx.relu(self.first(rows))
        return jax.checkpoint(self.second)(hidden.clip(-1, 2)) - hidden


class Linen(linen.Module):
    @linen.compact
    def __call__(self, rows):
        return linen.Dense(3)(linen.relu(linen.Dense(5, bias_init=linen.initializers.ones)(rows)))


def normalised(*, training):
    norm = nnx.BatchNorm(5, use_running_average=not training, rngs=nnx.Rngs(0))
    norm.mean[...], norm.var[...] = jnp.arange(5.0), jnp.arange(1.0, 6.0)
    return nnx.Sequential(linear(4, 5), norm, nnx.relu)


def with_dropout(*, training):
    return nnx.Sequential(
        linear(4, 5), nnx.Dropout(0.5, deterministic=not training, rngs=nnx.Rngs(0))
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: nnx.Sequential(linear(4, 7), nnx.relu, linear(7, 2)),
        OutOfOrder,
        lambda: Linen().bind(Linen().init(jax.random.key(0), ROWS)),
        lambda: normalised(training=False),
        lambda: with_dropout(training=False),
        lambda: nnx.Sequential(linear(4, 5), nnx.leaky_relu, linear(5, 5), jax.nn.relu6),
        lambda: nnx.Sequential(linear(4, 5), nnx.PReLU(), nnx.hard_tanh),
        lambda: nnx.Sequential(linear(4, 5), lambda x: jnp.where(x < 0, np.arange(5) * x, x)),
        lambda: nnx.Sequential(linear(4, 6), lambda x: x.reshape(-1, 2, 3).reshape(len(x), -1)),
        Skips,
    ],
)
def test_parsed_layers_compute_what_the_module_does(build):
    module = build()
    layers = sd.parse_network(module)
    with jax.enable_x64(True):
        np.testing.assert_allclose(oracle.forward(layers, ROWS), module(ROWS), atol=1e-12)


@pytest.mark.parametrize(
    ("after", "message"),
    [
        (jnp.tanh, "after 1 dense layer, applies tanh"),
        (nnx.LayerNorm(5, rngs=nnx.Rngs(0)), "'LayerNorm'"),
        (lambda x: x * (x @ np.ones((5, 5))), "two branches"),
        (lambda x: jnp.where(x > 1, x, 0), "jumps"),
        (lambda x: 1 / x, "division"),
        (lambda x: x.T.reshape(x.shape), "'transpose'"),
        (lambda x: x.astype(int), "convert"),
        (lambda x: x - x.mean(axis=0), "'reduce_sum'"),
        (lambda x: x + jnp.arange(len(x))[:, None], "row to row"),
        (lambda x: x.astype(jnp.bfloat16), "bfloat16"),
        (lambda x: (x, x), "one array"),
        (lambda x: x * jnp.nan, "NaN"),
    ],
)
def test_anything_else_is_refused_by_name(after, message):
    with pytest.raises(ValueError, match=message):
        sd.parse_network(nnx.Sequential(linear(4, 5), after))


@pytest.mark.parametrize("build", [normalised, with_dropout])
def test_training_mode_is_refused_and_the_module_is_left_unchanged(build):
    module = build(training=True)
    before = jax.tree.leaves(nnx.state(module))
    with pytest.raises(ValueError, match=r"'(BatchNorm|Dropout)'.*evaluation mode"):
        sd.parse_network(module)
    assert all(
        (a == b).all() for a, b in zip(before, jax.tree.leaves(nnx.state(module)), strict=True)
    )


@pytest.mark.parametrize(
    "activation",
    [nnx.tanh, nnx.sigmoid, nnx.gelu, partial(nnx.gelu, approximate=False), nnx.elu, nnx.softplus],
)
def test_a_smooth_activation_is_replaced_within_the_stated_error(activation):
    module = nnx.Sequential(linear(4, 5), activation)
    layers = sd.parse_network(module, approximate=1e-3)
    assert len(layers) == 2
    with jax.enable_x64(True):
        assert 5e-4 < np.abs(oracle.forward(layers, 3 * ROWS) - module(3 * ROWS)).max() <= 1e-3


def test_a_linen_layer_in_training_mode_is_named():
    module = linen.Sequential([linen.Dense(3), linen.BatchNorm(use_running_average=False)])
    with pytest.raises(ValueError, match=r"layers_1.*evaluation mode"):
        sd.parse_network(module.bind(module.init(jax.random.key(0), ROWS)))


def test_what_is_no_trained_flax_module_is_refused():
    with pytest.raises(ValueError, match="bind"):
        sd.parse_network(Linen())
    with pytest.raises(TypeError, match="Flax module"):
        sd.parse_network(np.tanh)


def test_a_square_is_not_sent_to_approximate():
    network = nnx.Sequential(nnx.Linear(3, 3, rngs=nnx.Rngs(0)), lambda x: x**2)
    with pytest.raises(ValueError, match=r"cannot be approximated.*Replace it"):
        sd.parse_network(network)


def test_a_plain_function_with_a_minimum_is_read():
    weight, rows = np.random.default_rng(0).normal(size=(2, 6, 6))

    def function(rows):
        return jnp.min((rows @ weight).reshape(len(rows), 3, 2), axis=2)

    expected = (rows @ weight).reshape(6, 3, 2).min(axis=2)
    np.testing.assert_allclose(through(sd.parse_network(function), rows), expected, atol=1e-12)
