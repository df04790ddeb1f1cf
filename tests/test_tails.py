"""Log-space tails against mpmath."""

import jax
import mpmath
import numpy as np
import pytest

from standda_jax.inference import tails


@pytest.fixture(autouse=True)
def high_precision():
    with jax.enable_x64(True), mpmath.workdps(80):
        yield


def test_the_normal_tail_is_exact_everywhere():
    # Dense enough to cross every switch of method, ours and JAX's.
    points = np.concatenate([np.linspace(0, 60, 1201), np.geomspace(60, 1e12, 60)])
    expected = [float(mpmath.log(mpmath.ncdf(-x))) for x in points.tolist()]
    np.testing.assert_allclose(jax.jit(tails.log_normal_tail)(points), expected, rtol=1e-13)


@pytest.mark.parametrize("origin", [0.5, 8.0, 37.6, 1e3, 1e8])
def test_an_intervals_mass_is_exact_however_far_out(origin):
    start, stop = np.array([-0.4, 0.0, 0.1]) / origin**0.5 / 2, np.array([0.0, 1e-3, 2.0])
    stop[1] /= origin
    ends = (tails.log_normal_tail_from(np.float64(origin), t) for t in (start, stop))
    x = mpmath.mpf(origin)
    expected = [
        float(mpmath.log((mpmath.ncdf(-x - a) - mpmath.ncdf(-x - b)) / mpmath.npdf(x)))
        for a, b in zip(start.tolist(), stop.tolist(), strict=True)
    ]
    np.testing.assert_allclose(tails.log_difference(*ends), expected, rtol=1e-11)


def test_an_empty_or_reversed_interval_has_no_mass():
    larger, smaller = jax.numpy.array([[-1.0, -1.0, -np.inf], [-1.0, -0.999, -np.inf]])
    assert (tails.log_difference(larger, smaller) == -np.inf).all()


@pytest.mark.parametrize(("part", "rest"), [(0.0, -50.0), (-900.0, 0.0), (-2e4, -2e4)])
def test_a_share_is_exact_near_zero_and_one(part, rest):
    expected = mpmath.log(mpmath.exp(part) / (mpmath.exp(part) + mpmath.exp(rest)))
    assert float(tails.log_share(part, rest)) == pytest.approx(float(expected), rel=1e-13, abs=0)
