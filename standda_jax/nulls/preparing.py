"""What the Student test settles once for all parts: relations, suspects, and the way to scale."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from standda_jax.diagnostics.note import Note, note, note_on
from standda_jax.distributions.factors import fit_embedding, fit_factors
from standda_jax.distributions.scatter import fit_scatter
from standda_jax.distributions.tail_fit import TailSettings
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS
from standda_jax.nulls.base import Request, check_sizes
from standda_jax.nulls.measuring import FitMethod
from standda_jax.nulls.suspects import SuspectSettings, mark_far_rows, mark_outlying, mark_suspects
from standda_jax.nulls.tails import FarSettings
from standda_jax.scaling.finding_relations import RelationSettings, find_relations, plan_search
from standda_jax.scaling.fitting import ScalingSettings, normal_scores, tempered
from standda_jax.scaling.plain import fit_plain_scalers, group_units, rank_scores
from standda_jax.scaling.relations import Relations
from standda_jax.scaling.scaler import Domain, Scaler
from standda_jax.tables.columns import Rows
from standda_jax.tables.records import Split, TrainingRows, is_common
from standda_jax.tables.widths import have_one_length

MAX_TRAINING_ROWS = 20_000  # of each domain, without categories. More would only cost time.
METHODS = {"normal-scores": normal_scores, "ranks": rank_scores}


class StudentSettings(NamedTuple):
    """The tuned numbers of the Student test's fit."""

    relations: RelationSettings = RelationSettings()
    scaling: ScalingSettings = ScalingSettings()
    suspects: SuspectSettings = SuspectSettings()
    far: FarSettings = FarSettings()
    # A long radius hardly varies by chance, so in a wide table the bulk shows the tail too.
    far_if_wide: FarSettings = FarSettings(
        TailSettings(slack=0.5, floor=1e-3), share=0.8, first_dof=8.0, rows_per_dof=20.0
    )
    # Real embeddings have a few rows further out than their bulk implies.
    far_if_embedding: FarSettings = far_if_wide._replace(rows_per_dof=100.0)
    # Rows of one length cannot lie very far out, so under that tail none would be confirmed. With
    # a source, this lighter one confirmed twice as many normal rows as are due.
    far_if_one_length: FarSettings = far_if_wide._replace(share=0.3, rows_per_dof=4.0)
    independent_rows: int = 1000  # A target of so many rows borrows nothing, which saves time.
    # The source is unlike the target if its scatter costs so much log likelihood for each cell.
    max_misfit: float = 0.15


# Marks outlying cells or suspects, and says whether clearly more rows lie far out.
Marker = Callable[[TrainingRows], tuple[TrainingRows, bool]]


class FitKind(NamedTuple):
    """The parts in which the fits of a long table, a wide one and an embedding differ."""

    method: FitMethod
    mark_first: Marker  # in the data's units
    mark_scaled: Marker
    far: FarSettings
    max_misfit: float
    least_rows: int = 1  # of a target that has a source


class Prepared(NamedTuple):
    """The training rows, with their suspects marked."""

    recorded: dict[Domain, TrainingRows]  # in the data's units
    first: Scaler  # the target's steps in front of the fit
    target: TrainingRows  # after those
    lender: TrainingRows  # the source after its own; without rows, if the target borrows nothing
    kind: FitKind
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
    kind = _kind_of(request, theirs.rows, ours.rows, settings)
    check_sizes(theirs.rows, ours.rows, kind.least_rows if len(theirs) else MIN_NULL_ROWS)
    lent = slice(None if len(ours) < settings.independent_rows else 0)

    relations, notes = _relations(theirs.rows, ours.rows, request, settings.relations)
    if relations:
        theirs, ours = (_obeying(x, relations) for x in (theirs, ours))
    (theirs, _), (ours, is_crowded) = kind.mark_first(theirs), kind.mark_first(ours)
    first = dict.fromkeys(recorded, Scaler((relations,) if relations else ()))
    if request.scaling != "normal-scores":
        first = fit_plain_scalers(theirs.usual.values, ours.usual.values, request.scaling)
        theirs = theirs.with_values(first["source"](theirs.rows))
        ours = ours.with_values(first["target"](ours.rows))
    (theirs, _), (ours, has_many) = kind.mark_scaled(theirs), kind.mark_scaled(ours)
    notes += [note("many anomalies", allowed=request.anomalies)] * (is_crowded or has_many)
    for_source = None
    if len(theirs):
        last = kind.method.scaling.fit_scalers([theirs])[0]
        for_source = Scaler((*first["source"].steps, *last.steps))
    for domain, own in zip(recorded, (theirs, ours), strict=True):
        recorded[domain] = own.with_values(recorded[domain].rows.values)
    return Prepared(
        recorded=recorded,
        first=first["target"],
        target=ours,
        lender=theirs.only(lent),
        kind=kind,
        for_source=for_source,
        anomalies=request.anomalies,
        notes=notes,
    )


def _kind_of(request: Request, source: Rows, target: Rows, settings: StudentSettings) -> FitKind:
    """Pick the parts of the fit, once."""
    scaling = METHODS.get(request.scaling, group_units)(settings.scaling)
    given: dict[str, Any] = {"anomalies": request.anomalies, "settings": settings.suspects}
    far, misfit = settings.far_if_wide, settings.max_misfit
    if request.scaling == "embedding":
        # No column means anything alone. A source is always unlike it, and cannot show its size.
        method = FitMethod(scaling._replace(least_variance=lambda scores: 0.0), fit_embedding)
        by_row = partial(mark_far_rows, method=method, **given)
        is_bounded = not len(source) and have_one_length(target.values)
        far = settings.far_if_one_length if is_bounded else settings.far_if_embedding
        far = far._replace(tests_cells=False, gaussian_above=np.inf)
        return FitKind(method, _unmarked, by_row, far, np.inf, MIN_NULL_ROWS)
    if request.is_wide:
        method = FitMethod(
            tempered(scaling) if request.scaling in METHODS else scaling, fit_factors
        )
        by_cell = partial(mark_outlying, scaling=settings.scaling, **given)
        return FitKind(method, by_cell, partial(mark_far_rows, method=method, **given), far, misfit)
    method = FitMethod(scaling, partial(fit_scatter, rtol=0.05))
    by_both = partial(mark_suspects, scaling=settings.scaling, **given)
    return FitKind(method, by_both, _unmarked, settings.far, misfit)


def _unmarked(own: TrainingRows) -> tuple[TrainingRows, bool]:
    return own, False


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
