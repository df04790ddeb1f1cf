"""Bounds that pass over the last layers' knots."""

from functools import partial

import jax
import numpy as np
import oracle
import pytest

import standda_jax as sd
from standda_jax.network.chords import bound_stretch, split_last_layers


@pytest.mark.parametrize("error", ["absolute", "squared"])
@pytest.mark.parametrize("last", [sd.ReLU(), sd.PiecewiseLinear([-1, 0, 2], [1, -2, 1], left=-1)])
def test_the_bounds_hold_all_along_a_stretch(error, last):
    rng = np.random.default_rng(0)

    def dense(inputs, outputs):
        return sd.Dense(rng.normal(size=(inputs, outputs)), rng.normal(size=outputs))

    layers = [
        dense(3, 1),
        sd.ReLU(),
        sd.ReLU(),
        dense(1, 9),
        sd.ReLU(),
        dense(9, 9),
        last,
        dense(9, 3),
    ]
    model, rows = sd.Model([], layers, error=error), rng.normal(size=(300, 2, 3))
    with jax.enable_x64(True):
        body, tail = split_last_layers(model, 3)
        stretch = partial(bound_stretch, body, tail, start=0.0, limit=1.0, backend="xla")
        end, lowest, highest = np.array(jax.jit(jax.vmap(stretch))(rows))
    assert len(body.autoencoder) == 4
    steps = np.linspace(0, end, 200)[..., None]
    scores = oracle.scores(model, rows[:, 0] + steps * rows[:, 1])
    assert (lowest <= scores.min(axis=0) + 1e-9).all()
    assert (scores.max(axis=0) <= highest + 1e-9).all()
    # The ends alone would not have done.
    assert (scores.max(axis=0) > scores[[0, -1]].max(axis=0) + 1e-3).any()
