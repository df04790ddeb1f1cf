"""Activations with any knots, and residual connections, against the grid."""

from functools import partial

import jax
import numpy as np
import oracle
import pytest
from support import COV, assert_same_log_p, draw, lowered_for, mixed_model

import standda_jax as sd
from standda_jax.network.blocks import fold_runs


@pytest.mark.parametrize(("backend", "seeds"), [("xla", 6), ("pallas", 1)])
def test_regions_match_the_grid_with_every_kind_of_layer(backend, seeds):
    gaps = 0
    for seed in range(seeds):
        model, (source, target) = mixed_model(seed), draw(seed, 42, 8)
        result = sd.infer(model, source, target, COV, contamination=0.4, backend=backend)
        np.testing.assert_allclose(result.score, oracle.scores(model, target), rtol=1e-11)
        rows = np.flatnonzero(oracle.flagged(model, source, target, 20))
        answers = [oracle.answer(model, source, target, COV, 20, row) for row in rows]
        assert_same_log_p(result.log_p_value[rows], [answer.log_p for answer in answers])
        gaps += sum(len(answer.intervals) - 1 for answer in answers)
    assert gaps or seeds == 1
    assert len(fold_runs(model).extractor) < len(model.extractor)


def test_oc_conditions_on_every_knot():
    model, (source, target) = mixed_model(0), draw(0, 42, 8)
    result = sd.infer(model, source, target, COV, contamination=0.4, method="oc")
    rows = np.flatnonzero(result.flagged)
    expected = [oracle.answer(model, source, target, COV, 20, row, oc=True).log_p for row in rows]
    assert_same_log_p(result.log_p_value[rows], expected)


def test_an_activation_alone_reaches_the_cuda_kernel():
    model = sd.Model([], [sd.PiecewiseLinear([-1, 1], [-1, 1])], error="squared")
    with jax.enable_x64(True):
        lowered = lowered_for("cuda", partial(sd.infer, backend="pallas"), model, *draw(0), COV)
    assert "xla.gpu.triton" in lowered.as_text()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sd.PiecewiseLinear([1, 0], [0, 0]), "greater than"),
        (lambda: sd.PiecewiseLinear([0, 1], [0]), "one length"),
        (lambda: sd.PiecewiseLinear([0], [np.nan]), r"extractor\[0\] has NaN"),
        (lambda: sd.PiecewiseLinear([0], [0], left=[1, 2]), "slopes for 2 units but is given 3"),
        (lambda: sd.Residual([sd.Dense(np.ones((3, 2)))]), "adds 2 columns to 3"),
        (lambda: sd.Residual([sd.Dense(np.ones((2, 3)))]), r"branch\[0\].* takes 2 columns"),
    ],
)
def test_a_layer_that_does_not_fit_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        sd.infer(sd.Model([build()], []), *draw(0), COV)
