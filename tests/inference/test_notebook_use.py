"""What a researcher does with a model and a result by hand."""

import jax
import numpy as np
import oracle
import pytest
from flax import nnx
from support import COV, draw, mixed_model, random_model, squared

import standda_jax as sd

ROWS = draw(0)[1]


@pytest.mark.parametrize("model", [mixed_model(0), squared(random_model(0))])
def test_a_score_is_pure_and_has_the_gradient_of_plain_passes(model):
    expected = oracle.scores(model, ROWS)
    np.testing.assert_allclose(model.score(ROWS), expected, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(jax.vmap(model.score))(ROWS), expected, rtol=1e-3)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(sd.Model.score)(model, ROWS), expected, rtol=1e-12)
        gradient = jax.grad(model.score)(ROWS[0])
    steps = 1e-6 * np.eye(3)
    slopes = (oracle.scores(model, ROWS[0] + steps) - oracle.scores(model, ROWS[0] - steps)) / 2e-6
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5)


def test_a_score_has_a_gradient_in_the_weights():
    model = sd.Model(autoencoder=[sd.Dense(np.eye(2) / 2)], error="squared")
    gradient = jax.grad(lambda each: each.score(np.array([2.0, 0.0])))(model)
    np.testing.assert_allclose(gradient.autoencoder[0].weight, [[-4, 0], [0, 0]])
    with pytest.raises(TypeError, match="needs an autoencoder"):
        sd.Model(model.autoencoder)


def test_weights_that_change_in_place_are_seen():
    model = random_model(0)
    sd.infer(model, *draw(0), COV, method="naive")
    model.extractor[0].weight *= 2
    result = sd.infer(model, *draw(0), COV, method="naive")
    np.testing.assert_allclose(result.score, oracle.scores(model, ROWS))


def test_a_result_is_a_frame_and_shows_its_flagged_rows():
    result = sd.infer(random_model(0), *draw(0), COV, contamination=0.2)
    frame = result.to_frame()
    assert frame.columns.tolist() == list(result._fields)
    assert frame["status"].tolist() == ["ok" if x else "not_flagged" for x in result.flagged]
    assert result._repr_html_().count("<td>ok</td>") == result.flagged.sum() > 0
    stacked = jax.tree.map(lambda x: np.stack([x, x]), result)
    assert stacked.to_frame().loc[1].equals(frame)


def test_parse_network_inside_jit_says_to_call_it_outside():
    network = nnx.Linear(3, 3, rngs=nnx.Rngs(0))
    for call in (
        lambda: jax.jit(lambda: sd.parse_network(network))(),
        lambda: nnx.jit(sd.parse_network)(network),
    ):
        with pytest.raises(RuntimeError, match="Call it outside"):
            call()
