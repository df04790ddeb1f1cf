"""Which cell of a broken rule is the wrong one. Any may be, so each is mended in turn."""

from typing import Any

import numpy as np

from standda_jax.distributions.expected import UNUSUAL_ABOVE
from standda_jax.distributions.inverses import fill_missing
from standda_jax.estimator.expected_cells import expected_cells
from standda_jax.fitted import Fitted
from standda_jax.inference.problem import Problem
from standda_jax.scaling.relations import Relations
from standda_jax.tables.columns import Rows


def with_rules(
    fitted: Fitted, relations: Relations, rows: Rows, problem: Problem, cells: dict[str, Any]
) -> dict[str, Any]:
    """Correct the `cells` of flagged rows in place, and return the fields on the rules.

    The cell test saw a rule through a stand-in: what it leaves over, or the cell that it implies.
    """
    values, uses = rows.values, relations.coefficients != 0
    is_odd = np.abs(cells["deviations"]) > UNUSUAL_ABOVE
    stand_ins = np.isnan(values) & is_odd
    breaks = np.where(stand_ins @ uses.T, np.nan, relations.broken_by(values))
    stand_ins[:, relations.replaced] = True
    _without_replaced(cells, values, relations)
    for row in np.flatnonzero((breaks != 0).any(axis=1)).tolist():
        own, tested = rows[[row]], cells["cell"][row]
        is_tested = (breaks[row] != 0) & uses[:, tested] & stand_ins[row, tested]
        rule = np.lexsort([np.abs(breaks[row]), is_tested])[-1]
        terms = np.flatnonzero(uses[rule] & ~np.isnan(own.values[0]))
        if is_whole := len(terms) == uses[rule].sum():
            marks = np.tile(own.values, (3, 1))
        else:
            marks = _without_implied(fitted, relations, own, problem, cells, row)
        mends = _mends(relations, rule, terms, own.values[0], marks)
        # A wild cell outside the rules would favour whichever mend leans its way.
        tamed = own.without_columns(is_odd[row] & ~uses.any(axis=0))
        # Where a cell is missing, the rule gives no mend exactly, so each term is left out in turn.
        suspects = _suspects(fitted, tamed, problem, terms, mends[0] if is_whole else np.nan)
        cells["expected"][row, terms], cells["expected_range"][:, row, terms] = mends[0], mends[1:]
        cells["deviations"][row, terms] = np.where(np.isin(terms, suspects), np.inf, 0.0)
        sizes = np.nan_to_num(np.abs(cells["deviations"][row]), nan=-1.0)
        cells["order"][row] = np.argsort(-sizes, kind="stable")
        # A p-value stays with its own column. That of a stand-in is the rule's.
        if is_tested[rule]:
            cells["cell"][row] = suspects[0] if len(suspects) == 1 else -1
        elif tested in terms and tested not in suspects:
            cells["cell"][row] = -1
    return {"rules": relations.table, "breaks": breaks}


def _without_replaced(cells: dict[str, Any], values: np.ndarray, relations: Relations) -> None:
    """What a rule leaves over says nothing of the column that it stands in for."""
    cells["expected"][:, relations.replaced] = values[:, relations.replaced]
    cells["expected_range"][:, :, relations.replaced] = values[:, relations.replaced]


def _without_implied(
    fitted: Fitted,
    relations: Relations,
    own: Rows,
    problem: Problem,
    cells: dict[str, Any],
    row: int,
) -> np.ndarray:
    """Judge a row again, without what its rules imply. Return its expected values and ranges."""
    hidden = np.isin(np.arange(own.values.shape[1]), relations.replaced)
    again = expected_cells(fitted, own.without_columns(hidden), problem)
    _without_replaced(again, own.values, relations)
    for name, field in again.items():
        cells[name][..., row, :] = field[..., 0, :]
    return np.vstack([again["expected"], *again["expected_range"]])


def _mends(
    relations: Relations, rule: int, terms: np.ndarray, values: np.ndarray, marks: np.ndarray
) -> np.ndarray:
    """Return the value with which each term would obey the rule, and its lowest and highest.

    `marks` are the same three for the missing cells.
    """
    coefficients = relations.coefficients[rule]
    gaps = np.isnan(values) & (coefficients != 0)
    unknown = marks[:, gaps] * coefficients[gaps]
    unknown = np.vstack([unknown[0], np.sort(unknown[1:], axis=0)]).sum(axis=1, keepdims=True)
    # Summed without the term itself, since a wild one would leave the others no digits.
    others = (1 - np.eye(len(terms))) @ (values * coefficients)[terms]
    mends = (relations.constants[rule] - others - unknown) / coefficients[terms]
    return np.vstack([mends[0], np.sort(mends[1:], axis=0)])


def _suspects(
    fitted: Fitted, own: Rows, problem: Problem, terms: np.ndarray, mends: np.ndarray | float
) -> np.ndarray:
    """Return the term whose mending leaves a far more ordinary row than any other's, or all."""
    if len(terms) == 1:
        return terms
    mended, center = own[np.zeros(len(terms), int)], problem.null.center
    mended.values[np.arange(len(terms)), terms] = mends
    scaled = fill_missing(fitted.scaled(mended, "target"), center, problem.inverse)
    radii = problem.inverse.lengths(scaled - center)
    best, second = np.sort(radii)[:2].clip(max=1e100)
    return terms[radii.argmin(keepdims=True)] if second**2 - best**2 > UNUSUAL_ABOVE**2 else terms
