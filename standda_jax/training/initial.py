"""Starting weights. Computed in NumPy, which spares a compilation for every layer's shape."""

from collections.abc import Sequence

import numpy as np

from standda_jax.training.recipe import Init

Weights = list[tuple[np.ndarray, np.ndarray]]

# A ReLU layer this narrow has no units to spare, so they start well inside their active side.
NARROW = 16
NARROW_BIAS = 2.0
MAX_ROWS = 2048  # enough for a mean and a spread


def initial_weights(
    rows: np.ndarray,
    widths: Sequence[int],
    init: Init,
    rng: np.random.Generator,
    starts_linear: bool = False,
) -> Weights:
    """Return a weight and a bias for each of `widths`, for a ReLU network that will see `rows`.

    If it `starts_linear`, each wide layer has its units in pairs of opposite sign, whose difference
    undoes the ReLU (Balduzzi and others, 2017). Two seeds then score rows more alike.
    """
    if init == "random":
        inputs = [rows.shape[1], *widths[:-1]]
        return [
            (rng.normal(size=shape) / np.sqrt(shape[0]), np.zeros(shape[1]))
            for shape in zip(inputs, widths, strict=True)
        ]

    weights, had_pairs = [], False
    rows = rows[rng.permutation(len(rows))[:MAX_ROWS]]
    for index, width in enumerate(widths):
        has_pairs = starts_linear and width % 2 == 0 and width >= 2 * widths[-1] and width > NARROW
        weight = _orthogonal(rows.shape[1] // (1 + had_pairs), width // (1 + has_pairs), rng)
        weight = np.kron(np.outer([1, -1][: 1 + had_pairs], [1, -1][: 1 + has_pairs]), weight)
        had_pairs = has_pairs
        weight /= np.sqrt((rows @ weight).var(axis=0).mean()) or 1.0
        units = rows @ weight
        bias = -units.mean(axis=0)
        if width <= NARROW and index < len(widths) - 1:
            bias += NARROW_BIAS * units.std(axis=0)
        weights.append((weight, bias))
        rows = np.maximum(units + bias, 0.0)
    return weights


def _orthogonal(inputs: int, outputs: int, rng: np.random.Generator) -> np.ndarray:
    basis, triangle = np.linalg.qr(rng.normal(size=(max(inputs, outputs), min(inputs, outputs))))
    basis *= np.sign(np.diagonal(triangle))
    return basis if inputs >= outputs else basis.T
