"""From the plan for a table with subjects to those for its two tables of departures."""

from typing import cast

import numpy as np

from standda_jax.diagnostics.note import Note, note, note_on
from standda_jax.estimator.departures import as_read, compared
from standda_jax.estimator.plan import Plan, too_sparse
from standda_jax.estimator.reading import Read
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS
from standda_jax.scaling.scaler import Domain
from standda_jax.tables.visits import Visits
from standda_jax.visits.comparing import Comparison, Departures, Kind, fit_comparison


def departure_plans(plan: Plan) -> tuple[Read, list[tuple[Plan, Departures]]]:
    """Return the target with all its queries, and each table that has enough rows to be tested."""
    lender = _fitted(plan.source, None) if len(plan.source.rows) else None
    own = _fitted(plan.target, lender)
    comparisons: dict[Domain, Comparison] = {"source": lender or own, "target": own}
    target, tables = compared(plan.target, own, plan.request.columns)
    lent = lender and compared(plan.source, lender, plan.request.columns)[1]

    plans: dict[Kind, Plan] = {}
    for kind, table in tables.items():
        theirs = as_read(plan.source, lent[kind]) if lent else plan.source
        if (found := _plan_for(plan, theirs, as_read(target, table))) is not None:
            plans[kind] = found._replace(compared_with=kind, comparisons=comparisons)
    if not plans:
        raise ValueError(
            f"Training needs at least {MIN_NULL_ROWS} subjects, or as many rows whose values "
            "change from one visit of their subject to the next."
        )
    notes = (*plan.notes, *_notes(plan, plans, own))
    return target, [(x._replace(notes=notes), tables[kind]) for kind, x in plans.items()]


def _plan_for(plan: Plan, source: Read, target: Read) -> Plan | None:
    """Plan to test these departures, unless they are too few or all equal."""
    unused = too_sparse(target.rows.values) | plan.unused
    source, target = source.with_cells_outside(unused), target.with_cells_outside(unused)
    if len(source.rows) < MIN_NULL_ROWS:
        source = target.only(slice(0))
    if len(target.rows) < (2 if len(source.rows) else MIN_NULL_ROWS):
        return None
    if (np.fmin.reduce(target.rows.values) == np.fmax.reduce(target.rows.values))[~unused].all():
        return None
    request = plan.request._replace(seeks_rules=False)
    return plan._replace(
        request=request, source=source, target=target, unused=unused
    ).for_its_shape()


def _fitted(read: Read, lender: Comparison | None) -> Comparison:
    return fit_comparison(read.in_place, cast("Visits", read.visits), lender)


def _notes(plan: Plan, plans: dict[Kind, Plan], comparison: Comparison) -> list[Note]:
    """Say what is compared with what."""
    columns = plan.request.columns
    is_fixed = np.array([x.kind == "constant" for x in comparison.variations]) & ~plan.unused
    notes = note_on("constant within", columns, is_fixed)
    if "visits" not in plans and not notes:
        return [note("no visits", (columns.subject,))]
    has_few = (plans["visits"].unused if "visits" in plans else True) & ~plan.unused & ~is_fixed
    notes += note_on("few visits", columns, has_few)
    if "visits" not in plans:
        return notes
    return [note("compared" if "subjects" in plans else "few subjects"), *notes]
