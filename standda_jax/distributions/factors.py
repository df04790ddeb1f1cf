"""The scatter of a wide table: a few factors, and noise. Its cost is linear in the columns."""

from typing import Any

import numpy as np

from standda_jax.basics.threads import stop_if_cancelled
from standda_jax.distributions.scatter import RIDGE, SHAPE_DOF, Scatter, median_and_unit

MAX_FACTORS = 64  # On embeddings of 200 images, more gained no power.
STEPS = 2
MIN_NOISE = 0.02  # of a column's variance. A few rows may fit the factors by chance.
# Of an embedding's mean variance. New rows also vary in directions that training has not shown.
EMBEDDING_NOISE = 0.3
SPARE_DIRECTIONS, POWER_STEPS = 16, 2


def fit_factors(rows: np.ndarray, floor: Any = 0.0) -> Scatter:
    """Fit the factors that stand out from chance, and each column's own noise.

    No column's variance is taken to be below `floor`.
    """
    (count, width), missing = rows.shape, np.isnan(rows)
    median, unit = median_and_unit(rows)
    rows = ((rows - median) / unit).clip(-1e100, 1e100)
    least = (np.sqrt(floor) / unit).clip(max=1e100) ** 2
    expected, noise = np.zeros(1), np.ones(width)
    for _ in range(STEPS + 2 * bool(missing.any())):
        stop_if_cancelled()
        filled = np.where(missing, expected, rows)
        center, weights = _center_and_weights(filled, missing)
        weighted = (filled - center) * weights
        seen = (~missing).sum(axis=0).clip(min=1)
        variance = (np.where(missing, 0.0, weighted) ** 2).sum(axis=0) * count / seen
        least_noise = MIN_NOISE * variance + RIDGE + (least - variance).clip(min=0)
        noise = np.maximum(noise if expected.ndim > 1 else variance, least_noise)
        sizes, directions = leading_directions(weighted / np.sqrt(noise))
        # Noise alone gives sizes up to the edge of Marchenko and Pastur's law.
        is_real = sizes > (1 + np.sqrt(width / count)) ** 2
        is_real[max(count // 4, 1) :], is_real[0] = False, True
        sizes, directions = sizes[is_real], directions[is_real]
        loadings = directions * np.sqrt(noise)
        common = weighted / np.sqrt(noise) @ directions.T @ loadings
        expected = center + common / weights
        left = (np.where(missing, 0.0, weighted - common) ** 2).sum(axis=0)
        noise = np.maximum(left * count / (seen - len(sizes) - 1).clip(min=1), least_noise)
    factor = np.sqrt((sizes - 1 - width / count).clip(min=0))[:, None] * loadings
    return Scatter(median + unit * center, noise * unit**2, factor * unit)


def fit_embedding(rows: np.ndarray, floor: Any = 0.0) -> Scatter:
    """Fit the leading directions, and one noise for all columns, since they share their unit."""
    (count, width), missing = rows.shape, np.isnan(rows)
    known = np.where(missing, 0.0, rows)
    rows = np.where(missing, known.sum(axis=0) / (~missing).sum(axis=0).clip(min=1), rows)
    center, weights = _center_and_weights(rows - (median := np.median(rows, axis=0)), missing)
    weighted = (rows - median - center) * weights
    sizes, directions = leading_directions(weighted)
    total = (weighted**2).sum() if count > 1 else width
    noise = ((1 + EMBEDDING_NOISE) * total - sizes.sum()) / width + RIDGE
    return Scatter(median + center, np.full(width, noise), np.sqrt(sizes)[:, None] * directions)


def _center_and_weights(rows: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take rows around 0. Return their center, and the root of each one's share in the scatter.

    Rows that lie further out than most weigh as little as in a t. No row weighs more than a usual
    one, lest a few that happen to lie near the center make the whole scatter.
    """
    squares = (np.where(missing, 0.0, rows) ** 2).sum(axis=1) / (~missing).sum(axis=1).clip(min=1)
    squares, width = squares / (np.quantile(squares, 0.75) or 1.0), rows.shape[1]
    weights = np.minimum((SHAPE_DOF + width) / (SHAPE_DOF + width * squares), 1.0)
    weights /= weights.sum()
    return weights @ rows, np.sqrt(weights)[:, None]


def leading_directions(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest eigenvalues of `rows' rows`, and their directions."""
    size = MAX_FACTORS + SPARE_DIRECTIONS
    if len(rows) > 4 * size:
        # Halko, Martinsson and Tropp (2011). It mixes rows, so the columns' order plays no part.
        mixes = np.random.default_rng(0).normal(size=(len(rows), size))
        for _ in range(POWER_STEPS):
            mixes = np.linalg.qr(rows @ (rows.T @ mixes))[0]
        rows = mixes.T @ rows
    sizes, mixes = np.linalg.eigh(rows @ rows.T)
    sizes, mixes = sizes[::-1][:MAX_FACTORS].clip(min=0.0), mixes[:, ::-1][:, :MAX_FACTORS]
    return sizes, mixes.T @ rows / np.sqrt(sizes.clip(min=1e-12 * sizes[0] + 1e-300))[:, None]
