"""Measuring training rows as new ones would be measured.

A map or a scatter that has seen a row never puts it far out, which would make the tail too light.
So the rows are cut into parts, and each is scaled and measured by a fit to the others.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from standda_jax.distributions.cells import Cells
from standda_jax.distributions.scatter import SHAPE_DOF, Scatter
from standda_jax.scaling.fitting import ScalingMethod
from standda_jax.scaling.scaler import Scaler
from standda_jax.tables.columns import Rows
from standda_jax.tables.records import TrainingRows

FARTHEST = 1e30  # Further out, a row is as surely an anomaly, and its squares might overflow.
MEASURED_ROWS = 3000  # of each domain; more would change little
LENT_SHARES = 0.0, 0.2, 0.45, 0.7, 0.9  # of the scatter, to choose from


class FitMethod(NamedTuple):
    """How one set of rows is fitted."""

    scaling: ScalingMethod
    fit_scatter: Callable[..., Scatter]  # takes scores, and the `floor` of their variances

    def scatter_of(self, scores: np.ndarray) -> Scatter:
        """Fit to some scaled rows."""
        return self.fit_scatter(scores, floor=self.scaling.least_variance(scores))


class Fit(NamedTuple):
    """What it takes to measure a row."""

    scaler: Scaler
    scatter: Scatter  # of the scores of its own rows
    lent: Scatter  # of those of the source, or the same again

    def scores(self, rows: Rows) -> np.ndarray:
        """Scale some rows."""
        return self.scaler(rows).clip(-FARTHEST, FARTHEST)

    def mixed(self, share: float) -> Scatter:
        """Take this share of the scatter from the source."""
        return self.scatter.mixed(self.lent, share)


class Sample(NamedTuple):
    """One domain's rows, as new ones."""

    scores: np.ndarray  # with their gaps filled
    cells: Cells
    kept: np.ndarray
    varied: np.ndarray
    parts: np.ndarray


def fit_domains(
    source: TrainingRows, target: TrainingRows, method: FitMethod, rng: np.random.Generator
) -> list[Fit]:
    """Fit to the target. With a `source`, also fit to as many of its rows, as if they were one.

    The source's other rows then show how far out new rows lie after a fit to so few.
    """

    def scatter_of(own: TrainingRows, scaler: Scaler) -> Scatter:
        usable = own.kept & own.varied
        chosen = rng.permutation(np.flatnonzero(usable if usable.any() else own.kept))
        return method.scatter_of(scaler(own.rows[chosen[:MEASURED_ROWS]]).clip(-FARTHEST, FARTHEST))

    tables = [target]
    if len(source):
        tables += [source.only(rng.permutation(len(source))[: len(target)]), source]
    scalers = method.scaling.fit_scalers(tables)
    scatters = list(map(scatter_of, tables, scalers))
    return [Fit(*own, scatters[-1]) for own in zip(scalers[:2], scatters[:2], strict=True)]


def choose_lent_share(parts: Sequence[tuple[TrainingRows, Fit]]) -> tuple[float, float]:
    """Return the share of the source's scatter under which the parts' rows are likeliest.

    The second number is the log likelihood that the largest share would cost, for each cell.
    """
    scored = [(fit.scores(part.usual), fit) for part, fit in parts]

    def log_likelihood(share: float) -> float:
        squares, log_determinants = [], []
        for scores, fit in scored:
            scatter = fit.mixed(share)
            found, log_determinant = scatter.measure(scatter.filled(scores))
            squares.append(found)
            log_determinants.append(np.full(len(found), log_determinant))
        # The size of the scatter is fitted later, so each share gets the one that suits it.
        found, width = np.concatenate(squares), len(scatter.center)
        size = np.median(found) / width or 1.0
        fits = (SHAPE_DOF + width) * np.log1p(found / size / SHAPE_DOF) + width * np.log(size)
        return -float((fits + np.concatenate(log_determinants)).mean() / 2 / width)

    fits = np.array(list(map(log_likelihood, LENT_SHARES)))
    return LENT_SHARES[fits.argmax()], fits.max() - fits[-1]


def measure(
    parts: Sequence[tuple[TrainingRows, Fit]], lent_share: float, rng: np.random.Generator
) -> Sample:
    """Gather the parts' rows, each measured by its own fit."""
    found, share = [], MEASURED_ROWS / sum(len(part) for part, _ in parts)
    for whole, fit in parts:
        chosen = rng.permutation(len(whole))[: round(share * len(whole))]
        scatter = fit.mixed(lent_share)
        cells = scatter.cells(fit.scores(whole.rows[chosen]))
        scores = scatter.center + cells.offsets
        marks = (x[chosen] for x in (whole.kept, whole.varied, whole.parts))
        found.append((scores, *marks, *cells))
    scores, kept, varied, numbers, *fields = map(np.concatenate, zip(*found, strict=True))
    return Sample(scores, Cells(*fields), kept, varied, numbers)
