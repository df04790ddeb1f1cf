"""Each way to a record of cells, beside plain regression on the other cells."""

import numpy as np
import pytest

from standda_jax.distributions.cells import Cells
from standda_jax.distributions.scatter import Scatter

RNG = np.random.default_rng(0)


def regressed(offsets, matrix):
    expected, spreads = np.empty_like(offsets), np.empty_like(offsets)
    for row, column in np.ndindex(offsets.shape):
        given = ~np.isnan(offsets[row]) & (np.arange(len(matrix)) != column)
        weights = np.linalg.solve(matrix[np.ix_(given, given)], matrix[given, column])
        expected[row, column] = weights @ offsets[row, given]
        spreads[row, column] = np.sqrt(matrix[column, column] - weights @ matrix[given, column])
    return expected, spreads


@pytest.mark.parametrize("rank", [3, 20])
@pytest.mark.parametrize("way", ["factors", "gaps", "precision"])
def test_a_cell_is_judged_by_the_others_of_its_row(way, rank):
    scatter = Scatter(np.ones(8), RNG.uniform(0.1, 1, 8), RNG.normal(size=(rank, 8)))
    matrix = np.diag(scatter.diagonal) + scatter.factor.T @ scatter.factor
    rows = np.where(RNG.random((5, 8)) < 0.3 * (way == "gaps"), np.nan, RNG.normal(size=(5, 8)))
    offsets, known = rows - 1, ~np.isnan(rows)
    cells = scatter.cells(rows)
    if way == "precision":
        cells = Cells.of(offsets, known, np.linalg.inv(matrix))
    expected, spreads = regressed(offsets, matrix)
    np.testing.assert_allclose(cells.expected, expected)
    np.testing.assert_allclose(cells.spreads, spreads)
    np.testing.assert_allclose(cells.errors, np.nan_to_num((offsets - expected) / spreads))
    squares = [
        x[k] @ np.linalg.solve(matrix[np.ix_(k, k)], x[k])
        for x, k in zip(offsets, known, strict=True)
    ]
    np.testing.assert_allclose(cells.squares, squares)
