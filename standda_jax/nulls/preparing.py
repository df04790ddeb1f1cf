"""What the Student test settles once for all parts: relations, suspects, and the way to scale."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from standda_jax.diagnostics.note import Note, note, note_on
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS
from standda_jax.nulls.base import Request, check_sizes
from standda_jax.nulls.suspects import SuspectSettings, mark_suspects
from standda_jax.nulls.tails import FarSettings
from standda_jax.scaling.finding_relations import RelationSettings, find_relations, plan_search
from standda_jax.scaling.fitting import ScalingMethod, ScalingSettings, normal_scores
from standda_jax.scaling.plain import fit_plain_scalers, group_units, rank_scores
from standda_jax.scaling.relations import Relations
from standda_jax.scaling.scaler import Domain, Scaler
from standda_jax.tables.columns import Rows
from standda_jax.tables.records import Split, TrainingRows, is_common

MAX_TRAINING_ROWS = 20_000  # of each domain, without categories. More would only cost time.
METHODS = {"normal-scores": normal_scores, "ranks": rank_scores}


class StudentSettings(NamedTuple):
    """The tuned numbers of the Student test's fit."""

    relations: RelationSettings = RelationSettings()
    scaling: ScalingSettings = ScalingSettings()
    suspects: SuspectSettings = SuspectSettings()
    far: FarSettings = FarSettings()
    independent_rows: int = 1000  # A target of so many rows borrows nothing, which saves time.
    # The source is unlike the target if its scatter costs so much log likelihood for each cell.
    max_misfit: float = 0.15


class Prepared(NamedTuple):
    """The training rows, with their suspects marked."""

    recorded: dict[Domain, TrainingRows]  # in the data's units
    first: Scaler  # the target's steps in front of the fit
    target: TrainingRows  # after those
    lender: TrainingRows  # the source after its own; without rows, if the target borrows nothing
    method: ScalingMethod
    for_source: Scaler | None  # all steps of a source's rows
    anomalies: float
    notes: list[Note]


def prepare(
    source: Rows,
    target: Rows,
    split: Split,
    request: Request,
    rng: np.random.Generator,
    settings: StudentSettings,
) -> Prepared:
    """Take the steps in front of the fit."""
    recorded: dict[Domain, TrainingRows] = {
        "source": _training_rows(source, split.source, rng),
        "target": _training_rows(target, split.target, rng),
    }
    theirs, ours = recorded.values()
    check_sizes(theirs.rows, ours.rows, 1 if len(theirs) else MIN_NULL_ROWS)
    lent = slice(None if len(ours) < settings.independent_rows else 0)

    relations, notes = _relations(theirs.rows, ours.rows, request, settings.relations)
    if relations:
        theirs, ours = (_obeying(x, relations) for x in (theirs, ours))
    mark = request.anomalies, settings.scaling, settings.suspects
    theirs = mark_suspects(theirs, *mark)[0]
    ours, is_crowded = mark_suspects(ours, *mark)
    notes += [note("many anomalies", allowed=request.anomalies)] * is_crowded

    first = dict.fromkeys(recorded, Scaler((relations,) if relations else ()))
    if request.scaling != "normal-scores":
        first = fit_plain_scalers(theirs.usual.values, ours.usual.values, request.scaling)
        theirs = theirs.with_values(first["source"](theirs.rows))
        ours = ours.with_values(first["target"](ours.rows))
    method, for_source = METHODS.get(request.scaling, group_units)(settings.scaling), None
    if len(theirs):
        for_source = Scaler((*first["source"].steps, *method.fit_scalers([theirs])[0].steps))
    for domain, own in zip(recorded, (theirs, ours), strict=True):
        recorded[domain] = own.with_values(recorded[domain].rows.values)
    return Prepared(
        recorded=recorded,
        first=first["target"],
        target=ours,
        lender=theirs.only(lent),
        method=method,
        for_source=for_source,
        anomalies=request.anomalies,
        notes=notes,
    )


def _training_rows(rows: Rows, parts: np.ndarray, rng: np.random.Generator) -> TrainingRows:
    chosen = np.flatnonzero(rows.has_cells)
    if len(chosen) > MAX_TRAINING_ROWS and not rows.categories.shape[1]:
        chosen = rng.choice(chosen, MAX_TRAINING_ROWS, replace=False)
    rows = rows[chosen]
    varied = ~is_common(rows.values)
    varied |= varied.sum() < 2 * MIN_NULL_ROWS
    return replace(TrainingRows.of(rows, parts[chosen]), varied=varied)


def _relations(
    source: Rows, target: Rows, request: Request, settings: RelationSettings
) -> tuple[Relations | None, list[Note]]:
    """Return any exact rules, and notes on what kept the search from some."""
    if request.scaling != "normal-scores" or not request.trains or not request.seeks_rules:
        return None, []
    domains, groups = [source.values, target.values], np.append(source.groups, target.groups)
    search = plan_search(np.vstack(domains), settings)
    needs: dict[str, Any] = {"least": settings.min_rows, "each": settings.rows_per_column}
    if search.has_too_many:
        notes = [note("too wide for rules", most=settings.max_columns)]
    elif len(search.used) > 1:
        notes = note_on("gaps hide rules", request.columns, search.left_out, **needs)
    else:
        notes = [note("too short for rules", **needs)] * bool(search.left_out.any())
    return find_relations(domains, search, settings, groups), notes


def _obeying(own: TrainingRows, relations: Relations) -> TrainingRows:
    """Apply the step as if no row broke a rule. Those that do are suspects."""
    values = relations(own.rows)
    is_broken = np.nan_to_num(values[:, relations.replaced]).any(axis=1)
    values[:, relations.replaced] *= 0.0
    return own.with_values(values).with_suspects(is_broken)
