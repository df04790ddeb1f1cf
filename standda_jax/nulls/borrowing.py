"""The Student test's scaling, center, scatter and tail.

A small target shows little of any of them, so each leans on the source as far as that helps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtri

from standda_jax.distributions.ordered import Ordered
from standda_jax.distributions.scatter import Scatter, fit_scatter
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS, StudentNull
from standda_jax.inference.problem import CellTail
from standda_jax.nulls.held_out import (
    Part,
    Sample,
    Training,
    cut_into_parts,
    log_likelihoods,
    measured,
)
from standda_jax.nulls.suspects import SuspectSettings, find_suspects
from standda_jax.nulls.tails import FarSettings, fit_cells, fit_radii
from standda_jax.scaling.finding_relations import RelationSettings
from standda_jax.scaling.fitting import (
    Domain,
    Scaling,
    ScalingSettings,
    Source,
    fit_plain_scalers,
    fit_source,
    fit_target,
    own_share,
    with_groups,
)
from standda_jax.scaling.groups import levels_of
from standda_jax.scaling.scaler import Scaler
from standda_jax.tables.columns import Rows
from standda_jax.tables.records import is_common

FARTHEST = 1e30  # Further out, a row is as surely an anomaly, and its squares might overflow.


class StudentSettings(NamedTuple):
    """The tuned numbers of the Student test's fit."""

    anomalies: float = 0.05  # the largest share of them among the training rows
    relations: RelationSettings = RelationSettings()
    scaling: ScalingSettings = ScalingSettings()
    suspects: SuspectSettings = SuspectSettings()
    far: FarSettings = FarSettings()
    # Rows are measured as new ones in so many parts. A long target needs half as many.
    parts: int = 10
    long_target: int = 200
    measured_rows: int = 3000  # of each domain; more would change little
    independent_rows: int = 1000  # A target of so many rows borrows nothing, which saves time.
    lent_shares: tuple[float, ...] = (0.0, 0.2, 0.45, 0.7, 0.9)  # of the scatter, to choose from
    # The source is unlike the target if its scatter costs so much log likelihood for each cell.
    max_misfit: float = 0.2
    # A scatter takes no column's scores to vary less. A higher floor lightens the fitted tail.
    min_variance: float = 0.05


class StudentFit(NamedTuple):
    """All that comes of the fit."""

    scalers: dict[Domain, Scaler]
    scatters: dict[Domain, Scatter]
    suspects: dict[Domain, np.ndarray]
    samples: list[Sample]  # the target's, and any of the source
    null: StudentNull
    cell_tail: CellTail
    own_share: float  # of the maps and the tail, that the target took from itself
    lent_scatter: float  # the share of the scatter that it took from the source
    misfit: float  # see `max_misfit`
    is_crowded: bool  # whether more target rows lie far out than may be suspects


class Scalers(NamedTuple):
    """Fits a scaler to some of the rows: normal scores, or else a `plain` scaling."""

    settings: ScalingSettings
    plain: Scaling | None
    whole: dict[Domain, Scaler]  # the plain scalers of all training rows

    def lender(self, source: Training, target: Rows) -> Source | None:
        """Fit what a target can borrow."""
        if self.plain:
            return None
        return fit_source(source.rows, source.kept, target.values, self.settings)

    def fit(
        self,
        own: Training,
        lender: Source | None,
        others: Rows,
        domain: Domain,
        is_whole: bool = False,
    ) -> Scaler:
        """Fit to one domain's rows. `others` are those of the other domain."""
        if not self.plain:
            return fit_target(own.rows, own.kept, lender, others.values, self.settings)
        usual, scaler = own.rows[own.kept], self.whole[domain]
        if self.plain == "normal-scores" and not is_whole:  # Ranks hide how far out a row lies.
            scaler = fit_plain_scalers(usual.values, usual.values, self.plain)["target"]
        return Scaler(with_groups(scaler.steps, usual, levels_of(usual.categories), self.settings))


def fit_student(
    source: Rows,
    target: Rows,
    settings: StudentSettings,
    rng: np.random.Generator,
    plain: Scaling | None = None,
    given: dict[Domain, Scaler] | None = None,
) -> StudentFit:
    """Learn from rows that have cells. A `plain` scaling may be `given` already fitted."""
    borrows = len(source) > 1 and len(target) < settings.independent_rows
    theirs = with_suspects(source, None, target, settings)[0]
    ours, is_crowded = with_suspects(target, theirs if borrows else None, source, settings)
    if plain and not given:
        given = fit_plain_scalers(source.values[theirs.kept], target.values[ours.kept], plain)
    scalers = Scalers(settings.scaling, plain, given or {})
    lender = scalers.lender(theirs, target) if borrows else None

    def scatter_of(own: Training, scaler: Scaler) -> Scatter:
        usable = own.kept & own.varied
        chosen = rng.permutation(np.flatnonzero(usable if usable.any() else own.kept))
        rows = _scaled(own.rows[chosen[: settings.measured_rows]], scaler)
        steps = _rare_steps(rows) if plain else 1.0
        return fit_scatter(rows, 0.05, settings.min_variance * steps**2)

    def target_part(positions: np.ndarray) -> Part:
        others = ours.only(np.delete(np.arange(len(target)), positions))
        scaler = scalers.fit(others, lender, source, "target")
        return Part(positions, _scaled(target[positions], scaler), scatter_of(others, scaler))

    def source_part(positions: np.ndarray) -> Part:
        """Some of the other source rows pretend to be the target."""
        others = theirs.only(rng.permutation(np.delete(np.arange(len(source)), positions)))
        pretend = others.only(np.arange(min(len(target), len(others.rows))))
        scaler = scalers.fit(pretend, scalers.lender(others, target[:0]), others.rows, "source")
        return Part(positions, _scaled(source[positions], scaler), scatter_of(pretend, scaler))

    def parts_of(rows: Rows, part: Callable[[np.ndarray], Part]) -> list[Part]:
        count = settings.parts // (2 if len(target) > settings.long_target else 1)
        return list(map(part, cut_into_parts(rows, count, settings.measured_rows, rng)))

    for_target = for_source = scalers.fit(ours, lender, source, "target", is_whole=True)
    scatter = lent = scatter_of(ours, for_target)
    if len(source):
        for_source = scalers.fit(theirs, None, target, "source", is_whole=True)
        lent = scatter_of(theirs, for_source)

    # Fewer rows than this say nothing of a scatter or a tail, so the source speaks alone.
    parts = parts_of(target, target_part) if len(target) >= MIN_NULL_ROWS else []
    share, misfit = settings.lent_shares[-1] * borrows, 0.0
    if borrows and parts:
        fits = log_likelihoods(parts, lent, ours.kept, settings.lent_shares)
        share, misfit = settings.lent_shares[fits.argmax()], fits.max() - fits[-1]
    samples = [measured(parts, ours, lent, share)] if parts else []
    if borrows:
        samples.append(measured(parts_of(source, source_part), theirs, lent, share))

    own = float(own_share(len(target), settings.scaling)) if borrows else 1.0
    unit, dof = fit_radii(samples, len(target), own, settings.anomalies, settings.far)
    scatter = scatter.mixed(lent, share)
    return StudentFit(
        scalers={"source": for_source, "target": for_target},
        scatters={"source": lent, "target": scatter},
        suspects={"source": ~theirs.kept, "target": ~ours.kept},
        samples=samples,
        null=StudentNull(scatter.center, scatter.matrix * unit**2, np.float64(dof)),
        cell_tail=fit_cells(samples, unit, settings.anomalies, settings.far),
        own_share=own,
        lent_scatter=share,
        misfit=misfit,
        is_crowded=is_crowded,
    )


def with_suspects(
    rows: Rows, source: Training | None, others: Rows, settings: StudentSettings
) -> tuple[Training, bool]:
    """Find one domain's suspects, and say whether clearly more rows than those lie far out."""
    everyone, varied = np.ones(len(rows), bool), ~is_common(rows.values)
    varied |= varied.sum() < 2 * MIN_NULL_ROWS
    if not (most := round(settings.suspects.most * settings.anomalies * varied.sum())):
        return Training(rows, everyone, varied), False

    # Anomalies cannot bend a map that ends well before them.
    least = settings.suspects.outer_share
    maps = settings.scaling.maps._replace(
        last_score=-ndtri(max(least, 2 * settings.anomalies - least)),
        outer_share=settings.suspects.slope_share,
    )
    scaling = settings.scaling._replace(maps=maps)
    lender = source and fit_source(source.rows, source.kept, rows.values, scaling)
    scores = _scaled(rows, fit_target(rows, everyone, lender, others.values, scaling))
    suspects = find_suspects(scores, varied, settings.anomalies, settings.suspects)
    # Too many anomalies hide one another, so a fit that allows for more has to count them.
    far = find_suspects(scores, varied, 2 * settings.anomalies, settings.suspects).sum()
    is_crowded = far > most and bdtrc(far - 1, varied.sum(), settings.anomalies) < 1e-3
    return Training(rows, ~suspects, varied), bool(is_crowded)


def _rare_steps(rows: np.ndarray) -> np.ndarray:
    """Return the largest step from the median of each column that is mostly one value, or else 0.

    Like an image's border, such a column would else give its other values enormous radii.
    """
    steps = Ordered.of(np.abs(rows - Ordered.of(rows).median()))
    return np.where(steps.median() == 0, steps.values[:, -1], 0.0)


def _scaled(rows: Rows, scaler: Scaler) -> np.ndarray:
    return scaler(rows.values, rows.categories).clip(-FARTHEST, FARTHEST)
