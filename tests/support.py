"""Small models and data for the tests."""

from pathlib import Path

import jax
import networks
import numpy as np
import pytest

import standda_jax as sd
from standda_jax.network.blocks import apply_layers

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
# Written by released versions. Never regenerate them: users hold such files.
SAVED = ROOT / "tests" / "saved"
COLUMNS = 3
COV = 0.5 ** np.abs(np.subtract.outer(np.arange(COLUMNS), np.arange(COLUMNS)))
# Parameters that train in a moment.
SMALL = {
    "extractor_widths": (24, 8),
    "critic_widths": (16,),
    "autoencoder_widths": (8, 2, 8),
    "extractor_steps": 60,
    "autoencoder_steps": 120,
    "batch_size": 32,
    "autoencoder_rate": 0.01,
    "folds": 3,
    "random_state": 0,
    "progress": False,
}


def needs_shared(name):
    return pytest.mark.skipif(not (SHARED / name).exists(), reason=f"../shared/{name} is absent")


def random_model(seed):
    """Widths that are no powers of two. One shape, so that the tests share a compilation."""
    rng = np.random.default_rng(seed)

    def dense(inputs, outputs):
        return sd.Dense(rng.normal(size=(inputs, outputs)) / inputs**0.5, rng.normal(size=outputs))

    return sd.Model(
        [dense(COLUMNS, 37), sd.ReLU(), dense(37, 5)], [dense(5, 3), sd.ReLU(), dense(3, 5)]
    )


def zigzag_model(seed):
    """Of the same shape, with features that go up and down, so that regions have gaps."""
    rng = np.random.default_rng(seed)
    knots = np.linspace(-6, 6, 37)
    direction = rng.normal(size=COLUMNS)
    heights = rng.uniform(2, 3, size=(38, 5)) * (np.arange(38) % 2)[:, None]
    slopes = np.diff(heights, axis=0) / 0.33
    first = sd.Dense(np.outer(direction / np.linalg.norm(direction), np.ones(37)), -knots)
    second = sd.Dense(np.diff(slopes, axis=0, prepend=0.0))
    return sd.Model([first, sd.ReLU(), second], random_model(seed).autoencoder)


def deep_model(seed):
    """With a run of equal layers, which are wide enough for the fused kernel."""
    rng = np.random.default_rng(seed)
    return networks.living_model([19, 17], [17] * 5 + [3], rng.normal(size=(200, COLUMNS)), rng)


def mixed_model(seed):
    """With every kind of layer, each on both sides of its knots, and a run of residual blocks."""
    rng = np.random.default_rng(seed)

    def dense(inputs, outputs):
        return sd.Dense(rng.normal(size=(inputs, outputs)) * 1.5, rng.normal(size=outputs))

    leaky = sd.PiecewiseLinear([0], [0], left=0.2, right=1)
    prelu = sd.PiecewiseLinear([0], [0], left=rng.uniform(-1.5, 1.5, size=7), right=1)
    relu6, hard_tanh = sd.PiecewiseLinear([0, 6], [0, 6]), sd.PiecewiseLinear([-1, 1], [-1, 1])
    knots = np.linspace(-3, 3, 11)
    wavy = sd.PiecewiseLinear(knots, 2 * np.sin(2 * knots), right=0.5)
    blocks = [sd.Residual([dense(4, 4), hard_tanh]) for _ in range(4)]
    forked = sd.Residual([dense(7, 4), relu6], [sd.ReLU(), dense(7, 4), leaky])
    return sd.Model([dense(COLUMNS, 7), prelu, forked, *blocks], [dense(4, 2), wavy, dense(2, 4)])


def squared(model):
    return sd.Model(model.extractor, model.autoencoder, error="squared")


def queried(report):
    """The labels of the rows that are significant, or that screening asks about."""
    return set(report.queries()["row"])


def draw(seed, n_source=30, n_target=20, cov=COV):
    rng = np.random.default_rng(seed)
    source = rng.normal(size=(n_source, len(cov)))
    return source, rng.multivariate_normal(np.full(len(cov), 0.3), cov, size=n_target)


def in_other_units(model, unit):
    """The model that gives the same scores to data multiplied by `unit`."""
    first, *rest = model.extractor
    return sd.Model(
        [sd.Dense(first.weight / unit, first.bias), *rest], model.autoencoder, error=model.error
    )


def lowered_for(platform, function, *arguments):
    # Newer versions of JAX ask the mesh which GPU to compile for.
    device = jax.sharding.AbstractDevice("NVIDIA H100", None, "cuda")
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=device)):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,))


def assert_same_log_p(actual, expected, tolerance=1e-6):
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert np.isfinite(expected).any()
    np.testing.assert_array_equal(np.isnan(actual), np.isnan(expected))
    assert np.nanmax(np.abs(actual - expected) / np.maximum(1, np.abs(expected))) <= tolerance


def through(layers, rows):
    """The package's own forward pass, for comparing imported layers with their framework."""
    with jax.enable_x64(True):
        return np.asarray(jax.jit(apply_layers)(layers, np.reshape(rows, (len(rows), -1))))
