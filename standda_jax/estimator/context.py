"""What a row's categories say about its columns, so that it is judged beside its own kind.

Each column is a sum of one effect for each context column, and a residual. The effects are a ridge
regression's, whose penalty is the residuals' variance over that of the effects.
"""

from typing import NamedTuple

import numpy as np

from standda_jax.tables.categories import category_keys, places_among

SWEEPS = 8
MIN_TRUSTED_ROWS = 3
# In units of the column's own variance. Where the categories leave nothing over, the least
# departure would otherwise be enormous.
MIN_RESIDUAL_VARIANCE = 0.01
# A few categories say little about how far off a new one may lie.
UNSEEN_FACTOR = 4.0


class Factor(NamedTuple):
    """One context column. The arrays have a line for each key, and a last one for any other."""

    keys: tuple[str, ...]
    effects: np.ndarray
    uncertainty: np.ndarray  # the effects' variances


class Context(NamedTuple):
    """The effects of all context columns, learnt from one domain's training rows."""

    mean: np.ndarray
    variance: np.ndarray  # of the residuals
    overall: np.ndarray  # the variance without the context
    factors: tuple[Factor, ...]

    def predict(self, categories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's mean, and its spread as a share of the column's.

        The spread is wider for a rare category, whose effect is less certain.
        """
        mean, variance = self.mean, self.variance
        for factor, places in zip(self.factors, self.places(categories), strict=True):
            mean, variance = mean + factor.effects[places], variance + factor.uncertainty[places]
        return mean, np.sqrt(variance / self.overall)

    def places(self, categories: np.ndarray) -> list[np.ndarray]:
        """For each context column, find each row's key. It is -1 where training saw none such."""
        pairs = zip(self.factors, map(category_keys, categories.T), strict=True)
        return [places_among(factor.keys, keys)[codes] for factor, (codes, keys) in pairs]


def fit_context(values: np.ndarray, categories: np.ndarray, kept: np.ndarray) -> Context:
    """Learn from the `kept` rows, one context column at a time, which is linear in the rows."""
    known = ~np.isnan(values) & kept[:, None]
    total = known.sum(axis=0).clip(min=1)
    mean = np.where(known, values, 0.0).sum(axis=0) / total
    residuals = np.where(known, values - mean, 0.0)
    overall = (residuals**2).sum(axis=0) / total
    overall = np.where(overall > 0, overall, 1.0)
    floor = MIN_RESIDUAL_VARIANCE * overall

    codes, keys = zip(*map(category_keys, categories.T), strict=True)
    counts = [_sums(known, own) for own in codes]
    effects = [np.zeros_like(count) for count in counts]
    uncertainty, freedom = list(effects), [np.zeros_like(mean)] * len(codes)
    for _ in range(SWEEPS):
        for i, (own, count) in enumerate(zip(codes, counts, strict=True)):
            residuals += effects[i][own] * known
            sums = _sums(residuals, own)
            within, between = _variance_components(residuals, sums, count, floor)
            uncertainty[i] = within * between / (count * between + within)
            effects[i] = sums * uncertainty[i] / within
            freedom[i] = (count * uncertainty[i] / within).sum(axis=0)
            residuals -= effects[i][own] * known
    variance = np.maximum((residuals**2).sum(axis=0) / (total - sum(freedom)).clip(min=1), floor)

    factors = []
    for own, names, count, effect, doubt in zip(
        codes, keys, counts, effects, uncertainty, strict=True
    ):
        # Context columns may stand in for one another, so this looks at each of them alone.
        seen = (count > 0).sum(axis=0)
        means = _sums(np.where(known, values - mean, 0.0), own) / count.clip(min=1)
        spread = np.maximum((means**2).sum(axis=0) / seen.clip(min=1), overall - variance)
        unseen = (
            UNSEEN_FACTOR
            * (spread + overall / seen.clip(min=1))
            * (seen + 1)
            / (seen - 1).clip(min=1)
        )
        doubt = np.vstack([np.where(count > 0, doubt, unseen), unseen])
        factors.append(Factor(tuple(names), np.vstack([effect, np.zeros_like(mean)]), doubt))
    return Context(mean, variance, overall, tuple(factors))


def _sums(cells: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(codes, column) for column in cells.T])


def _variance_components(
    residuals: np.ndarray, sums: np.ndarray, counts: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the variance within categories, and that of their effects, by moments."""
    total, seen = counts.sum(axis=0), (counts > 0).sum(axis=0)
    explained = (sums**2 / counts.clip(min=1)).sum(axis=0)
    within = ((residuals**2).sum(axis=0) - explained) / (total - seen).clip(min=1)
    within = np.maximum(within, floor)
    by_rows = (explained - seen * within) / total.clip(min=1)
    # One small category far from a few large ones hardly shows in that, but is no noise.
    is_large = counts >= MIN_TRUSTED_ROWS
    excess = np.where(is_large, (sums**2 / counts.clip(min=1) - within) / counts.clip(min=1), 0.0)
    by_categories = excess.sum(axis=0) / is_large.sum(axis=0).clip(min=1)
    return within, np.maximum(by_rows, by_categories).clip(min=0.0)
