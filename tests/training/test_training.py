"""Training: its losses, what it achieves, and noticing when it fails."""

import re
from functools import partial

import detection
import jax
import numpy as np
import optax
import oracle
import pytest
from flax import nnx
from support import SHARED, SMALL, draw, needs_shared

import standda_jax as sd
from standda_jax.training.collapse import measure_health
from standda_jax.training.modules import Critic
from standda_jax.training.wdgrl import gradient_penalty

PLAIN = detection.RECIPES["plain WDGRL"]


def test_the_default_detector_finds_the_papers_anomalies():
    auc, collapsed = detection.measure(detection.synthetic_task, seed=0)
    assert auc >= 0.9
    assert not collapsed


@needs_shared("datasets")
def test_the_default_detector_finds_faulty_wine_readings():
    task = partial(detection.wine_task, SHARED / "datasets" / "wine-quality")
    auc, collapsed = detection.measure(task, seed=0)
    assert auc >= 0.95
    assert not collapsed


def test_the_papers_detector_has_its_architecture():
    steps = {"extractor_steps": 0, "autoencoder_steps": 0}
    detector = sd.experiments.paper_detector(random_state=0, progress=False, **steps).fit(
        *draw(0, 100, 50)
    )
    model = detector.model_

    def shape(layers):
        return [
            layer.weight.shape[1] if isinstance(layer, sd.Dense) else "relu" for layer in layers
        ]

    assert shape(model.extractor) == [500, "relu", 100]
    assert shape(model.autoencoder)[::2] == [100, 64, 32, 16, 8, 4, 2, 4, 8, 16, 32, 64, 100, 100]
    assert set(shape(model.autoencoder)[1::2]) == {"relu"}


@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_plain_wdgrl_brings_the_papers_domains_together():
    source, target = draw(0, 1000, 1000, np.eye(10))
    target += 2

    def separation(steps):
        params = PLAIN | {"extractor_steps": steps, "autoencoder_steps": 0}
        detector = sd.StandDA(random_state=0, progress=False, **params)
        extractor = detector.fit(source, target).model_.extractor
        ours, theirs = oracle.forward(extractor, source), oracle.forward(extractor, target)
        return np.linalg.norm(ours.mean(axis=0) - theirs.mean(axis=0)) / ours.std(axis=0).mean()

    assert separation(300) < separation(0) / 4


@pytest.mark.parametrize(("weight", "expected"), [([3.0, 4.0], 16.0), ([0.0, 0.0], 1.0)])
def test_the_gradient_penalty_of_a_linear_critic_is_known_and_differentiable(weight, expected):
    critic = Critic._with_weights([(np.array(weight)[:, None], np.zeros(1))])
    features, mix = np.ones((2, 6, 2), np.float32), np.full((6, 1), 0.5, np.float32)
    value, gradient = jax.value_and_grad(gradient_penalty)(critic, features, mix)
    assert float(value) == pytest.approx(expected, rel=1e-5)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_one_seed_gives_one_model_whatever_the_precision_setting():
    def weights(seed):
        model = sd.StandDA(**SMALL | {"random_state": seed}).fit(*draw(0, 100, 50)).model_
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model)])

    with jax.enable_x64(True):
        again = weights(0)
    np.testing.assert_array_equal(weights(0), again)
    assert not np.allclose(weights(1), again)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"autoencoder_rate": 30.0}, "autoencoder has collapsed.*lower autoencoder_rate"),
        ({"extractor_widths": (1, 8)}, "extractor has collapsed.*extractor_widths"),
    ],
)
def test_a_collapse_is_warned_of_with_a_remedy(changes, message):
    with pytest.warns(UserWarning, match="collapsed") as caught:
        sd.StandDA(**SMALL | changes).fit(*draw(0, 100, 50, np.eye(6)))
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_health_is_the_share_that_survives():
    rows = np.random.default_rng(0).normal(size=(5000, 4))
    half = rows * [1, 1, 0, 0]
    assert measure_health(rows, rows, half) == pytest.approx((1.0, 0.5), abs=0.02)
    assert measure_health(rows, half, 0 * half) == pytest.approx((0.5, 0.0), abs=0.02)
    assert measure_health(rows, 1 + 1e-4 * rows, rows).extractor < 1e-3
    assert measure_health(rows, 0 * rows, 0 * rows) == (0.0, 0.0)


@pytest.mark.parametrize(
    ("name", "rate"), [("extractor_rate", 1e30), ("extractor_rate", 1e3), ("autoencoder_rate", 1e6)]
)
def test_diverged_training_is_an_error(name, rate):
    with pytest.raises(ValueError, match=rf"diverged.*{name}"):
        sd.StandDA(**SMALL | {name: rate}).fit(*draw(0, 100, 50))


def test_divergence_is_judged_by_the_size_of_the_features():
    source, target = draw(0, 100, 50)
    with pytest.raises(ValueError, match=r"diverged.*autoencoder_rate"):
        sd.StandDA(**SMALL | PLAIN | {"autoencoder_rate": 1e3}).fit(source / 1e3, target / 1e3)


def test_a_rate_between_collapse_and_divergence_is_reported_as_one_of_them():
    # The suite raises warnings.
    with pytest.raises((ValueError, UserWarning), match=r"(diverged|collapsed).*autoencoder_rate"):
        sd.StandDA(**SMALL | {"autoencoder_rate": 1e3}).fit(*draw(0, 100, 50))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("extractor_widths", ()),
        ("extractor_widths", 100),
        ("critic_widths", (0,)),
        ("autoencoder_steps", -1),
        ("batch_size", 2.5),
        ("critic_rate", float("nan")),
        ("trim", 0.9),
        ("init", "xavier"),
        ("scaling", True),
        ("contamination", 2),
    ],
)
def test_a_bad_parameter_is_named_before_training(name, value):
    with pytest.raises(ValueError, match=name):
        sd.StandDA(**{name: value}).fit(*draw(0))


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.adamw(1e-2),
        optax.adagrad(0.1),
        optax.lbfgs(),
        optax.MultiSteps(optax.adam(2e-2), 2),
        optax.chain(optax.clip(1.0), optax.lookahead(optax.adam(2e-2), 5, 0.5)),
    ],
)
def test_the_public_modules_train_with_any_optimiser(optimiser):
    rngs, (source, target) = nnx.Rngs(0), draw(0, 300, 300)
    start, critic = sd.Extractor((3, 8, 4), rngs=rngs), sd.Critic((4, 8), rngs=rngs)
    before = np.asarray(start(source))
    extractor = sd.train_extractor(
        start, critic, source, target, optimiser, optax.adam(1e-3), random_state=0
    )
    np.testing.assert_array_equal(start(source), before)
    features, untrained = extractor(source), sd.Autoencoder((4, 8), rngs=rngs)
    trained = sd.train_autoencoder(untrained, features, optimiser, random_state=0)
    assert not np.allclose(features, before)
    assert abs(trained(features) - features).mean() < abs(untrained(features) - features).mean() / 3


def test_lookahead_goes_its_share_of_the_way_that_the_inner_optimiser_goes():
    start, rows = sd.Autoencoder((3, 8), rngs=nnx.Rngs(0)), draw(0)[0]
    fast, slow = (
        sd.train_autoencoder(start, rows, optimiser, steps=5, random_state=0)
        for optimiser in (optax.sgd(0.1), optax.lookahead(optax.sgd(0.1), 5, 0.25))
    )
    for before, ahead, found in zip(*map(jax.tree.leaves, (start, fast, slow)), strict=True):
        np.testing.assert_allclose(found, before + 0.25 * (ahead - before), atol=1e-6)


def test_an_optimiser_that_needs_more_than_a_gradient_is_refused_with_the_cause():
    sam = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.1), opaque_mode=True)
    with pytest.raises(ValueError, match="cannot take a step"):
        sd.train_autoencoder(sd.Autoencoder((3, 8), rngs=nnx.Rngs(0)), draw(0)[0], sam)


def test_a_critic_may_give_a_column_but_no_more():
    rngs = nnx.Rngs(0)
    start, critic = sd.Extractor((3, 8, 4), rngs=rngs), sd.Critic((4, 8), rngs=rngs)

    def trained(*layers):
        critic = nnx.Sequential(*layers)
        return sd.train_extractor(start, critic, *draw(0), optax.sgd(0.01), steps=5, random_state=0)

    first, last = critic.linears
    np.testing.assert_allclose(
        trained(first, nnx.relu, last)(draw(1)[0]), trained(critic)(draw(1)[0]), atol=1e-5
    )
    with pytest.raises(ValueError, match="one number for each row"):
        trained(first)


def test_a_table_of_300_columns_gives_no_warning_of_a_collapse():
    source, target = np.random.default_rng(0).normal(size=(2, 400, 300))
    assert sd.StandDA(random_state=0, progress=False).fit(source, target).warnings_ == ()
