"""What the Student test learns, and the rows that it leaves for the networks."""

from typing import Any, NamedTuple

import numpy as np

from standda_jax.diagnostics.note import Note, note, note_on
from standda_jax.distributions.conditional import whitening
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS, StudentNull
from standda_jax.inference.problem import CellTail
from standda_jax.nulls.base import Fitter, Learnt, Request, check_sizes
from standda_jax.nulls.borrowing import StudentFit, StudentSettings, fit_student
from standda_jax.nulls.threshold import Threshold
from standda_jax.scaling.finding_relations import RelationSettings, find_relations, plan_search
from standda_jax.scaling.scaler import Scaler
from standda_jax.tables.columns import Rows

MAX_TRAINING_ROWS = 20_000  # of each domain, without categories. More would only cost time.
# Wild values, which robust scaling keeps far out, must not dominate a minibatch.
TRAINING_LIMIT = 8.0


class StudentRecord(NamedTuple):
    """For scaled target rows."""

    null: StudentNull
    cell_tail: CellTail | None  # A detector of format version 3 has none.
    anomalies: float  # the share of them that the fit allowed for
    own_share: float  # of the maps and the tail, that the target took from itself
    lent_scatter: float  # the share of the scatter that it took from the source
    threshold: Threshold | None = None  # It comes with the networks.

    def arguments(self) -> dict[str, Any]:
        return {
            "null": self.null,
            "cell_tail": self.cell_tail,
            "whiten": whitening(self.null.scatter),
        }


def learn(
    source: Rows,
    target: Rows,
    request: Request,
    rng: np.random.Generator,
    settings: StudentSettings = StudentSettings(),  # noqa: B008
) -> Learnt:
    """Find any exact relations, and then fit the scaling and the null together."""
    source, target = (_sampled(rows[rows.has_cells], rng) for rows in (source, target))
    check_sizes(source, target, 1 if len(source) else MIN_NULL_ROWS)
    is_scored, relations = request.scaling == "normal-scores", None
    notes: list[Note] = []
    if is_scored and request.trains:
        groups = np.append(source.groups, target.groups)
        relations = find_relations([source.values, target.values], settings.relations, groups)
        notes = _unsearched_notes(source, target, request, settings.relations)
    seen = [
        Rows(relations.obeyed(x.values), x.categories) if relations else x for x in (source, target)
    ]
    settings = settings._replace(anomalies=request.anomalies)
    fit = fit_student(seen[0], seen[1], settings, rng, None if is_scored else request.scaling)

    prepared = {}
    for domain, rows in zip(fit.scalers, seen, strict=True):
        usual = rows[~fit.suspects[domain]]
        scaled = fit.scatters[domain].filled(fit.scalers[domain](usual.values, usual.categories))
        is_raw = request.scaling == "none" or not request.trains
        prepared[domain] = scaled if is_raw else scaled.clip(-TRAINING_LIMIT, TRAINING_LIMIT)
    first = () if relations is None else (relations,)
    return Learnt(
        scalers={domain: Scaler((*first, *own.steps)) for domain, own in fit.scalers.items()},
        records={"student": _record(fit, request)},
        source=source,
        target=target,
        aside=target[:0],
        notes=(*notes, *_notes(fit, settings)),
        kept=~fit.suspects["target"],
        samples=tuple(fit.samples),
        prepared=prepared,
    )


def with_student(learnt: Learnt, request: Request, rng: np.random.Generator) -> Learnt:
    """Add a null to another test's fit, which single rows need."""
    if len(learnt.target) < MIN_NULL_ROWS:
        return learnt
    source, target = (_sampled(rows, rng) for rows in (learnt.source, learnt.target))
    settings = StudentSettings(anomalies=request.anomalies)
    fit = fit_student(source, target, settings, rng, request.scaling, learnt.scalers)
    records = learnt.records | {"student": _record(fit, request)}
    return learnt._replace(records=records, samples=tuple(fit.samples))


def _record(fit: StudentFit, request: Request) -> StudentRecord:
    return StudentRecord(
        fit.null, fit.cell_tail, request.anomalies, fit.own_share, fit.lent_scatter
    )


def _unsearched_notes(
    source: Rows, target: Rows, request: Request, settings: RelationSettings
) -> list[Note]:
    search = plan_search(np.vstack([source.values, target.values]), settings)
    if search.has_too_many:
        return [note("too wide for rules", most=settings.max_columns)]
    needs: dict[str, Any] = {"least": settings.min_rows, "each": settings.rows_per_column}
    if len(search.used) > 1:
        return note_on("gaps hide rules", request.columns, search.left_out, **needs)
    return [note("too short for rules", **needs)] * bool(search.left_out.any())


def _notes(fit: StudentFit, settings: StudentSettings) -> tuple[Note, ...]:
    notes = (
        [note("unlike source")] if fit.own_share < 0.5 and fit.misfit > settings.max_misfit else []
    )
    return (
        (*notes, note("many anomalies", allowed=settings.anomalies))
        if fit.is_crowded
        else tuple(notes)
    )


def _sampled(rows: Rows, rng: np.random.Generator) -> Rows:
    if len(rows) <= MAX_TRAINING_ROWS or rows.categories.shape[1]:
        return rows
    return rows[rng.choice(len(rows), MAX_TRAINING_ROWS, replace=False)]


STUDENT = Fitter(learn, scaling="normal-scores")
