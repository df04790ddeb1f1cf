"""`parse_network` against Keras itself. `KERAS_BACKEND` picks what that runs on."""

import jax
import keras
import numpy as np
import oracle
import pytest
from keras import layers

import standda_jax as sd

ROWS = np.random.default_rng(0).normal(0, 4, size=(50, 4))


def trained(model):
    rng = np.random.default_rng(0)
    model(ROWS)
    for weight in model.weights:
        weight.assign(rng.uniform(0.5 if "variance" in weight.path else -1, 1, weight.shape))
    return model


def around(*middle):
    return trained(keras.Sequential([keras.Input((4,)), layers.Dense(5), *middle, layers.Dense(3)]))


def output_of(model):
    return keras.ops.convert_to_numpy(model(ROWS))


def chain():
    return around(
        *(layers.BatchNormalization(), layers.PReLU(), layers.Dropout(0.5), layers.Identity()),
        *(layers.Dense(6, "leaky_relu", use_bias=False), layers.Reshape((2, 3)), layers.Flatten()),
        *(layers.ReLU(5.0, 0.1), layers.Rescaling(2.0, -1.0), layers.Dense(5, "relu6")),
        *(layers.Normalization(mean=2.0, variance=9.0), layers.Activation("hard_tanh")),
    )


def functional():
    rows, twice = keras.Input((4,)), layers.Dense(4, "relu")
    hidden = layers.Add()([twice(twice(rows)), rows])
    hidden = layers.Subtract()([layers.Average()([hidden, twice(rows)]), 3 * rows])
    return trained(keras.Model(rows, around(layers.LeakyReLU(0.3))(1 - hidden / 2)))


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.last, self.norm, self.first = layers.Dense(4), layers.BatchNormalization(), around()

    def call(self, rows, training=False):
        return rows + self.last(keras.ops.relu(self.norm(self.first(rows), training=training)))


@pytest.mark.parametrize("build", [chain, functional, lambda: trained(Subclassed())])
def test_parsed_layers_compute_what_the_model_does_and_leave_it_unchanged(build):
    model = build()

    def state():
        nodes = [len(layer._inbound_nodes) for layer in model._flatten_layers()]
        return nodes, [keras.ops.convert_to_numpy(x).tolist() for x in model.variables]

    before, expected = state(), output_of(model)
    assert expected.std(axis=0).min() > 0.1
    actual = oracle.forward(sd.parse_network(model), ROWS)
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-5)
    assert state() == before


@pytest.fixture
def keras_in_float64():
    """Otherwise Keras computes in float32, whatever a layer's dtype. The switch also sets JAX's."""
    mode, jax_mode = keras.config.x64_mode(), jax.config.jax_explicit_x64_dtypes
    keras.config.set_x64_mode("explicit_x64")
    yield
    jax.config.update("jax_explicit_x64_dtypes", jax_mode)
    keras.config.set_x64_mode(mode)


@pytest.mark.usefixtures("keras_in_float64")
def test_a_float64_model_is_matched_in_float64():
    parts = [layers.Dense(5, "relu6", dtype="float64"), layers.Dense(4, dtype="float64")]
    model = trained(keras.Sequential([keras.Input((4,), dtype="float64"), *parts]))
    # On JAX, Keras still rounds the NumPy arrays that it is called with.
    rows = ROWS.astype(np.float32).astype(float)
    expected = np.abs(rows - keras.ops.convert_to_numpy(model(rows))).sum(axis=1)
    scores = sd.compare_scores(sd.Model([], sd.parse_network(model)), None, model, rows)
    np.testing.assert_allclose(scores, [expected] * 2, rtol=1e-9)


@pytest.mark.parametrize("name", ["tanh", "sigmoid", "gelu", "elu", "selu", "silu", "softplus"])
def test_a_smooth_activation_is_replaced_on_request(name):
    model = around(layers.Activation(name, name="bend"))
    parsed = sd.parse_network(model, approximate=1e-3)
    bound = 1e-3 * np.abs(parsed[-1].weight).sum(axis=0) + 1e-5
    assert (np.abs(oracle.forward(parsed, ROWS) - output_of(model)) <= bound).all()
    with pytest.raises(ValueError, match=r"/bend'.*not piecewise linear"):
        sd.parse_network(model)


class InTraining(keras.Layer):
    def __init__(self, layer, **options):
        super().__init__(**options)
        self.layer = layer

    def call(self, rows):
        return self.layer(rows, training=True)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: layers.LayerNormalization(name="odd"), "/odd' applies 'LayerNorm'"),
        (lambda: layers.ReLU(threshold=1.0, name="odd"), "/odd'.*jumps"),
        (lambda: layers.Dense(5, "softmax", name="odd"), "/odd' applies 'Softmax'"),
        (lambda: InTraining(layers.BatchNormalization(), name="odd"), "/odd/batch.*training=True"),
    ],
)
def test_anything_else_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        sd.parse_network(around(build()))


def test_attention_is_refused_by_name():
    rows = keras.Input((2, 2))
    model = keras.Model(rows, layers.MultiHeadAttention(1, 2, name="look")(rows, rows))
    with pytest.raises(ValueError, match="/look"):
        sd.parse_network(model)


def test_a_model_without_weights_is_refused():
    with pytest.raises(ValueError, match="not built"):
        sd.parse_network(keras.Sequential([layers.Dense(3)]))
