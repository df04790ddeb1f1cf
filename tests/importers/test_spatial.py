"""Convolutions, pooling, resizing and moves from each framework, against its own forward pass."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import keras
import numpy as np
import onnxruntime
import oracle
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from flax import linen
from onnx import TensorProto, helper, numpy_helper
from support import assert_same_log_p, draw, through
from torch import nn
from torch_models import Applies, export, output_of

import standda_jax as sd
from standda_jax.importers import lowering
from standda_jax.network.forward import plain_scores, score_bounds

SEEDS = range(12)


@pytest.fixture(autouse=True)
def sparse_layers_at_any_size(monkeypatch):
    monkeypatch.setattr(lowering, "MAX_DENSE", 0)


def assert_matches(layers, rows, expected, tolerance):
    expected = np.reshape(expected, (len(rows), -1))
    assert expected.std() > 1e-3
    np.testing.assert_allclose(through(layers, rows), expected, rtol=tolerance, atol=tolerance)


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.rank, self.groups = 1 + seed % 2, self.pick(1, 2)
        self.sizes, self.channels = self.each(11, 14), 2 * self.pick(1, 2)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def each(self, low, high):
        return tuple(self.rng.integers(low, high + 1, self.rank).tolist())

    def rows(self, channels_first):
        shape = (self.channels, *self.sizes) if channels_first else (*self.sizes, self.channels)
        return self.rng.normal(size=(3, *shape)).astype(np.float32)


def random_torch(dice, exportable):
    def layer(name, *arguments, **options):
        return getattr(nn, name.format(dice.rank))(*arguments, **options)

    stride, shared = dice.each(1, 2), {"groups": dice.groups, "bias": dice.pick(True, False)}
    padding = (
        dice.pick(dice.each(0, 2), "valid", "same")
        if max(stride) == 1 and not exportable
        else dice.each(0, 2)
    )
    mode = dice.pick("zeros", "reflect", "replicate", "circular")
    pool = {
        "stride": dice.each(1, 2),
        "padding": dice.each(0, 1),
        "ceil_mode": dice.pick(True, False),
    }
    linear = dice.pick("nearest", ["linear", "bilinear"][dice.rank - 1])
    norm, spread = layer("BatchNorm{}d", 4), dice.each(2, 3)
    nn.init.uniform_(norm.running_var, 0.5, 2), nn.init.normal_(norm.running_mean)
    return nn.Sequential(
        layer(
            "Conv{}d",
            dice.channels,
            4,
            dice.each(1, 3),
            stride,
            padding,
            dice.each(1, 2),
            padding_mode=mode,
            **shared,
        ),
        norm,
        nn.PReLU(4).apply(lambda x: nn.init.normal_(x.weight)),
        dice.pick(
            layer("MaxPool{}d", dice.each(2, 3), **pool),
            layer("AvgPool{}d", dice.each(2, 3), count_include_pad=dice.pick(True, False), **pool),
        ),
        layer(
            "ConvTranspose{}d",
            4,
            2,
            dice.each(2, 4),
            spread,
            dice.each(0, 1),
            dice.each(0, 1),
            dilation=dice.each(1, 2),
            **shared,
        ),
        nn.Upsample(scale_factor=dice.pick(2, 1.5), mode=linear),
        layer("ConstantPad{}d", dice.pick(1, (2, -1) * dice.rank), 0.5),
        dice.pick(
            nn.Identity(),
            layer("AdaptiveAvgPool{}d", 1 if exportable else 3),
            layer("AdaptiveMaxPool{}d", 1 if exportable else 2),
        ),
    ).eval()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_random_pytorch_layers(seed):
    torch.manual_seed(seed)
    module, rows = random_torch(dice := Dice(seed), False), dice.rows(True).astype(float)
    assert_matches(
        sd.parse_network(module, input_shape=rows.shape[1:]), rows, output_of(module, rows), 1e-11
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_random_layers_exported_to_onnx(seed, tmp_path):
    torch.manual_seed(seed)
    module, rows = random_torch(dice := Dice(100 + seed), True), dice.rows(True)
    path = export(module, tmp_path / "net.onnx", rows, opset_version=dice.pick(13, 17, 20))
    expected = onnxruntime.InferenceSession(path).run(None, {"rows": rows})[0]
    assert_matches(sd.parse_network(path), rows, expected, 1e-5)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["Conv", "ConvTranspose", "MaxPool", "AveragePool"])
def test_onnx_options_that_pytorch_never_writes(kind, seed):
    dice = Dice(seed)
    rows, taps = dice.rows(True), dice.each(3, 4)
    options = {"kernel_shape": taps, "strides": dice.each(1, 3)} | dice.pick(
        {"auto_pad": "SAME_UPPER"},
        {"auto_pad": "SAME_LOWER"},
        {"auto_pad": "VALID"},
        {"pads": dice.each(0, 2) + dice.each(0, 2), "dilations": dice.each(1, 2)},
    )
    kernel = dice.rng.normal(size=(dice.channels, dice.channels, *taps)).astype(np.float32)
    weights = [numpy_helper.from_array(kernel, "w")] * ("Conv" in kind)
    node = helper.make_node(kind, ["x", "w"][: 1 + len(weights)], ["y"], **options)
    ends = (
        [helper.make_tensor_value_info(x, TensorProto.FLOAT, shape)]
        for x, shape in (("x", ["n", *rows.shape[1:]]), ("y", None))
    )
    graph = helper.make_graph([node], "one", *ends, weights)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 19)], ir_version=9)
    expected = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": rows})[0]
    assert_matches(sd.parse_network(model), rows, expected, 1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_random_keras_layers(seed):
    dice, first = Dice(seed), seed % 4 == 3
    form = {"data_format": "channels_first" if first else "channels_last"}

    def layer(name, *arguments, **options):
        return getattr(keras.layers, name.format(dice.rank))(*arguments, **options)

    def window():
        spacing = dice.pick({"strides": dice.pick(1, 2)}, {"dilation_rate": 2})
        return (
            {"kernel_size": dice.each(2, 3), "padding": dice.pick("same", "same", "valid")}
            | spacing
            | form
        )

    rows, causal = dice.rows(first), {"padding": "causal"} if seed % 4 == 0 else {}
    plain = form if dice.rank == 2 else {}
    start = keras.Input(rows.shape[1:])
    x = layer("Conv{}D", 4, groups=dice.groups, activation="relu", **window() | causal)(start)
    x = keras.layers.BatchNormalization(axis=1 if first else -1)(x)
    x = layer(dice.pick("MaxPooling{}D", "AveragePooling{}D"), 3, dice.pick(1, 2), "same", **form)(
        x
    )
    x = layer(
        "UpSampling{}D",
        2,
        **plain,
        **({"interpolation": dice.pick("nearest", "bilinear")} if plain else {}),
    )(x)
    x = layer("Cropping{}D", 1, **plain)(layer("ZeroPadding{}D", 3, **plain)(x))
    y = dice.pick(
        layer("DepthwiseConv{}D", depth_multiplier=2, **window()),
        layer("SeparableConv{}D", 2, **window()),
    )(x)
    y = layer("Conv{}DTranspose", 2, **window())(y)
    pooled = layer(dice.pick("GlobalMaxPooling{}D", "GlobalAveragePooling{}D"), **form)(x)
    parts = [
        keras.layers.Flatten(**form)(y),
        pooled[:, 1:],
        keras.layers.Flatten()(keras.layers.Dense(2)(x)),
    ]
    model = keras.Model([start], [keras.layers.Concatenate()(parts)])
    for weight in model.weights:
        weight.assign(dice.rng.uniform(0.5 if "variance" in weight.path else -1, 1, weight.shape))
    assert_matches(sd.parse_network(model), rows, np.array(model([rows])), 1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_random_flax_layers(seed):
    dice = Dice(seed)
    padding = ["SAME", "CIRCULAR", "CAUSAL", "REFLECT", "VALID", "SAME", 1, "CIRCULAR"][seed]
    first = linen.Conv(
        4,
        (3,) * dice.rank,
        dice.each(1, 2),
        padding,
        kernel_dilation=dice.each(1, 2),
        feature_group_count=dice.groups,
        bias_init=linen.initializers.normal(1),
    )
    pool = dice.pick(
        linen.max_pool, linen.avg_pool, partial(linen.avg_pool, count_include_pad=False)
    )
    pool = partial(pool, window_shape=dice.each(2, 3), strides=dice.each(1, 2), padding="SAME")
    method = ["nearest", "bilinear"][seed // 2 % 2]
    module = linen.Sequential(
        [
            first,
            linen.BatchNorm(use_running_average=True),
            linen.leaky_relu,
            pool,
            linen.ConvTranspose(
                2,
                dice.each(2, 3),
                dice.each(1, 2),
                dice.pick("SAME", "VALID", "CIRCULAR"),
                transpose_kernel=dice.pick(True, False),
            ),
            lambda x: jax.image.resize(x, (len(x), *(2 * n for n in x.shape[1:-1]), 2), method),
            lambda x: jnp.concatenate([*jnp.split(x.swapaxes(1, -1), 2, 1)[::-1]], -1)[..., 1:],
        ]
    )
    rows = dice.rows(False).astype(float)
    module = module.bind(jax.jit(module.init)(jax.random.key(seed), rows))
    with jax.enable_x64(True):
        expected = np.asarray(jax.jit(module.__call__)(rows))
    assert_matches(sd.parse_network(module, input_shape=rows.shape[1:]), rows, expected, 1e-6)


MOVES = {
    "split and join": lambda x: torch.cat([x.chunk(2, 1)[1].relu(), 2 * x[:, :1], x.flip(2)], 1),
    "steps": lambda x: x[:, 1, ::2].abs() + x[:, 0, 1::2],
    "transposes": lambda x: x.permute(0, 2, 1).relu().contiguous().view(-1, 24) * torch.arange(24),
    "dense on each position": lambda x: F.linear(x.transpose(1, 2), torch.eye(3, 4, dtype=x.dtype)),
    "stack": lambda x: torch.stack(x.unbind(1)[1:], dim=2).amax(2),
    "centre": lambda x: x - x.mean(2, keepdim=True),
    "shuffle": lambda x: F.pixel_shuffle(x.view(-1, 4, 2, 3), 2),
}


@pytest.mark.parametrize("name", MOVES)
def test_moves_from_pytorch_and_onnx(name, tmp_path):
    module = nn.Sequential(nn.Conv1d(4, 4, 1), Applies(MOVES[name]))
    rows = np.random.default_rng(0).normal(size=(5, 4, 6))
    path = export(module, tmp_path / "net.onnx", rows)
    for network in (module, path):
        layers = sd.parse_network(network, input_shape=(4, 6))
        assert_matches(layers, rows, output_of(module, rows), 1e-11)


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down, self.middle = nn.Conv2d(1, 3, 3, padding=1), nn.Conv2d(3, 2, 1)
        self.up, self.last = nn.ConvTranspose2d(2, 2, 2, 2), nn.Conv2d(5, 1, 3, padding=1)

    def forward(self, x):
        skip = self.down(x).relu()
        low = F.leaky_relu(self.middle(F.max_pool2d(skip, 2)))
        return 3 * self.last(torch.cat([skip, self.up(low)], 1).relu())


@pytest.mark.parametrize("error", ["absolute", "squared"])
def test_p_values_match_a_grid_of_pytorchs_passes(error):
    torch.manual_seed(0)
    module, cov = UNet().double(), np.eye(16)
    model = sd.Model([], sd.parse_network(module, input_shape=(1, 4, 4)), error=error)
    original = SimpleNamespace(extractor=[], error=error)
    original.autoencoder = [lambda rows: output_of(module, rows.reshape(-1, 1, 4, 4))]
    source, target = draw(0, 4, 6, cov)
    infer = partial(sd.infer, model, source, target, contamination=0.3)
    rows = np.flatnonzero(oracle.flagged(original, source, target, 3))
    for test in ("l1", "chi"):
        expected = [
            oracle.answer(original, source, target, cov, 3, row, test=test).log_p for row in rows
        ]
        assert_same_log_p(infer(cov, test=test).log_p_value[rows], expected)

    null = sd.StudentNull(np.zeros(16), cov, 4.0)
    cut = np.sort(oracle.scores(original, np.vstack([source, target])))[-4]
    with jax.enable_x64(True):
        traced = jax.jit(lambda null: infer(test="student", null=null).log_p_value)(null)
    expected = [oracle.student_log_p(original, target[row], cut, null) for row in rows]
    assert_same_log_p(np.asarray(traced)[rows], expected)


def test_bounds_on_an_ellipsoid_hold_for_these_layers():
    torch.manual_seed(0)
    model = sd.Model([], sd.parse_network(UNet(), input_shape=(1, 4, 4)))
    rng = np.random.default_rng(0)
    row, points = rng.normal(size=16), rng.normal(size=(500, 16))
    with jax.enable_x64(True):
        lowest, highest = map(float, jax.jit(score_bounds)(model, row, 0.05 * np.eye(16)))
    scores = plain_scores(
        model, row + 0.05 * points / np.linalg.norm(points, axis=1, keepdims=True)
    )
    assert (
        0.8 * scores.min() < lowest <= scores.min() < scores.max() <= highest < 1.2 * scores.max()
    )


def test_the_estimator_takes_them_saves_them_and_asks_for_their_shape(tmp_path):
    source, target = draw(0, 40, 600, np.eye(16))
    detector = sd.StandDA(autoencoder=UNet(), test="student", progress=False)
    with pytest.raises(ValueError, match="input_shape"):
        detector.fit(source, target)
    detector.set_params(input_shape=(1, 4, 4)).fit(source, target).save(tmp_path / "saved")
    new = 3 * draw(1, 0, 3, np.eye(16))[1]
    frames = [x.test_rows(new).to_frame() for x in (detector, sd.StandDA.load(tmp_path / "saved"))]
    assert frames[0]["significant"].all()
    pd.testing.assert_frame_equal(*frames, check_exact=True)


def test_the_channels_are_not_turned_between_convolutions():
    module = nn.Sequential(
        nn.Conv2d(1, 3, 3),
        nn.BatchNorm2d(3),
        nn.ReLU(),
        nn.Upsample(scale_factor=2),
        nn.ZeroPad2d(1),
        nn.Conv2d(3, 1, 3),
    ).eval()
    layers = sd.parse_network(module, input_shape=(1, 6, 6))
    assert repr(layers) == "[Conv(36 -> 48), ReLU(), Conv(48 -> 64)]"
