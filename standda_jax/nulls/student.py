"""What the Student test learns: a fit without each part of the rows, and one tail for them all."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from standda_jax.diagnostics.note import Note, note
from standda_jax.distributions.inverses import FactorInverse, FullInverse, Inverse
from standda_jax.distributions.scatter import Scatter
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
from standda_jax.nulls.preparing import METHODS, Prepared, StudentSettings, prepare
from standda_jax.nulls.tails import Tails, allowed_tail, fit_tails
from standda_jax.nulls.threshold import Threshold
from standda_jax.scaling.fitting import own_share
from standda_jax.scaling.scaler import Domain, Scaler
from standda_jax.tables.columns import Rows
from standda_jax.tables.records import Split, TrainingRows, split_tables
from standda_jax.tables.widths import ALWAYS_WIDE
from standda_jax.training.linear import linear_model

# Each of these parts is measured by a fit to the others. A long target needs fewer.
PARTS, FEW_PARTS, LONG_TARGET = 9, 3, 6000
MANY_PARTS, SHORT_TARGET = 27, 100
UNSEEN = 3  # Where they overfit, the networks of `fit` leave out one in so many parts.


class StudentRecord(NamedTuple):
    """For scaled target rows."""

    null: StudentNull  # That of a wide table holds a `Scatter` in place of the matrix.
    cell_tail: CellTail | None  # Without one, no cell is tested.
    anomalies: float  # the share of them that the fit allowed for
    own_share: float  # of the maps and the tail, that the target took from itself
    lent_scatter: float  # the share of the scatter that it took from the source
    threshold: Threshold | None = None  # It comes with the networks.
    suspects: int = 0  # among the target's rows
    usual_radius: float | None = None  # the median of normal rows

    @property
    def inverse(self) -> Inverse:
        """Of the null's scatter."""
        scatter = self.null.scatter
        return scatter.inverse if isinstance(scatter, Scatter) else FullInverse.of(scatter)

    @property
    def full_null(self) -> StudentNull:
        """The null as `infer` takes it."""
        scatter = self.null.scatter
        return (
            self.null._replace(scatter=scatter.matrix)
            if isinstance(scatter, Scatter)
            else self.null
        )

    def arguments(self) -> dict[str, Any]:
        return {"null": self.null, "cell_tail": self.cell_tail, "inverse": self.inverse}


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
    source, target, kind = prepared.lender, prepared.target, prepared.kind
    fits = {
        part: fit_domains(source.without(part), target.without(part), kind.method, rng)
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
    allowed = allowed_tail(source, target, kind.far)
    tails = fit_tails(samples, share, allowed, prepared.anomalies, kind.far)
    notes = [note("unlike source")] if share < 0.5 and misfit > kind.max_misfit else []
    return CrossFit({x: fits[x][0] for x in fits}, samples, tails, share, lent_share, notes)


def learn(
    source: Rows,
    target: Rows,
    request: Request,
    rng: np.random.Generator,
    settings: StudentSettings,
) -> Learnt:
    """Fit to all rows, with the tails that their parts show."""
    split = split_tables(source, target, 1, _measured_parts(source, target, request), rng)
    prepared = prepare(source, target, split, request, rng, settings)
    crossed = cross_fit(prepared, split, rng, settings)
    whole = fit_domains(prepared.lender, prepared.target, prepared.kind.method, rng)[0]
    rows = prepared.recorded
    if request.networks_overfit:
        rows = {name: _without_unseen(x) for name, x in rows.items()}
        crossed = _for_threshold(crossed, 0, UNSEEN)
    return _learnt(prepared, rows, crossed, whole, request)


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
    seen = {
        fold: _for_threshold(crossed, fold, split.folds) if request.networks_overfit else crossed
        for fold in outside
    }
    folds = {part: part % split.folds for part in np.unique(split.target).tolist()}
    return {
        part: _learnt(prepared, outside[fold], seen[fold], crossed.fits[part], request)
        for part, fold in folds.items()
    }


def _without_unseen(own: TrainingRows) -> TrainingRows:
    seen = own.kept & (own.parts % UNSEEN != 0)
    return replace(own, kept=seen) if seen.any() else own


def _for_threshold(crossed: CrossFit, fold: int, folds: int) -> CrossFit:
    """Have only the rows of one fold set the threshold."""
    marks = (x.kept & (x.parts % folds == fold) for x in crossed.samples)
    pairs = zip(crossed.samples, marks, strict=True)
    return crossed._replace(samples=tuple(x._replace(kept=y) if y.any() else x for x, y in pairs))


def learn_beside(
    other: Learnt, request: Request, rng: np.random.Generator, settings: StudentSettings
) -> Learnt:
    """Fit a null to the rows as another test has scaled them, which single rows need."""
    if request.scaling == "normal-scores":  # Ranks hide how far out a row lies that they have seen.
        return learn(other.source, other.target, request._replace(scaling="ranks"), rng, settings)
    source, target = Rows.of(other.scaled("source")), Rows.of(other.scaled("target"))
    return learn(source, target, request._replace(scaling="none"), rng, settings)


def _measured_parts(source: Rows, target: Rows, request: Request) -> int:
    """A short, wide table needs more: each row that its fit lacks puts new ones further out."""
    if request.is_wide and not len(source) and len(target) < SHORT_TARGET:
        return MANY_PARTS
    return PARTS if len(target) <= LONG_TARGET else FEW_PARTS


def _tested_parts(target: Rows, request: Request) -> int:
    """Maps for very many columns take long, and gain little from a few more rows."""
    has_many_maps = request.scaling in METHODS and target.values.shape[1] > ALWAYS_WIDE
    return FEW_PARTS if has_many_maps or len(target) > LONG_TARGET else PARTS


def _learnt(
    prepared: Prepared,
    rows: dict[Domain, TrainingRows],
    crossed: CrossFit,
    fit: Fit,
    request: Request,
) -> Learnt:
    unit, dof, cell_tail = crossed.tails
    scatter = fit.mixed(crossed.lent_share).times(unit)
    squares = [x.cells.squares[x.kept] / unit**2 for x in crossed.samples]
    record = StudentRecord(
        StudentNull(
            scatter.center, scatter if request.is_wide else scatter.matrix, np.float64(dof)
        ),
        cell_tail,
        prepared.anomalies,
        crossed.own_share,
        crossed.lent_share,
        suspects=int((~prepared.target.kept).sum()),
        usual_radius=float(np.median(squares[0]) ** 0.5),
    )
    model = None
    if request.is_linear:  # Its score is the squared radius, which each row has been measured by.
        model = linear_model(scatter.center, FactorInverse.of(scatter.diagonal, scatter.factor))
        record = record._replace(threshold=Threshold.of(squares, crossed.own_share))
    scaler = Scaler((*prepared.first.steps, *fit.scaler.steps))
    return Learnt(
        scalers={"source": prepared.for_source or scaler, "target": scaler},
        record=record,
        source=rows["source"].rows,
        target=rows["target"].rows,
        aside=rows["target"].rows[:0],
        notes=(*prepared.notes, *crossed.notes),
        kept={domain: own.kept for domain, own in rows.items()},
        samples=crossed.samples,
        model=model,
    )


def student_fitter(settings: StudentSettings) -> Fitter:
    """Return the fitter with these tuned numbers."""
    return Fitter(
        learn=partial(learn, settings=settings),
        learn_parts=partial(learn_parts, settings=settings),
        learn_beside=partial(learn_beside, settings=settings),
        part_count=_tested_parts,
        scaling="normal-scores",
        whitens=True,
    )


STUDENT = student_fitter(StudentSettings())
