"""Fitting the Student test's null to training rows that may hold anomalies."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, fdtrc, logsumexp
from scipy.stats import gamma

from standda_jax.distributions.conditional import fill_missing, lengths, whitening
from standda_jax.distributions.scatter import fit_scatter
from standda_jax.estimator.folds import is_common
from standda_jax.estimator.normal_scores import MIN_VARIANCE
from standda_jax.estimator.scaling import Scaler
from standda_jax.estimator.suspects import radius_at
from standda_jax.inference.hypotheses.student_null import (
    DENSITY_FLOOR,
    DOFS,
    MIN_NULL_ROWS,
    StudentNull,
)
from standda_jax.network.forward import plain_scores
from standda_jax.network.model import Model
from standda_jax.network.scores import ERRORS
from standda_jax.tables.columns import Rows

PARTS = 5
MAX_ROWS = 3000  # of each domain; more would change little
FARTHEST = 1e30  # Further out, a row is as surely an anomaly, and its score might overflow.
SCATTER_RTOL = 0.01
# The tail is fitted to this share of the rows, or to so many times the share of anomalies.
TAIL_SHARE, TAIL_OVER_ANOMALIES = 0.3, 4
# The radii get the null's quantile with this share of rows above it: close to the flagged rows,
# but below the anomalies.
MATCHED_SHARE, MATCHED_OVER_ANOMALIES = 0.06, 1.2
# The anomalies of one table lie about equally far out: their log(z^2 / z_c^2) is taken to follow a
# gamma distribution of this shape, with one of these means.
ANOMALY_SHAPE, ANOMALY_MEANS = 4, np.array([1.0, 2.0, 4.0])
WILD_DENSITY = 1e-3  # A wild value may lie anywhere.
MIXING_POINTS = 8
# The heaviest tail within this much of the best log likelihood is taken: the rows leave much open,
# and too light a tail costs the level.
LIKELIHOOD_SLACK = 3.0
# Each plain pass shortens the ray to this share, or to less if the score is far above the cut.
INWARD_STEP, INWARD_PASSES = 0.85, 20


class Sample(NamedTuple):
    """One domain's training rows, each scaled and measured as a new row would be."""

    center: np.ndarray
    shape: np.ndarray
    rows: np.ndarray  # with their gaps filled
    cells: np.ndarray  # how many each had
    radii: np.ndarray
    is_varied: np.ndarray  # False for the copies of a common record, which say nothing of a tail


class Tail(NamedTuple):
    """What one domain says about each of `DOFS`."""

    scales: np.ndarray  # of the shape
    log_likelihoods: np.ndarray


def measure_as_new(
    rows: Rows, kept: np.ndarray, size: int, scaler_from: Callable[[Rows, np.ndarray], Scaler]
) -> Sample:
    """Scale each row by a map from up to `size` others, and measure it with the others' scatter.

    A map or a scatter that has seen a row never puts it far out, which would make the tail too
    light. Only `kept` rows shape them.
    """
    rng = np.random.default_rng(0)
    chosen = rng.permutation(np.flatnonzero(rows.has_cells))[:MAX_ROWS]
    part, scaled = np.arange(len(chosen)) % PARTS, np.empty((len(chosen), rows.values.shape[1]))
    for number in range(PARTS):
        others = rng.permutation(np.setdiff1d(np.arange(len(rows)), chosen[part == number]))[:size]
        scale = scaler_from(rows[others], kept[others])
        scaled[part == number] = scale(rows[chosen[part == number]]).clip(-FARTHEST, FARTHEST)

    is_varied = ~is_common(rows.values)[chosen]
    is_varied |= (is_varied & kept[chosen]).sum() < 2 * MIN_NULL_ROWS
    fitted = is_varied & kept[chosen]
    fit = fit_scatter(scaled[fitted], SCATTER_RTOL, MIN_VARIANCE if scale.normal_scores else 0.0)
    filled, radii = np.empty_like(scaled), np.empty(len(scaled))
    for number in range(PARTS):
        own = part == number
        center, shape = fit.without(own[fitted] & ~own[fitted].all())
        filled[own] = fill_missing(scaled[own], center, shape)
        radii[own] = lengths(filled[own] - center, whitening(shape))
    return Sample(fit.center, fit.shape, filled, (~np.isnan(scaled)).sum(axis=1), radii, is_varied)


def fit_null(
    model: Model, samples: Sequence[Sample], scores: Sequence[np.ndarray], anomalies: float
) -> StudentNull:
    """Take the center and the scatter from the first sample, and the tail's weight from all."""
    tails = [_fit_tail(model, *pair, anomalies) for pair in zip(samples, scores, strict=True)]
    total = np.sum([tail.log_likelihoods for tail in tails], axis=0)
    best = np.argmax(total >= total.max() - LIKELIHOOD_SLACK)
    target = samples[0]
    return StudentNull(target.center, target.shape * tails[0].scales[best], np.float64(DOFS[best]))


def _fit_tail(model: Model, sample: Sample, scores: np.ndarray, anomalies: float) -> Tail:
    """Weigh the highest-scoring rows as a mixture of the null's tail and of anomalies."""
    varied = np.flatnonzero(sample.is_varied)
    share = max(TAIL_SHARE, TAIL_OVER_ANOMALIES * anomalies)
    matched = 1 - max(MATCHED_SHARE, MATCHED_OVER_ANOMALIES * anomalies)
    usual = radius_at(np.arange(1, len(sample.center) + 1)[:, None], DOFS, matched)
    ratios = sample.radii[varied, None] / usual[sample.cells[varied] - 1]
    units = np.quantile(ratios, matched, axis=0)
    units = np.where(units > 0, units, 1.0)

    cut = np.sort(scores[varied])[-max(int(share * len(varied)), 1) - 1]
    top = varied[(scores[varied] > cut) & (sample.radii[varied] > 0)]
    inward = _share_of_ray_below(model, sample.center, sample.rows[top], scores[top], cut)
    log_null = _log_density(
        sample.radii[top, None] / units, inward[:, None], sample.cells[top, None]
    )
    if not anomalies:
        return Tail(units**2, np.logaddexp(log_null, np.log(DENSITY_FLOOR)).sum(axis=0))

    excess, scales = -2 * np.log(inward[:, None]), ANOMALY_MEANS[:, None, None] / ANOMALY_SHAPE
    anomalous = gamma.pdf(excess, ANOMALY_SHAPE, scale=scales) + WILD_DENSITY
    weights = np.linspace(1 / 25, 1, MIXING_POINTS)[:, None, None, None] * anomalies / share
    mixed = np.log((1 - weights) * np.exp(log_null) + weights * anomalous)
    return Tail(units**2, logsumexp(mixed.sum(axis=2), axis=(0, 1)))


def _share_of_ray_below(
    model: Model, center: np.ndarray, rows: np.ndarray, scores: np.ndarray, cut: float
) -> np.ndarray:
    """Return z_c / z for each row, from a few plain passes between the row and the center.

    They are enough to choose among `DOFS`. The inward walk would take dozens of steps, and
    thousands in a convolutional network. Like that walk, they start at the row: the center itself
    may score above the cut, since no training row is near it.
    """
    root = 1 / ERRORS[model.error].degree
    level, shares, heights = cut**root, np.ones(len(rows)), scores**root
    above = np.arange(len(rows))
    for _ in range(INWARD_PASSES):
        share, height = shares[above], heights[above]
        inner = share * np.sqrt(level / height).clip(max=INWARD_STEP)
        lower = plain_scores(model, center + inner[:, None] * (rows[above] - center)) ** root
        crossed = lower <= level
        part = np.divide(level - lower, height - lower, out=np.zeros(len(above)), where=crossed)
        shares[above], heights[above] = inner + part * (share - inner), lower
        if not len(above := above[~crossed]):
            break
    shares[above] = 0.0
    return shares.clip(1e-100, 1.0)


def _log_density(radii: np.ndarray, inward: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the null's log density of log z^2, given that z is above `inward` times itself."""
    a, b, log_odds = cells / 2, DOFS / 2, 2 * np.log(radii) - np.log(DOFS)
    density = a * log_odds - (a + b) * np.logaddexp(0.0, log_odds) - betaln(a, b)
    tail = fdtrc(cells, DOFS, (radii * inward) ** 2 / cells)
    return np.where(tail > 0, density - np.log(np.where(tail > 0, tail, 1.0)), -np.inf)
