"""What the Student test learns: a fit without each part of the rows, and one tail for them all."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from standda_jax.diagnostics.note import Note, note
from standda_jax.distributions.conditional import whitening
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS, StudentNull
from standda_jax.inference.problem import CellTail
from standda_jax.nulls.base import Fitter, Learnt, Request, check_sizes
from standda_jax.nulls.measuring import (
    LENT_SHARES,
    Fit,
    Sample,
    choose_lent_share,
    fit_domains,
    measure,
)
from standda_jax.nulls.preparing import Prepared, StudentSettings, prepare
from standda_jax.nulls.tails import Tails, allowed_tail, fit_tails
from standda_jax.nulls.threshold import Threshold
from standda_jax.scaling.fitting import own_share
from standda_jax.scaling.scaler import Domain, Scaler
from standda_jax.tables.columns import Rows
from standda_jax.tables.records import Split, TrainingRows, split_tables

# Each of these parts is measured by a fit to the others. A long target needs fewer.
PARTS, FEW_PARTS, LONG_TARGET = 9, 3, 6000


class StudentRecord(NamedTuple):
    """For scaled target rows."""

    null: StudentNull
    cell_tail: CellTail | None  # Without one, no cell is tested.
    anomalies: float  # the share of them that the fit allowed for
    own_share: float  # of the maps and the tail, that the target took from itself
    lent_scatter: float  # the share of the scatter that it took from the source
    threshold: Threshold | None = None  # It comes with the networks.
    suspects: int = 0  # among the target's rows

    def arguments(self) -> dict[str, Any]:
        return {
            "null": self.null,
            "cell_tail": self.cell_tail,
            "whiten": whitening(self.null.scatter),
        }


class CrossFit(NamedTuple):
    """What the parts show."""

    fits: dict[int, Fit]  # to the target without each part
    samples: tuple[Sample, ...]  # the target's, and any of the source
    tails: Tails
    own_share: float
    lent_share: float
    notes: list[Note]


def cross_fit(
    prepared: Prepared, split: Split, rng: np.random.Generator, settings: StudentSettings
) -> CrossFit:
    """Fit without each part, measure the part by that fit, and fit the tails to all of them."""
    source, target = prepared.lender, prepared.target
    fits = {
        part: fit_domains(source.without(part), target.without(part), prepared.method, rng)
        for part in np.union1d(split.source, split.target).tolist()
    }

    def parts_of(rows: TrainingRows, place: int) -> list[tuple[TrainingRows, Fit]]:
        return [(rows.only(rows.parts == x), fits[x][place]) for x in np.unique(rows.parts)]

    # Fewer rows than this say nothing of a scatter or a tail, so the source speaks alone.
    own = parts_of(target, 0) if len(target) >= MIN_NULL_ROWS else []
    lent = parts_of(source, 1)
    lent_share, misfit = (
        choose_lent_share(own) if own and lent else (LENT_SHARES[-1] * bool(lent), 0)
    )
    samples = tuple(measure(parts, lent_share, rng) for parts in (own, lent) if parts)

    share = float(own_share(len(target), settings.scaling)) if lent else 1.0
    allowed = allowed_tail(source, target, settings.far)
    tails = fit_tails(samples, share, allowed, prepared.anomalies, settings.far)
    notes = [note("unlike source")] if share < 0.5 and misfit > settings.max_misfit else []
    return CrossFit({x: fits[x][0] for x in fits}, samples, tails, share, lent_share, notes)


def learn(
    source: Rows,
    target: Rows,
    request: Request,
    rng: np.random.Generator,
    settings: StudentSettings,
) -> Learnt:
    """Fit to all rows, with the tails that their parts show."""
    split = split_tables(source, target, 1, _part_count(target), rng)
    prepared = prepare(source, target, split, request, rng, settings)
    crossed = cross_fit(prepared, split, rng, settings)
    whole = fit_domains(prepared.lender, prepared.target, prepared.method, rng)[0]
    return _learnt(prepared, prepared.recorded, crossed, whole)


def learn_parts(
    source: Rows,
    target: Rows,
    split: Split,
    request: Request,
    rng: np.random.Generator,
    settings: StudentSettings,
) -> dict[int, Learnt]:
    """Keep the fit without each part. Its networks get the rows outside its fold."""
    prepared, outside = prepare(source, target, split, request, rng, settings), {}
    for fold in np.unique(split.target % split.folds).tolist():
        tables = prepared.recorded.items()
        outside[fold] = {name: x.only(x.parts % split.folds != fold) for name, x in tables}
        check_sizes(source, outside[fold]["target"].rows, 1)
    crossed = cross_fit(prepared, split, rng, settings)
    return {
        part: _learnt(prepared, outside[part % split.folds], crossed, crossed.fits[part])
        for part in np.unique(split.target).tolist()
    }


def learn_beside(
    other: Learnt, request: Request, rng: np.random.Generator, settings: StudentSettings
) -> Learnt:
    """Fit a null to the rows as another test has scaled them, which single rows need."""
    if request.scaling == "normal-scores":  # Ranks hide how far out a row lies that they have seen.
        return learn(other.source, other.target, request._replace(scaling="ranks"), rng, settings)
    source, target = Rows.of(other.scaled("source")), Rows.of(other.scaled("target"))
    return learn(source, target, request._replace(scaling="none"), rng, settings)


def _part_count(target: Rows) -> int:
    return PARTS if len(target) <= LONG_TARGET else FEW_PARTS


def _learnt(
    prepared: Prepared, rows: dict[Domain, TrainingRows], crossed: CrossFit, fit: Fit
) -> Learnt:
    scatter, (unit, dof, cell_tail) = fit.mixed(crossed.lent_share), crossed.tails
    null = StudentNull(scatter.center, scatter.matrix * unit**2, np.float64(dof))
    shares, suspects = (crossed.own_share, crossed.lent_share), int((~prepared.target.kept).sum())
    scaler = Scaler((*prepared.first.steps, *fit.scaler.steps))
    return Learnt(
        scalers={"source": prepared.for_source or scaler, "target": scaler},
        record=StudentRecord(null, cell_tail, prepared.anomalies, *shares, suspects=suspects),
        source=rows["source"].rows,
        target=rows["target"].rows,
        aside=rows["target"].rows[:0],
        notes=(*prepared.notes, *crossed.notes),
        kept={domain: own.kept for domain, own in rows.items()},
        samples=crossed.samples,
    )


def student_fitter(settings: StudentSettings) -> Fitter:
    """Return the fitter with these tuned numbers."""
    return Fitter(
        learn=partial(learn, settings=settings),
        learn_parts=partial(learn_parts, settings=settings),
        learn_beside=partial(learn_beside, settings=settings),
        part_count=_part_count,
        scaling="normal-scores",
        whitens=True,
    )


STUDENT = student_fitter(StudentSettings())
