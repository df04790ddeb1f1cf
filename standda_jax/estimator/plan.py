"""What is settled once for a whole run, before any model is trained."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from standda_jax.basics.advice import setting
from standda_jax.basics.checks import check_choice, check_share
from standda_jax.basics.precision import is_constant
from standda_jax.basics.threads import check_process
from standda_jax.diagnostics.columns import (
    cluster_notes,
    degeneracy_notes,
    gaps_notes,
)
from standda_jax.diagnostics.differences import Difference, differences_in
from standda_jax.diagnostics.embeddings import sequence_notes
from standda_jax.diagnostics.logs import log_notes
from standda_jax.diagnostics.normality import violations_in, wild_violations
from standda_jax.diagnostics.note import Note, note, note_on
from standda_jax.diagnostics.visits import repeat_notes
from standda_jax.estimator.choosing import (
    FITTERS,
    check_fit,
    choose,
    takes_calibration,
    takes_embedding,
    takes_gaps,
    takes_linear,
)
from standda_jax.estimator.parameters import (
    Parameters,
    ScalingChoice,
    check_ranges,
    check_visits,
    context_of,
)
from standda_jax.estimator.pretrained import Pretrained
from standda_jax.estimator.reading import Read, Screen, read_rows
from standda_jax.nulls.base import Fitter, Request
from standda_jax.scaling.plain import fit_plain_scalers
from standda_jax.scaling.scaler import Domain, Scaling
from standda_jax.screening.screen import screen_nothing, screen_training
from standda_jax.tables.categories import in_order
from standda_jax.tables.columns import Columns, Rows
from standda_jax.tables.widths import are_only_numbered, is_wide, look_like_embeddings
from standda_jax.training.recipe import Recipe
from standda_jax.visits.comparing import Comparison, Kind

MIN_VALUES = 20  # of a column with gaps, unless it has them in less than half of the rows
MAX_CATEGORY_SHARE = 0.5  # of the rows


class Plan(NamedTuple):
    """The checked parameters, the tables, and what those show as a whole."""

    params: Parameters
    test: str
    reason: Note
    fitter: Fitter
    request: Request
    recipe: Recipe
    pretrained: Pretrained | None
    source: Read  # without rows, if there is one table
    target: Read
    unused: np.ndarray  # marks the columns that have too few values
    doubts: tuple[Note, ...] = ()  # of the Gaussian assumption
    notes: tuple[Note, ...] = ()  # that a detector keeps
    differences: tuple[Difference, ...] = ()
    compared_with: Kind | None = None  # if its tables are departures
    comparisons: Mapping[Domain, Comparison] = {}

    @property
    def scaling(self) -> Scaling:
        """The one that was asked for, or else the test's own."""
        return cast("Scaling", self.request.scaling)

    @property
    def training_rows(self) -> tuple[Rows, Rows]:
        """The source and the target, without the columns that have too few values."""
        source, target = self.source.rows, self.target.rows
        return source.without_columns(self.unused), target.without_columns(self.unused)

    @property
    def learns_nothing(self) -> bool:
        """Whether the user has given all that testing needs."""
        calibrated = takes_calibration(self.test) and self.request.holdout == 0
        return not self.request.learns_scores and (calibrated or self.request.cov is not None)

    def for_its_shape(self) -> "Plan":
        """Settle what depends on whether the target is wide."""
        rows, columns = self.target.rows.values.shape
        wide = self.scaling == "embedding" or is_wide(rows, columns, len(self.source.rows))
        # A source lends its maps and its scatter, but networks still learn a few rows by heart.
        would_overfit = wide or rows <= columns
        linear = takes_linear(self.params, self.test, would_overfit)
        overfit = would_overfit and self.request.trains and not linear
        request = self.request._replace(is_wide=wide, is_linear=linear, networks_overfit=overfit)
        return self._replace(request=request)

    def table_notes(self) -> list[Note]:
        """List what concerns these very rows, and no later ones."""
        source, target = self.source, self.target
        order = order_notes(target, self.request.columns, self.scaling)
        # Those notes say more of a column's second cluster than screening can.
        named = {x for own in self.notes if own.code in ("clusters", "angle") for x in own.columns}
        read = (*source.notes, *target.notes)
        return [
            *(x for x in read if x.code != "screened apart" or not named.issuperset(x.columns)),
            *order,
            *gaps_notes(source.as_recorded, target.as_recorded, self.unused),
        ]


def make_plan(
    params: Parameters, source: Any, target: Any, keeps: bool, has_calibration: bool = False
) -> Plan:
    """Check every parameter, read the tables, and choose one test for all folds.

    Either table may be None. A detector that one `keeps` may be asked for another test later.
    """
    check_process()
    check_ranges(params)
    check_visits(params)
    check_choice("scaling", params.scaling, ScalingChoice)
    check_share("holdout", params.holdout)
    check_fit(params, choose(params).test)
    source, target = (None, source) if target is None else (source, target)
    if params.by is not None and source is not None:
        raise ValueError(
            "With by, each site's source is the other sites. Give one table that has them all."
        )
    roles = context_of(params), params.by is not None, params.subject, params.time
    columns = Columns.of(source, target, *roles)
    recipe = Recipe.from_params(params.get_params(), len(columns.labels))
    pretrained = Pretrained.read(params, len(columns.labels))
    is_embedding = _is_embedding(params, columns, target)
    screen = screen_nothing if is_embedding else screen_training
    others, own = _read(params, columns, source, target, screen)
    unused = _unused_columns(own, columns)

    test, reason = choose(params, any(np.isnan(x.rows.values).any() for x in (others, own)))
    scaling = "embedding" if is_embedding else params.scaling
    if scaling == "auto":
        scaling = "none" if pretrained else FITTERS[test].scaling
    if columns.context and scaling in ("none", "embedding"):
        raise ValueError(
            "Sites and contexts are part of the scaling, so they do not go with "
            f"{setting('scaling', scaling)}."
        )
    holdout = 0.0 if has_calibration else params.holdout
    request = Request(
        columns, scaling, params.cov, holdout, params.training_anomalies, not pretrained
    )
    plan = Plan(
        params, test, reason, FITTERS[test], request, recipe, pretrained, others, own, unused
    ).for_its_shape()

    notes = note_on("unused", columns, unused)
    if is_embedding:  # What the checks below say of single columns would mean nothing.
        notes += [note("taken for embedding")] * (params.scaling == "auto")
        doubts = _doubts(plan) if plan.fitter.assumes_gaussian else []
        return plan._replace(notes=tuple(notes), doubts=tuple(doubts))
    if takes_gaps(params):
        notes += degeneracy_notes(own.rows.values, unused, columns, plan.request.is_wide)
        notes += [] if own.visits else cluster_notes(own.rows, columns)
    doubts = _doubts(plan) if plan.fitter.assumes_gaussian or (keeps and not own.visits) else []
    differences = differences_between(others, own, columns)
    return plan._replace(doubts=tuple(doubts), notes=tuple(notes), differences=tuple(differences))


def order_notes(target: Read, columns: Columns, scaling: Scaling) -> list[Note]:
    """Note if rows that are taken to be independent seem to be repeated visits, or a log."""
    if target.visits is not None:
        return []
    if scaling == "embedding":
        return sequence_notes(target.rows.values)
    repeats = repeat_notes(target.rows.values, target.labels, columns)
    return repeats + log_notes(target.rows, columns, target.labels)


def differences_between(source: Read, target: Read, columns: Columns) -> list[Difference]:
    """Compare the sites, or the tables. A subject's visits are no more evidence than one row."""
    if not columns.has_sites and not len(source.rows):
        return []
    found = differences_in(source.independent, target.independent, columns, target.categories)
    if target.visits is None or not any(x.rows for x in found):
        return found
    every = differences_in(source.as_recorded, target.as_recorded, columns, target.categories)
    in_rows = {x[:3]: x for x in every if x.rows}
    return [in_rows.get(x[:3], x) for x in found if not x.rows or x[:3] in in_rows]


def _is_embedding(params: Parameters, columns: Columns, target: Any) -> bool:
    if params.scaling == "embedding" and params.subject is not None:
        raise ValueError(f"{setting('scaling', 'embedding')} does not go with a subject.")
    if params.scaling != "auto":
        return params.scaling == "embedding"
    if not takes_embedding(params) or not are_only_numbered(columns.labels):
        return False
    return look_like_embeddings(columns.rows(target, "target", gaps_allowed=True))


def _read(
    params: Parameters, columns: Columns, source: Any, target: Any, screen: Screen
) -> tuple[Read, Read]:
    gaps, unknown = takes_gaps(params), ((),) * len(columns.context)
    read = partial(read_rows, params, columns, takes_gaps=gaps, screen=screen)
    own = read(unknown, target, "target")
    if source is None:
        return own.only(slice(0)), own
    others = read(own.categories, source, "source")
    if len(own.rows) and np.array_equal(others.rows.values, own.rows.values, equal_nan=True):
        raise ValueError(
            "The source and the target are the same table. To check one table, give it only once, "
            "as in `standda run table.csv` or fit_test(table)."
        )
    if others.categories != own.categories:  # Codes follow the order of all names.
        names = in_order(others.categories)
        others, own = read(names, source, "source"), read(names, target, "target")
    return others, own


def _unused_columns(target: Read, columns: Columns) -> np.ndarray:
    """Mark the columns with too few values, and raise if nothing can be learnt."""
    values, gaps = target.rows.values, np.isnan(target.rows.values)
    if len(values) > 1 and not gaps.any() and is_constant(values).all():
        raise ValueError(
            f"All {len(values)} target rows are equal, so none can stand out. Check the export."
        )
    for place, label in enumerate(columns.context):
        count = len(np.unique(target.rows.categories[:, place]))
        is_site = columns.has_sites and not place
        if count > max(
            len(values) - 1 if is_site else MAX_CATEGORY_SHARE * len(values), MIN_VALUES / 2
        ):
            raise ValueError(
                f"The column {label!r} has {count} categories in {len(values)} target rows, so "
                "most rows have no others to be compared with. Use a column with fewer."
            )
    unused = too_sparse(values)
    if len(values) and unused.all():
        raise ValueError("No column of the target has enough values to learn from.")
    return unused


def too_sparse(values: np.ndarray) -> np.ndarray:
    """Mark the columns with too few values to learn from."""
    return (~np.isnan(values)).sum(axis=0) < min(MIN_VALUES, len(values) / 2)


def _doubts(plan: Plan) -> list[Note]:
    """Say what speaks against Gaussian target rows."""
    rows, columns = plan.target.rows.values, plan.request.columns
    if np.isnan(rows).any() or not len(rows):
        return []
    if plan.request.scaling == "normal-scores" and plan.fitter.assumes_gaussian:
        rows = fit_plain_scalers(rows, rows, "normal-scores")["target"](Rows.of(rows))
    return violations_in(rows, columns) + (
        [] if plan.learns_nothing else wild_violations(rows, columns)
    )
