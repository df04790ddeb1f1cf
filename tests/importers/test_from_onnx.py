"""`parse_network` against ONNX Runtime, on files that PyTorch exports."""

import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import oracle
import pytest
import torch
from torch import nn
from torch_models import ROWS, Applies, Skips, export, output_of, trained

import standda_jax as sd

EVERYTHING = nn.Sequential(
    *(nn.BatchNorm1d(5), nn.PReLU(5), Skips(), nn.LeakyReLU(), nn.Dropout(), nn.Hardtanh(-3, 9)),
    *(nn.Linear(5, 5, bias=False), Applies(lambda x: x.view(x.size(0), 1, -1)), nn.Flatten()),
    nn.ReLU6(),
)


def runtime_output(path, rows):
    return onnxruntime.InferenceSession(path).run(None, {"rows": rows})[0]


@pytest.mark.parametrize("opset", [9, 13, 20])
def test_parsed_layers_compute_what_the_runtime_does(tmp_path, opset):
    path = export(trained(EVERYTHING), tmp_path / "net.onnx", opset_version=opset)
    expected = runtime_output(path, ROWS.astype(np.float32))
    assert expected.std(axis=0).min() > 0.1
    for network in (path, str(path), onnx.load(path)):
        actual = oracle.forward(sd.parse_network(network), ROWS)
        np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-5)


def test_a_float64_file_is_matched_in_float64(tmp_path):
    path = export(trained(Skips()).double(), tmp_path / "net.onnx")
    model = sd.Model(sd.parse_network(path), [sd.Dense(np.zeros((3, 3)))])
    for scores in sd.compare_scores(model, path, model.autoencoder, ROWS):
        np.testing.assert_allclose(scores, np.abs(runtime_output(path, ROWS)).sum(1), rtol=1e-9)


def test_a_file_for_one_row_of_two_axes_takes_flat_rows(tmp_path):
    module = nn.Sequential(Applies(lambda x: x.view(1, 4)), trained(nn.ReLU()))
    path = export(module, tmp_path / "net.onnx", ROWS[:1].reshape(1, 2, 2), dynamic_axes=None)
    actual = oracle.forward(sd.parse_network(path), ROWS)
    np.testing.assert_allclose(actual, output_of(module[1], ROWS), atol=1e-12)


@pytest.mark.parametrize("opset", [13, 20])  # The earlier one writes GELU out.
@pytest.mark.parametrize(
    "activation",
    [nn.Tanh(), nn.Sigmoid(), nn.GELU(), nn.GELU("tanh"), nn.ELU(), nn.SiLU()],
    ids=str,
)
def test_a_smooth_activation_is_replaced_on_request(tmp_path, activation, opset):
    module = trained(activation)
    path = export(module, tmp_path / "net.onnx", opset_version=opset)
    layers = sd.parse_network(path, approximate=1e-3)
    assert len(layers) == 3
    bound = 1e-3 * np.abs(layers[-1].weight).sum(axis=0)
    assert (np.abs(oracle.forward(layers, ROWS) - output_of(module, ROWS)) <= bound).all()
    with pytest.raises(ValueError, match="not piecewise linear"):
        sd.parse_network(path)


@pytest.mark.parametrize(
    ("middle", "message"),
    [
        (nn.LayerNorm(5), "'/1/LayerNormalization'"),
        (nn.BatchNorm1d(5), "'/1/BatchNormalization'.*own statistics"),
        (nn.Dropout(), "'/1/Dropout'.*random"),
        (Applies(lambda x: x + torch.randn_like(x)), "RandomNormalLike"),
    ],
)
def test_anything_else_is_refused_by_name(tmp_path, middle, message):
    path = export(trained(middle), tmp_path / "net.onnx", training=torch.onnx.TrainingMode.TRAINING)
    with pytest.raises(ValueError, match=message):
        sd.parse_network(path)


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 a checkpoint"])
def test_another_kind_of_file_is_refused(tmp_path, content):
    (path := tmp_path / "net.onnx").write_bytes(content)
    with pytest.raises(ValueError, match="no valid ONNX file"):
        sd.parse_network(path)


def test_frameworks_are_imported_only_when_used_and_a_missing_one_is_named():
    program = """
import sys, standda_jax as sd
sd.parse_network(None)
assert not {"keras", "onnx", "torch"} & set(sys.modules)
sys.modules["onnx"] = None
sd.parse_network("net.onnx")
"""
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "`pip install onnx`" in finished.stderr.splitlines()[-1]
