"""Selections that are put together at random, against a grid of plain calls."""

from functools import reduce

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from selections import log_upper_share, region_on_grid
from support import assert_same_log_p

import standda_jax as sd

MATRIX = np.random.default_rng(0).normal(size=(5, 5)) / 2
MASK, GROUPS = np.array([True, False, True, True, False]), np.array([0, 2, 2, 0, 4])
# A selection takes one function of each kind, in this order, and two of the first and third kind.
# Each but the last maps five values to five. They make ties, zeros of both signs, NaN and infinity.
LINEAR = {
    "product": lambda x: MATRIX @ x + 0.3,
    "relu": jax.nn.relu,
    "abs": lambda x: jnp.abs(x) - 0.5,
    "masked": lambda x: x * (x > -0.5),
    "clip": lambda x: jnp.clip(x, -1, 0.7),
    "centred": lambda x: x - jnp.median(x),
    "sums": jnp.cumsum,
    "steep": lambda x: 4 * x,
}
RISING = {
    "none": lambda x: x,
    "exp": jnp.exp,
    "sqrt": lambda x: jnp.sqrt(x + 1.5),
    "log": lambda x: jnp.log(x + 1),
    "log2": jnp.log2,
    "tanh": jnp.tanh,
    "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
    "erf": jax.scipy.special.erf,
    "kernel": lambda x: jnp.exp(-(x**2) / 2),
    "masked exp": lambda x: jnp.exp(jnp.where(MASK, x, -jnp.inf)),
}
ORDERED = {
    "none": lambda x: x,
    "falling": lambda x: 1 - 2 * x,
    "switched": lambda x: (x[0] > 0.55) * x,
    "floor": lambda x: jnp.maximum(x, 0.25),
    "high floor": lambda x: jnp.maximum(x, np.array([1.5, -9, -9, 2.5, -9])),
    "filled": lambda x: jnp.where(MASK, x, -2.0),
    "running": jax.lax.cummax,
    "running back": lambda x: jax.lax.cummin(x, reverse=True),
    "scatter": lambda x: x.at[GROUPS].max(x[::-1]),
    "sort": jnp.sort,
}
CHOICES = {
    "above": lambda x: x > 0.45,
    "neighbours": lambda x: x[1:] >= x[:-1],
    "largest": jnp.argmax,
    "smallest": jnp.argmin,
    "order": jnp.argsort,
    "top": lambda x: jax.lax.top_k(x, 3)[1],
    "finite": lambda x: jnp.isfinite(x) & (x < 1.75),
}
STAGES = LINEAR, LINEAR, RISING, ORDERED, ORDERED, CHOICES


def compared_with_the_grid(seed):
    """Return the status on each of four data sets. Where it is OK, the p-value is the grid's."""
    rng = np.random.default_rng(seed)
    names = [rng.choice(list(stage)).item() for stage in STAGES]
    print(seed, names)

    def select(x):
        return reduce(lambda y, pair: pair[0][pair[1]](y), zip(STAGES, names, strict=True), x)

    statuses = []
    for data, contrast in rng.normal(size=(4, 2, 5)):
        contrast /= np.linalg.norm(contrast)
        result, z = sd.selective_test(select, data, contrast, 1.0, "greater"), contrast @ data
        statuses.append(sd.Status(int(result.status)))
        if result.status == sd.Status.OK:
            intervals = z + region_on_grid(select, data, contrast, -9 - z, 9 - z)
            expected = log_upper_share(intervals, z, lambda x: mpmath.ncdf(-x))
            # The check against the plain function lets rounding decide this share of the mass.
            assert_same_log_p(result.log_p_value, expected, tolerance=1e-4)
    return statuses


@pytest.mark.parametrize("first", [0, 4, 8])
def test_a_p_value_is_the_grids_and_few_selections_get_none(first):
    with jax.enable_x64(True):
        statuses = [x for seed in range(first, first + 4) for x in compared_with_the_grid(seed)]
    assert statuses.count(sd.Status.OK) >= 0.75 * len(statuses)
