"""Selective p-values from a grid of plain forward passes, with no code of the package.

It follows the paper's definitions, with the full covariance of the stacked target.
"""

import inspect
from typing import NamedTuple

import mpmath
import numpy as np

GRID_POINTS = 6000
REACH = 9.0
BISECTIONS = 45


class Answer(NamedTuple):
    statistic: float
    sd: float
    intervals: list
    log_p: float
    slope: np.ndarray


def forward(layers, rows, sides=None):
    """`sides` collects which side of each knot every unit is on."""
    sides = [] if sides is None else sides
    for layer in layers:
        if inspect.isfunction(layer):  # another framework's own forward pass
            rows = layer(rows.reshape(-1, rows.shape[-1])).reshape(*rows.shape[:-1], -1)
        elif hasattr(layer, "weight"):
            rows = rows @ layer.weight + layer.bias
        elif hasattr(layer, "branch"):
            rows = forward(layer.branch, rows, sides) + forward(layer.shortcut, rows, sides)
        elif hasattr(layer, "knots"):
            sides.append(np.searchsorted(layer.knots, rows))
            beyond = rows - rows.clip(layer.knots[0], layer.knots[-1])
            slope = np.where(beyond < 0, layer.left, layer.right)
            rows = np.interp(rows, layer.knots, layer.values) + beyond * slope
        else:
            sides.append(rows > 0)
            rows = np.maximum(rows, 0)
    return rows


def scores(model, rows):
    features = forward(model.extractor, rows)
    residual = np.abs(features - forward(model.autoencoder, features))
    return (residual**2 if model.error == "squared" else residual).sum(axis=-1)


def flagged(model, source, targets, k):
    """For one target or a stack of them."""
    score = scores(model, targets)
    fixed = np.broadcast_to(scores(model, source), (*score.shape[:-1], len(source)))
    pooled = np.concatenate([fixed, score], axis=-1)
    return score >= np.sort(pooled, axis=-1)[..., [-k]]


def pattern(model, source, targets, k):
    """What oc conditions on: each ReLU's side, residual's sign and row's side of the k-th."""
    rows = np.concatenate([np.broadcast_to(source, (len(targets), *source.shape)), targets], axis=1)
    score, sides = scores(model, rows), []
    features = forward(model.extractor, rows, sides)
    rows = forward(model.autoencoder, features, sides)
    order = np.sign(score - np.sort(score, axis=-1)[:, [-k]])
    sides += [features > rows] if model.error == "absolute" else []
    return np.concatenate([*sides, order[..., None]], axis=-1)


def chi_tail(z, columns, dof=None, observed=None):
    z = mpmath.mpf(z)
    if dof is None:
        return mpmath.gammainc(columns / 2, z**2 / 2, regularized=True)
    rest = max(1 - z**2 / (mpmath.mpf(observed) ** 2 + dof), 0)
    return mpmath.betainc((dof - columns + 1) / 2, columns / 2, 0, rest, regularized=True)


def crossings(inside, grid):
    """Which points of the grid are inside, and where exactly that changes."""
    state = inside(grid)
    changes = np.flatnonzero(state[:-1] != state[1:])
    low, high = grid[changes], grid[changes + 1]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        as_low = inside(middle) == state[changes]
        low, high = np.where(as_low, middle, low), np.where(as_low, high, middle)
    return state, low


def answer(model, source, target, cov, k, row, row_cov=None, oc=False, test="l1", cov_dof=None):
    observed = flagged(model, source, target, k)
    contrast = np.where(observed, 0.0, -1 / (~observed).sum())
    contrast[row] = 1
    signs = np.sign(contrast @ target)
    eta = np.kron(contrast, signs)
    sigma = np.kron(np.eye(len(target)) if row_cov is None else row_cov, cov)
    statistic, sd = eta @ target.ravel(), np.sqrt(eta @ sigma @ eta)
    slope = (sigma @ eta).reshape(target.shape) / sd**2
    stop = statistic + REACH * sd
    if test == "chi":
        pull = contrast if row_cov is None else row_cov @ contrast
        delta = contrast @ target
        statistic, sd = np.sqrt(delta @ np.linalg.solve(cov, delta) / (contrast @ pull)), 1.0
        slope = np.outer(pull, delta) / (contrast @ pull) / statistic
        # Past this end the estimated covariance would not be positive definite.
        stop = statistic + REACH if cov_dof is None else np.sqrt(statistic**2 + cov_dof)

    def inside(z):
        targets = target + np.multiply.outer(z - statistic, slope)
        same_flags = (flagged(model, source, targets, k) == observed).all(axis=-1)
        if oc:
            same = pattern(model, source, targets, k) == pattern(model, source, target[None], k)
            same_flags &= same.all(axis=(1, 2))
        return same_flags & (np.sign(contrast @ targets) == signs).all(axis=-1)

    points = 2 if oc else GRID_POINTS  # a piece is one interval
    grid = np.sort(np.append(np.linspace(-1e-3, stop, points), statistic))
    state, low = crossings(inside, grid)
    intervals = np.append(low, [grid[-1]] * int(state[-1])).reshape(-1, 2)

    def tail(z):
        if test == "l1":
            return mpmath.ncdf(-z / sd)
        return chi_tail(z, len(cov), cov_dof, statistic)

    def mass(ends):
        with mpmath.workdps(40):
            return sum(tail(a) - tail(b) for a, b in ends.tolist())

    log_p = float(mpmath.log(mass(np.maximum(intervals, statistic)) / mass(intervals)))
    return Answer(statistic, sd, intervals.tolist(), log_p, slope)


def filled(row, null):
    """With each NaN replaced by its conditional mean, by the textbook's formula."""
    known = ~np.isnan(row)
    weights = np.linalg.solve(null.scatter[np.ix_(known, known)], (row - null.center)[known])
    return np.where(known, row, null.center + null.scatter[:, known] @ weights)


def student_log_p(model, row, cut, null, inward=False):
    """The Student test's, from a grid along the row's ray."""
    known, offset = ~np.isnan(row), filled(row, null) - null.center
    observed = np.sqrt(
        offset[known] @ np.linalg.solve(null.scatter[np.ix_(known, known)], offset[known])
    )

    def inside(z):
        return scores(model, null.center + np.outer(z / observed, offset)) > cut

    grid = np.concatenate([np.linspace(0, 40, 20_000), np.geomspace(40.01, 1e9, 4000)])
    state, low = crossings(inside, grid)
    ends = np.concatenate([[0.0] * int(state[0]), low, [np.inf] * int(state[-1])]).reshape(-1, 2)
    if inward:
        ends = np.array([[ends[ends[:, 0] < observed, 0].max(), np.inf]])

    def mass(intervals):
        rests = [[null.dof / (null.dof + mpmath.mpf(z) ** 2) for z in x[::-1]] for x in intervals]
        return sum(
            mpmath.betainc(null.dof / 2, known.sum().item() / 2, *x) for x in rests if x[0] < x[1]
        )

    with mpmath.workdps(40):
        return float(mpmath.log(mass(np.maximum(ends, observed)) / mass(ends)))
