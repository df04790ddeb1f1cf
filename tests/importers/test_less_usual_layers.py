"""Layers and exports that reach the importers by a way of their own."""

import warnings

import jax
import keras
import numpy as np
import pytest
import torch
from keras import layers
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.neural_network import MLPRegressor
from support import COV, draw, through
from torch import nn
from torch_models import export, output_of

import standda_jax as sd
from standda_jax.importers.traced import full_precision

ROWS = np.random.default_rng(0).normal(size=(5, 2, 6))


def assert_matches(network, rows, expected):
    found = through(sd.parse_network(network), rows)
    np.testing.assert_allclose(found, np.reshape(expected, (len(rows), -1)), atol=1e-5)


def test_same_padding_with_a_dilation_from_onnx(tmp_path):
    module = nn.Conv1d(2, 3, 3, padding="same", dilation=2).eval()
    assert_matches(export(module, tmp_path / "m.onnx", ROWS), ROWS, output_of(module, ROWS))


@pytest.mark.parametrize("corners", [False, True])
def test_linear_upsampling_from_the_default_exporter(tmp_path, corners):
    module = nn.Upsample(scale_factor=2, mode="linear", align_corners=corners).eval()
    with warnings.catch_warnings(action="ignore"):
        example = (torch.zeros(2, 2, 6),)
        torch.onnx.export(module, example, tmp_path / "m.onnx", dynamic_shapes=({0: "n"},))
    assert_matches(tmp_path / "m.onnx", ROWS, output_of(module, ROWS))


@pytest.mark.parametrize(
    "make",
    [
        lambda: layers.TimeDistributed(layers.Dense(4, "relu")),
        lambda: layers.EinsumDense("abc,cd->abd", (2, 4), "relu", bias_axes="d"),
        lambda: layers.EinsumDense("...x,xy->...y", 3, bias_axes="y", bias_initializer="ones"),
        lambda: layers.EinsumDense("abc,bcde->aedb", (3, 4, 2)),
    ],
)
def test_keras_products_along_axes(make):
    model = keras.Sequential([keras.Input((2, 6)), make()])
    assert_matches(model, ROWS, keras.ops.convert_to_numpy(model(ROWS)))


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_pooling_has_the_dimensions_that_the_docs_name(tmp_path, dimensions):
    rows = np.random.default_rng(0).normal(size=(3, 2, *[4] * dimensions))
    for kind in ("Avg", "Max"):
        mix = getattr(nn, f"Conv{dimensions}d")(2, 2, 1)
        module = nn.Sequential(mix, getattr(nn, f"{kind}Pool{dimensions}d")(2)).eval()
        assert_matches(export(module, tmp_path / "m.onnx", rows), rows, output_of(module, rows))
        if (kind, dimensions) != ("Max", 3):
            found = through(sd.parse_network(module, input_shape=rows.shape[1:]), rows)
            np.testing.assert_allclose(found, output_of(module, rows).reshape(3, -1), atol=1e-9)
    last = np.moveaxis(rows, 1, -1)
    model = keras.Sequential(
        [keras.Input(last.shape[1:]), getattr(layers, f"MaxPool{dimensions}D")(2)]
    )
    assert_matches(model, last, keras.ops.convert_to_numpy(model(last)))


@pytest.mark.parametrize("wrap", [lambda network: network, FrozenEstimator])
def test_a_cloned_detector_keeps_its_scikit_learn_network(wrap):
    source, target = draw(0, 60, 40)
    with warnings.catch_warnings(action="ignore"):
        network = MLPRegressor(hidden_layer_sizes=(2,), max_iter=5).fit(target, target)
    detector = clone(sd.StandDA(autoencoder=wrap(network), cov=COV)).fit(source, target)
    expected = np.abs(source - network.predict(source)).sum(axis=1)
    np.testing.assert_allclose(detector.score_rows(source), expected)


def test_the_probe_multiplies_in_full_precision_and_restores_the_settings():
    seen = []

    class Spy(layers.Dense):
        def call(self, rows):
            if not isinstance(rows, keras.KerasTensor):
                seen.append(jax.config.jax_default_matmul_precision)
            return super().call(rows)

    model = keras.Sequential([keras.Input((3,)), Spy(2)])
    sd.parse_network(model)
    assert seen[-1] == "highest"
    before = torch.backends.cudnn.conv.fp32_precision
    with full_precision():
        assert torch.backends.cudnn.conv.fp32_precision == "ieee"
    assert torch.backends.cudnn.conv.fp32_precision == before
    assert jax.config.jax_default_matmul_precision is None
