"""What is odd about each flagged row: its expected values, its worst cell, and broken rules."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from standda_jax.distributions.conditional import fill_missing, lengths
from standda_jax.distributions.expected import UNUSUAL_ABOVE, departures
from standda_jax.fitted import Fitted
from standda_jax.inference.algorithm import answer_flagged
from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.schedule import lanes_for
from standda_jax.inference.selection import Selection
from standda_jax.report.findings import USUAL_TAIL
from standda_jax.scaling.relations import Relations
from standda_jax.tables.columns import Rows

RANGE_QUANTILE = 0.975  # A cell's expected range holds 95% of normal values.
MAX_CODES = 12  # distinct values of a column that is taken to have no others


def describe_flags(
    fitted: Fitted, target: Rows, problem: Problem, selection: Selection, options: Options
) -> dict[str, Any]:
    """Return the fields of `Findings` that describe flagged rows. `flag` has seen the `problem`."""
    flagged, quantiles = selection.flagged, fitted.profile.quantiles.get("target")
    rows = target[flagged].without_columns(fitted.unused)
    usual = np.full((3, len(fitted.unused)), np.nan)
    if len(known := target.values[~flagged] if quantiles is None else quantiles):
        usual[:] = np.quantile(known, [USUAL_TAIL, 0.5, 1 - USUAL_TAIL], 0, method="nearest")
    if problem.null is None:
        # A Gaussian test compares with the others' mean. Subtracting one keeps a constant exact.
        others = target.values[~flagged]
        usual[1] = others[0] + (others - others[0]).mean(axis=0) if len(others) else np.nan
    found = {
        "values": rows.values,
        "usual": usual,
        "differences": rows.values - usual[1],
        "column_sd": fitted.profile.column_sd,
    }
    if problem.null is None or quantiles is None:
        return found
    cells = _expected_cells(fitted, rows, problem, selection, quantiles)
    if problem.cell_tail is not None:
        lanes = lanes_for("inward", problem.model, len(fitted.unused))
        options = options._replace(test="cell", method="inward", lanes=lanes)
        result = answer_flagged(problem, selection, options, lambda share: None)
        cells |= {"cell": result.column[flagged], "cell_log_p": result.log_p_value[flagged]}
    if fitted.relations is not None:
        cells |= _with_rules(fitted, fitted.relations, rows, problem, cells)
    return found | _in_order(rows.values, cells)


def _expected_cells(
    fitted: Fitted, rows: Rows, problem: Problem, selection: Selection, quantiles: np.ndarray
) -> dict[str, Any]:
    observed = problem.observed[len(problem.source) :][selection.flagged]
    scaled = np.where(observed, problem.target[selection.flagged], np.nan)
    null, tail = problem.null, problem.cell_tail
    found = departures(scaled, null.center, null.scatter, problem.whiten)
    reach = (
        stdtrit(null.dof, RANGE_QUANTILE)
        if tail is None
        else tail.units * stdtrit(tail.dof, RANGE_QUANTILE)
    )
    marks = np.vstack([found.expected + side * reach * found.spread for side in (0, -1, 1)])
    marks = fitted.scalers["target"].inverse(marks, np.tile(rows.categories, (3, 1)))
    expected, *ends = np.split(plausible(marks, quantiles), 3)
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


def _with_rules(
    fitted: Fitted, relations: Relations, rows: Rows, problem: Problem, cells: dict[str, Any]
) -> dict[str, Any]:
    """Any cell of a broken rule may be the wrong one. Mend each in turn, and see what is left."""
    breaks = relations.broken_by(rows.values)
    expected, ends, deviations, cell = (
        cells[x] for x in ("expected", "expected_range", "deviations", "cell")
    )
    # What a rule leaves over says nothing of the column that it stands in for.
    expected[:, relations.replaced] = ends[:, :, relations.replaced] = rows.values[
        :, relations.replaced
    ]
    for row in np.flatnonzero(breaks.any(axis=1)):
        rule = np.abs(breaks[row]).argmax()
        terms = np.flatnonzero(relations.coefficients[rule])
        mends = rows.values[row, terms] - breaks[row, rule] / relations.coefficients[rule, terms]
        mended = rows[np.full(len(terms), row)]
        mended.values[np.arange(len(terms)), terms] = mends
        scaled = fill_missing(fitted.scaled(mended, "target"), problem.null.center, problem.whiten)
        radii = lengths(scaled - problem.null.center, problem.whiten)
        best, second = np.sort(radii)[:2].clip(max=1e100)
        is_clear = second**2 - best**2 > UNUSUAL_ABOVE**2
        suspects = terms[radii.argmin(keepdims=True)] if is_clear else terms
        cell[row] = suspects[0] if is_clear else -1
        expected[row, terms], deviations[row, terms] = mends, 0.0
        ends[:, row, terms], deviations[row, suspects] = mends, np.inf
        cells["order"][row] = np.argsort(
            -np.nan_to_num(np.abs(deviations[row]), nan=-1.0), kind="stable"
        )
    return {"rules": relations.table, "breaks": breaks}


def _in_order(values: np.ndarray, cells: dict[str, Any]) -> dict[str, Any]:
    """A cell that is missing, or holds the very value which is expected of it, explains nothing."""
    is_mute = (cells["expected"] == values) | np.isnan(values)
    last = np.argsort(np.take_along_axis(is_mute, cells["order"], axis=1), axis=1, kind="stable")
    changed = {
        "deviations": np.where(is_mute, 0.0, cells["deviations"]),
        "order": np.take_along_axis(cells["order"], last, axis=1),
    }
    if "cell" in cells:
        changed["cell"] = np.where(
            is_mute[np.arange(len(values)), cells["cell"]], -1, cells["cell"]
        )
    return cells | changed
