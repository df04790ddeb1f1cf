"""The search for a head's next knot, against NumPy's minimum."""

import jax
import numpy as np
import pytest

from standda_jax.network.head import Heads, next_knots


@pytest.mark.parametrize("width", [1, 13, 36, 500])
def test_the_next_knot_is_the_least_at_any_width(width):
    rng = np.random.default_rng(width)
    knots = np.where(rng.random((40, width)) < 0.5, np.inf, rng.normal(size=(40, width)).round(1))
    knots[0], chosen = np.inf, np.append(0, rng.permutation(40)[:20])
    with jax.enable_x64(True):
        unit, knot = jax.jit(next_knots)(Heads(None, knots, None), chosen)
    np.testing.assert_array_equal(knot, knots[chosen].min(axis=1))
    np.testing.assert_array_equal(knot, knots[chosen, np.asarray(unit)])
