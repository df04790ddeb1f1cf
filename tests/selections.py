"""Selections written in JAX, and their p-values from a grid of plain calls."""

from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from flax import nnx

X = np.random.default_rng(0).normal(size=(24, 6))
X[:, 5] = X[:, 4]  # a tie along every line
NETWORK = nnx.Sequential(
    nnx.Linear(3, 16, rngs=nnx.Rngs(0)), nnx.relu, nnx.Linear(16, 4, rngs=nnx.Rngs(1))
)


def screening(data):
    return jnp.sort(jax.lax.top_k(jnp.abs(X.T @ data.ravel()), 2)[1])


def lasso(data):
    def step(_, weights):
        moved = weights - X.T @ (X @ weights - data.ravel()) / 60
        return jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - 0.05, 0.0)

    return jax.lax.fori_loop(0, 8, step, jnp.zeros(6)) != 0


def nearest_neighbour(data):
    distances = jnp.linalg.norm(data[:, None] - data, axis=-1)
    distances = jnp.where(np.eye(len(data), dtype=bool), jnp.inf, distances)
    return jnp.argmax(-jax.lax.top_k(-distances, 2)[0][:, -1])


def deep_svdd(data):
    return jnp.argmax(((NETWORK(data) - 0.1) ** 2).sum(axis=1))


def median_deviations(data):
    deviations = jnp.abs(data.ravel() - jnp.median(data))
    return deviations > 2.5 * jnp.median(deviations)


def change_point(data):
    sums, places = jnp.cumsum(data.ravel() - data.mean())[:-1], np.arange(1, data.size)
    return jnp.argmax(sums**2 / (places * (data.size - places)))


def k_means(data):
    def step(centers, _):
        labels = ((data[:, None] - centers) ** 2).sum(axis=-1).argmin(axis=1)
        counts = jnp.bincount(labels, length=2).clip(min=1)
        return jax.ops.segment_sum(data, labels, 2) / counts[:, None], labels

    return jax.lax.scan(step, data[:2], length=3)[1][-1]


SELECTIONS = [
    screening,
    lasso,
    nearest_neighbour,
    deep_svdd,
    median_deviations,
    change_point,
    k_means,
]


@partial(jax.jit, static_argnums=0)
def _selects_the_same(select, data, direction, grid):
    observed = select(data)
    return jax.vmap(lambda t: (select(data + t * direction) == observed).all())(grid)


def region_on_grid(select, data, direction, low, high, points=20_001):
    """Return the intervals of t on which `data + t * direction` has the data's selection."""
    is_same = partial(_selects_the_same, select, data, direction)
    grid = np.linspace(low, high, points)
    inside = np.asarray(is_same(grid))
    places = np.flatnonzero(inside[1:] != inside[:-1])
    left, right = grid[places], grid[places + 1]
    for _ in range(40):
        middle = (left + right) / 2
        stays = np.asarray(is_same(np.resize(middle, points)))[: len(middle)] == inside[places]
        left, right = np.where(stays, middle, left), np.where(stays, right, middle)
    return np.concatenate([[low] * int(inside[0]), left, [high] * int(inside[-1])]).reshape(-1, 2)


def log_upper_share(intervals, observed, tail):
    """`tail` gives the null's mass above a point."""
    with mpmath.workdps(60):
        whole, above = (
            sum(tail(a) - tail(b) for a, b in x) for x in (intervals, intervals.clip(min=observed))
        )
        return float(mpmath.log(above / whole))
