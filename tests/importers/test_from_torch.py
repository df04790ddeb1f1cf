"""`parse_network` against PyTorch itself."""

import copy

import numpy as np
import oracle
import pytest
import torch
import torch.nn.functional as F
from reference import EXPECTED, FOLDER, load_case
from support import assert_same_log_p, needs_shared
from torch import nn
from torch_models import ROWS, Applies, Skips, output_of, trained

import standda_jax as sd

EXACT = {
    "relu": nn.ReLU(inplace=True),
    "leaky": nn.LeakyReLU(0.2),
    "prelu": nn.PReLU(5),
    "shared prelu": nn.PReLU(),
    "relu6": nn.ReLU6(),
    "hard tanh": nn.Hardtanh(-0.5, 2.0),
    "hard sigmoid": nn.Hardsigmoid(),
    "batch norm": nn.Sequential(nn.BatchNorm1d(5), nn.ReLU(), nn.BatchNorm1d(5, affine=False)),
    "dropout": nn.Dropout(0.5),
    "identity": nn.Identity(),
    "flatten": nn.Sequential(nn.Unflatten(1, (1, 5)), nn.BatchNorm1d(1), nn.Flatten()),
    "functional": Applies(lambda x: 1 - F.leaky_relu(x.view(x.size(0), -1)).clamp(max=2) / 3),
    "where": Applies(lambda x: torch.where(x > 0, x, 0.1 * x).abs()),
    "maximum": Applies(lambda x: torch.maximum(x, 0.1 * x) + torch.minimum(x, torch.arange(5))),
    "in place through a view": Applies(lambda x: [x.view(-1, 5).relu_(), x][1]),
    "zeros": Applies(lambda x: torch.zeros_like(x).add_(x).add_(x.relu(), alpha=2)),
    "skips": Skips(),
    "weight norm": nn.utils.parametrizations.weight_norm(nn.Linear(5, 5)),
}
SMOOTH = [
    *(nn.Tanh(), nn.Sigmoid(), nn.GELU(), nn.GELU("tanh"), nn.ELU(0.7)),
    *(nn.SELU(), nn.CELU(2.0), nn.SiLU(), nn.Softplus(2.0)),
]


@pytest.mark.parametrize("name", EXACT)
def test_parsed_layers_compute_what_the_module_does(name):
    module = trained(EXACT[name])
    layers = sd.parse_network(module)
    np.testing.assert_allclose(oracle.forward(layers, ROWS), output_of(module, ROWS), atol=1e-11)


def test_a_module_is_parsed_inside_inference_mode():
    module = trained(EXACT["batch norm"])
    with torch.inference_mode():
        layers = sd.parse_network(copy.deepcopy(module))
    np.testing.assert_allclose(oracle.forward(layers, ROWS), output_of(module, ROWS), atol=1e-11)


def test_scores_match_pytorchs():
    extractor = trained(nn.Sequential(*map(EXACT.get, ["prelu", "skips", "batch norm", "relu6"])))
    autoencoder = nn.Sequential(nn.Linear(3, 2), nn.LeakyReLU(), nn.Linear(2, 3, bias=False))
    features = output_of(extractor, ROWS)
    expected = np.abs(features - output_of(autoencoder, features)).sum(axis=1)
    model = sd.Model(sd.parse_network(extractor), sd.parse_network(autoencoder))
    for scores in sd.compare_scores(model, extractor, autoencoder, ROWS):
        np.testing.assert_allclose(scores, expected, rtol=1e-9)


@pytest.mark.parametrize("activation", SMOOTH, ids=str)
@pytest.mark.parametrize("error", [1e-2, 1e-4])
def test_a_smooth_activation_is_replaced_within_the_stated_error(activation, error):
    (layer,) = sd.parse_network(activation, approximate=error)
    points = np.append(np.random.default_rng(0).normal(0, 4, 100_000), [-1e9, -40, 40, 1e9])
    worst = np.abs(oracle.forward([layer], points) - output_of(activation, points)).max()
    assert error / 2 < worst <= error
    with pytest.raises(ValueError, match=rf"'1' \({type(activation).__name__}\).*`approximate`"):
        sd.parse_network(trained(activation))


@pytest.mark.parametrize(
    ("middle", "message"),
    [
        (nn.LayerNorm(5), r"'1' \(LayerNorm\) applies 'native_layer_norm'"),
        (nn.TransformerEncoderLayer(5, 1, 4), r"'1.self_attn' \(MultiheadAttention\)"),
        (nn.BatchNorm1d(5, track_running_stats=False), r"\(BatchNorm1d\).*own statistics"),
        (nn.Softmax(1), r"\(Softmax\)"),
        (nn.Threshold(1.0, 0.0), r"\(Threshold\)"),
        (Applies(lambda x: torch.where(x > 1, x, 0)), "jumps at 1"),
        (Applies(lambda x: x * (x > 0)), "comparison"),
        (Applies(lambda x: x - x.mean(0)), "'mean'"),
        (Applies(lambda x: x.flip(0)), "'flip'"),
        (Applies(lambda x: x.view(5, -1).relu().view(-1, 5)), "mixes rows"),
        (Applies(lambda x: x + torch.randn_like(x)), "random numbers"),
        (Applies(lambda x: x.long().double()), "rounding"),
        (Applies(lambda x: x if x.numpy().max() < 1e9 else -x), "outside PyTorch"),
        (Applies(lambda x: x if x.max() < 1e9 else -x), "'max'"),
        (Applies(lambda x: x / len(x)), "differs"),
        (Applies(lambda x: x.half().double()), "differs"),
        (Applies(lambda x: x * x), "does not become straight"),
        (Applies(lambda x: x * torch.nan), "NaN"),
    ],
)
def test_anything_else_is_refused_by_name(middle, message):
    with pytest.raises(ValueError, match=message):
        sd.parse_network(trained(middle), approximate=1e-3)


@pytest.mark.parametrize("middle", [nn.BatchNorm1d(5), nn.Dropout()], ids=str)
def test_training_mode_is_refused_and_the_module_is_left_unchanged(middle):
    module = trained(middle).train()
    before, random_state = copy.deepcopy(module.state_dict()), torch.get_rng_state()
    with pytest.raises(ValueError, match=rf"'1' \({type(middle).__name__}\).*evaluation mode"):
        sd.parse_network(module)
    assert module.training
    assert not module._forward_hooks
    assert torch.equal(random_state, torch.get_rng_state())
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_a_module_that_casts_to_float32_is_read():
    module = nn.Sequential(Applies(torch.Tensor.float), trained(nn.ReLU()))
    expected = module(torch.tensor(ROWS)).detach()
    np.testing.assert_allclose(oracle.forward(sd.parse_network(module), ROWS), expected, atol=1e-5)


def test_no_extractor_gives_no_layers():
    assert [sd.parse_network(x) for x in (None, nn.Identity(), nn.Sequential())] == [[]] * 3


def test_what_is_no_network_is_refused():
    with pytest.raises(TypeError, match="state dict"):
        sd.parse_network(nn.Linear(2, 2).state_dict())
    with pytest.raises(ValueError, match="one array"):
        sd.parse_network(Applies(lambda x: (x, x)))
    with pytest.raises(ValueError, match="approximate must be"):
        sd.parse_network(nn.Tanh(), approximate=True)


def from_checkpoint(name, key, ends_in_relu):
    saved = torch.load(FOLDER / "checkpoints" / name, map_location="cpu", weights_only=True)
    state = saved[key] if key else saved
    shapes = [value.shape for label, value in state.items() if label.endswith("weight")]
    parts = [part for o, i in shapes for part in (nn.Linear(i, o, dtype=torch.float64), nn.ReLU())]
    module = nn.Sequential()
    module.net = nn.Sequential(*(parts if ends_in_relu else parts[:-1]))
    module.load_state_dict(state)
    return sd.parse_network(module)


CHECKPOINTS = {
    "small": [("wdgrl_1.pth", "generator_state_dict", True), ("ae_1.pth", "state_dict", False)],
    "wide": [("feature_extractor.pth", None, False), ("autoencoder.pth", None, False)],
}


@needs_shared("reference")
@pytest.mark.parametrize("network", CHECKPOINTS)
def test_the_real_checkpoints_reproduce_the_reference_answers(network):
    model = sd.Model(*(from_checkpoint(*file) for file in CHECKPOINTS[network]))
    cases = [case for case, expected in EXPECTED.items() if expected["network"] == network]
    assert cases
    for case in cases:
        result = sd.infer(**load_case(case) | {"model": model})
        assert np.flatnonzero(result.flagged).tolist() == EXPECTED[case]["flagged"]
        expected = [answer["log_p"] for answer in EXPECTED[case]["l1"]]
        assert_same_log_p(result.log_p_value[result.flagged], expected)
