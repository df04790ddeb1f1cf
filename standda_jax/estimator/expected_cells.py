"""What a row's other cells imply for each of its cells, in the data's units."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from standda_jax.distributions.expected import departures
from standda_jax.fitted import Fitted
from standda_jax.inference.problem import Problem
from standda_jax.report.findings import USUAL_TAIL
from standda_jax.tables.columns import Rows

RANGE_QUANTILE = 0.975  # A cell's expected range holds 95% of normal values.
MAX_CODES = 12  # distinct values of a column that is taken to have no others


def expected_cells(fitted: Fitted, rows: Rows, problem: Problem) -> dict[str, Any]:
    """Return the fields of `Findings` that hold expected values. The `problem` gives the null."""
    null, tail = problem.null, problem.cell_tail
    found = departures(fitted.scaled(rows, "target"), null.center, problem.inverse)
    reach = (
        stdtrit(null.dof, RANGE_QUANTILE)
        if tail is None
        else tail.units * stdtrit(tail.dof, RANGE_QUANTILE)
    )
    marks = np.vstack([found.expected + side * reach * found.spread for side in (0, -1, 1)])
    marks = fitted.scalers["target"].inverse(
        rows[np.tile(np.arange(len(rows)), 3)].with_values(marks)
    )
    expected, *ends = np.split(plausible(marks, fitted.profile.quantiles["target"]), 3)
    return {
        "expected": expected,
        "expected_range": np.array(ends),
        "deviations": found.deviation,
        "order": found.order,
    }


def plausible(expected: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Move expected values to ones that their columns can hold, as far as training shows that."""
    if len(quantiles) < 1 / USUAL_TAIL / 2:
        return expected
    pile = max(1, round(USUAL_TAIL * len(quantiles)))
    low = np.where(quantiles[pile] >= 0, 0.0, -np.inf)  # No distance or price is below 0.
    low = np.where(quantiles[0] == quantiles[pile], quantiles[0], low)
    high = np.where(quantiles[-1] == quantiles[-1 - pile], quantiles[-1], np.inf)
    expected = expected.clip(low, high)  # Counts pile up at 0, and ratings at 5 too.
    middle = quantiles[len(quantiles) // 2]
    step = np.abs(quantiles - middle).min(axis=0, where=quantiles != middle, initial=np.inf)
    is_common = ((quantiles == middle).mean(axis=0) > 0.5) & (np.abs(expected - middle) < step / 2)
    is_whole = (quantiles == quantiles.round()).mean(axis=0) > 1 - 2 * USUAL_TAIL
    expected = np.where(is_common, middle, np.where(is_whole, expected.round() + 0.0, expected))
    repeats = quantiles[1:] == quantiles[:-1]
    for column in np.flatnonzero((~repeats).sum(axis=0) < min(MAX_CODES, len(quantiles) / 4)):
        codes = np.unique(quantiles[1:, column][repeats[:, column]])
        expected[:, column] = codes[np.abs(expected[:, column, None] - codes).argmin(axis=1)]
    return expected
