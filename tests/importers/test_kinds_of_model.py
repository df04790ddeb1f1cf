"""Several outputs, variational autoencoders, scikit-learn, and what every import is checked for."""

import jax
import jax.numpy as jnp
import keras
import numpy as np
import oracle
import pytest
import torch
from flax import nnx
from sklearn.decomposition import PCA
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, QuantileTransformer, RobustScaler, StandardScaler
from support import through
from torch import nn
from torch_models import ROWS, Applies, export, output_of, trained

import standda_jax as sd


class Variational(nn.Module):
    def __init__(self, always_samples=False):
        super().__init__()
        self.encode, self.decode, self.always_samples = (
            nn.Linear(4, 4),
            nn.Linear(2, 4),
            always_samples,
        )

    def forward(self, rows):
        mean, log_variance = self.encode(rows).chunk(2, dim=1)
        sample = torch.distributions.Normal(mean, (log_variance / 2).exp()).rsample()
        code = sample if self.training or self.always_samples else mean
        return log_variance.exp().sum(), self.decode(code.relu()), sample


def test_a_variational_autoencoder_is_tested_through_its_mean(tmp_path):
    module = Variational().eval()
    expected = module.double()(torch.tensor(ROWS))[1].detach()
    for network in (module, export(module, tmp_path / "net.onnx")):
        layers = sd.parse_network(network, output=1)
        np.testing.assert_allclose(oracle.forward(layers, ROWS), expected, atol=1e-12)
        with pytest.raises(ValueError, match=r"returns 3.*output="):
            sd.parse_network(network)
        with pytest.raises(ValueError, match="sampling leads to the output"):
            sd.parse_network(network, output=2)
    for module in (Variational().train(), Variational(always_samples=True).eval()):
        with pytest.raises(ValueError, match="sampling leads to the output"):
            sd.parse_network(module, output=1)


class Sampling(keras.Layer):
    def build(self, _):
        self.seeds = keras.random.SeedGenerator(0)

    def call(self, mean):
        return mean + keras.random.normal(keras.ops.shape(mean), seed=self.seeds)


def test_keras_outputs_are_chosen_by_position_or_name():
    rows = keras.Input((4,))
    mean = keras.layers.Dense(2)(rows)
    model = keras.Model(rows, {"drawn": Sampling()(mean), "mean": mean})
    for output in (1, "mean"):
        layers = sd.parse_network(model, output=output)
        np.testing.assert_allclose(oracle.forward(layers, ROWS), model(ROWS)["mean"], atol=1e-5)
    with pytest.raises(ValueError, match="sampling leads to the output"):
        sd.parse_network(model, output="drawn")


def test_flax_outputs_are_chosen_by_position():
    dense = nnx.Linear(4, 2, rngs=nnx.Rngs(0))
    module = nnx.Sequential(
        dense, lambda x: (x + jnp.exp(x) * jax.random.normal(jax.random.key(0), x.shape), x)
    )
    np.testing.assert_allclose(
        oracle.forward(sd.parse_network(module, output=1), ROWS), dense(ROWS), atol=1e-5
    )
    with pytest.raises(ValueError, match="sampling leads to the output"):
        sd.parse_network(module, output=0)


@pytest.mark.parametrize(
    "steps",
    [
        [],
        [StandardScaler(), PCA(3, whiten=True)],
        [MinMaxScaler(clip=True), "passthrough"],
        [RobustScaler(), StandardScaler(with_mean=False)],
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_scikit_learns_perceptron_is_read_alone_or_in_a_pipeline(steps):
    network = MLPRegressor(hidden_layer_sizes=(6, 2, 6), max_iter=5, random_state=0)
    model = (make_pipeline(*steps, network) if steps else network).fit(ROWS + 9, ROWS)
    actual = oracle.forward(sd.parse_network(model), 2 * ROWS + 9)
    np.testing.assert_allclose(actual, model.predict(2 * ROWS + 9), atol=1e-11)


def test_a_step_that_is_not_affine_is_named():
    model = make_pipeline(QuantileTransformer(n_quantiles=9), PCA()).fit(ROWS)
    with pytest.raises(ValueError, match="'quantiletransformer' applies QuantileTransformer"):
        sd.parse_network(model)


@pytest.mark.parametrize("bounds", [(-3.4e38, 1.0), (-1e18, 1.0), (-1.0, 1e18), (-1e18, 1e18)])
def test_a_distant_bound_costs_no_digits(bounds):
    module = trained(nn.Sequential(Applies(lambda x: x.clamp(*bounds)), nn.Tanh()))
    actual = through(sd.parse_network(module, approximate=1e-4), ROWS)
    np.testing.assert_allclose(actual, output_of(module, ROWS), atol=5e-4)


def test_the_layers_are_probed_also_with_approximations(monkeypatch):
    monkeypatch.setattr("standda_jax.importers.lowering._exact_activation", lambda *_: sd.ReLU())
    with pytest.raises(ValueError, match="differs"):
        sd.parse_network(trained(nn.Sequential(nn.Hardtanh(), nn.Tanh())), approximate=1e-3)


@pytest.mark.parametrize("name", ["float16", "bfloat16"])
def test_half_precision_is_imported_or_refused_by_name(name, tmp_path):
    module = trained(nn.ReLU()).to(getattr(torch, name))
    np.testing.assert_allclose(
        oracle.forward(sd.parse_network(module), ROWS), output_of(module, ROWS)
    )
    stored = nnx.Linear(4, 2, param_dtype=jnp.dtype(name), rngs=nnx.Rngs(0))
    np.testing.assert_allclose(
        sd.parse_network(stored)[0].weight, stored.kernel[...].astype("float32")
    )
    for network in (
        export(module, tmp_path / "net.onnx"),
        nnx.Linear(4, 2, dtype=jnp.dtype(name), rngs=nnx.Rngs(0)),
        keras.Sequential([keras.Input((4,)), keras.layers.Dense(2, dtype=f"mixed_{name}")]),
    ):
        with pytest.raises(ValueError, match=f" {name}"):
            sd.parse_network(network)


def test_a_network_without_arrays_fits_any_width_or_asks_for_it():
    module = Applies(lambda x: 2 * x.relu() - 1)
    np.testing.assert_allclose(through(sd.parse_network(module), ROWS), output_of(module, ROWS))
    for function in (lambda x: x[:, :2], lambda x: x / x.shape[1], lambda x: x[:, :3]):
        with pytest.raises(ValueError, match="input_shape"):
            sd.parse_network(Applies(function))
        layers = sd.parse_network(Applies(function), input_shape=(4,))
        np.testing.assert_allclose(oracle.forward(layers, ROWS), function(ROWS))
