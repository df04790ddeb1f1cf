"""Groups of rows, each with its own location and spread in every column.

A domain, a site and a context's category are all such groups. A small group shows little of
itself, so its estimates are drawn towards the whole, as far as the groups are alike.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from standda_jax.distributions.ordered import Ordered
from standda_jax.scaling.scaler import Scaler, Step
from standda_jax.tables.columns import Rows

KEY_BASE = 2_000_003  # more than a column has categories
PILED_BELOW = 0.01  # a median deviation, over what the spread would make it


class GroupSettings(NamedTuple):
    """The tuned numbers of the groups."""

    winsor: float = 2.5  # No value counts as further from its group's median, in robust deviations.
    trusted_rows: int = 3  # From so many rows on, a group's median withstands an anomaly.
    # Such a group's center is drawn towards the whole by at most so many standard errors, and its
    # spread narrowed by no more. One that is far from all others would else be lost as anomalies.
    max_pull: float = 1.5
    spread_noise: float = 1.0  # the variance of a log spread, times its rows
    # Groups are taken to differ at least so much in variance, however alike they look.
    least_between: float = 0.01
    # A few groups say little about how far off a new one may lie. Its variance is larger by this
    # over the square of their number.
    unseen: float = 24.0


class Groups(NamedTuple):
    """`(values - center) / unit`, with a line of each for every group, and a last for any other."""

    by: tuple[int, ...]  # the columns of codes that together name a group
    keys: np.ndarray  # of the groups, in rising order
    center: np.ndarray
    unit: np.ndarray

    def __call__(self, rows: Rows, xp: ModuleType = np) -> Any:
        center, unit = self._lines(rows.categories, xp)
        return (rows.values - center) / unit

    def inverse(self, rows: Rows) -> np.ndarray:
        center, unit = self._lines(rows.categories, np)
        return center + rows.values * unit

    def _lines(self, codes: Any, xp: ModuleType) -> tuple[Any, Any]:
        if not self.by:
            return self.center[0], self.unit[0]
        keys = keys_of(codes, self.by)
        places = xp.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        places = xp.where(xp.asarray(self.keys)[places] == keys, places, -1)
        return xp.asarray(self.center)[places], xp.asarray(self.unit)[places]


class Moments(NamedTuple):
    """Robust estimates, with a line for each group."""

    mean: np.ndarray
    spread: np.ndarray  # NaN where a group's values are all the same
    counts: np.ndarray


def keys_of(codes: Any, by: tuple[int, ...]) -> Any:
    """Give each combination of categories one number."""
    return (codes[:, list(by)] * KEY_BASE ** np.arange(len(by), dtype=np.int64)).sum(axis=1)


def levels_of(rows: Rows) -> list[tuple[int, ...]]:
    """List the ways to group rows: by each column of categories, and then by all of them."""
    singles = [(column,) for column in range(rows.categories.shape[1])]
    return singles + [tuple(range(len(singles)))] * (len(singles) > 1)


def robust_moments(
    values: np.ndarray, groups: np.ndarray, settings: GroupSettings, least: Any = 0.0
) -> Moments:
    """Estimate by winsorising. The first guess of a spread is at `least` so large."""

    def sums(cells: np.ndarray) -> np.ndarray:
        places = groups[:, None] * values.shape[1] + np.arange(values.shape[1])
        return np.bincount(places.ravel(), cells.ravel()).reshape(-1, values.shape[1])

    def medians(cells: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """Of two middle values, take the one that is nearer to the `usual`: half may be faults."""
        cells = np.vstack([cells, np.where(counts % 2, np.nan, usual)])
        if len(counts) == 1:
            return Ordered.of(cells).median()[None]
        return pd.DataFrame(cells).groupby(np.r_[groups, : len(counts)]).median().to_numpy()

    counts = sums(known := ~np.isnan(values))
    median = medians(values, Ordered.of(values).median())
    sizes = np.abs(offsets := values - median[groups]) / ndtri(0.75)
    pooled = Ordered.of(np.where(sizes > 0, sizes, np.nan)).median()
    own, is_large = medians(sizes, pooled), counts > 2 * settings.trusted_rows
    guess = np.maximum(np.where(is_large & (own > PILED_BELOW * pooled), own, pooled), least)
    guess = np.where(guess > 0, guess, 1.0)

    reach = settings.winsor * guess[groups]
    offsets = np.where(known, offsets, 0.0).clip(-reach, reach) / guess[groups]
    mean = sums(offsets) / counts.clip(min=1)
    variance = sums((offsets - mean[groups]) ** 2 * known) / (counts - 1).clip(min=1)
    spread = np.where(variance > 1e-20, np.sqrt(variance) * guess, np.nan)
    return Moments(median + mean * guess, spread, counts)


def with_groups(
    steps: tuple[Step, ...],
    rows: Rows,
    levels: list[tuple[int, ...]],
    settings: GroupSettings,
    least: np.ndarray | float = 0.0,
    reference: Moments | None = None,
) -> tuple[Step, ...]:
    """Add a step for each level of groups, which takes out what those before it have left."""
    latest = steps
    for by in levels:
        rows = rows.with_values(Scaler(latest)(rows))
        latest = (fit_groups(rows, by, settings, least, reference),)
        steps += latest
    return steps


def fit_groups(
    rows: Rows,
    by: tuple[int, ...],
    settings: GroupSettings,
    least: Any = 0.0,
    reference: Moments | None = None,
) -> Groups:
    """Standardise each group. No spread is taken to be below `least`.

    With the `reference` of another domain, the groups are drawn towards that, and moved onto it.
    """
    keys, groups = np.unique(keys_of(rows.categories, by), return_inverse=True)
    own = robust_moments(rows.values, groups, settings, least)
    is_trusted = own.counts >= settings.trusted_rows
    whole_mean, whole_spread = _whole(own if reference is None else reference, least)

    spread = _drawn_spreads(np.maximum(own.spread, least) / whole_spread, own.counts, settings)
    offsets = np.where(own.counts > 0, (own.mean - whole_mean) / whole_spread, 0.0)
    with np.errstate(divide="ignore"):
        noise = spread[:-1] ** 2 / own.counts
    offsets, doubt = _drawn_offsets(offsets.clip(-1e100, 1e100), noise, is_trusted, settings)
    # With no large group to compare it with, a tiny one cannot tell a shift from an anomaly.
    variance = spread**2 + doubt + offsets**2 * ~is_trusted.any(axis=0)
    variance[-1] *= 1 + settings.unseen / len(keys) ** 2

    center = whole_mean + offsets * whole_spread
    unit = np.maximum(np.sqrt(variance) * whole_spread, least)
    if reference is not None:
        unit = unit / whole_spread
        center = center - unit * whole_mean
    return Groups(by, keys, center, unit)


def _whole(groups: Moments, least: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of all rows, and the usual spread within a group."""
    mean = (groups.mean * (groups.counts / groups.counts.sum(axis=0).clip(min=1))).sum(axis=0)
    weights = np.where(np.isnan(groups.spread), 0.0, groups.counts - 1)
    logs = np.nansum(weights * np.log(groups.spread), axis=0) / weights.sum(axis=0).clip(min=1)
    # Where the groups leave nothing over, the least departure must not be enormous.
    fallback = np.abs(groups.mean - mean).max(axis=0, where=groups.counts > 0, initial=0.0) / 10
    spread = np.where(weights.any(axis=0), np.exp(logs), np.where(fallback > 0, fallback, 1.0))
    return mean, np.maximum(spread, least)


def _between(
    estimates: np.ndarray, noise: np.ndarray, voters: np.ndarray, settings: GroupSettings
) -> np.ndarray:
    """Return how much the groups' true values vary about 0, from the estimates of some."""
    excess = np.where(voters, estimates**2 - noise, 0.0).sum(axis=0)
    return (excess / voters.sum(axis=0).clip(min=1)).clip(min=settings.least_between)


def _drawn_spreads(ratios: np.ndarray, counts: np.ndarray, settings: GroupSettings) -> np.ndarray:
    """Draw the groups' spreads, over that of the whole, towards 1, and widen them by their doubt.

    A last line is for a group without rows.
    """
    is_known = (counts >= settings.trusted_rows) & ~np.isnan(ratios)
    ratios = np.where(is_known, ratios, 1.0).clip(1e-50, 1e50)
    noise = np.where(is_known, settings.spread_noise / (counts - 1).clip(min=1), np.inf)
    between = _between(np.log(ratios), noise, is_known, settings)
    kept = between / (between + noise)
    # Variances are mixed, and not their logarithms, since a few rows may agree by chance.
    drawn = np.sqrt(kept * ratios**2 + 1 - kept)
    drawn = np.maximum(drawn, ratios * np.exp(-settings.max_pull * np.sqrt(noise)))
    doubt = np.vstack([(1 - kept) * between, between])
    return np.vstack([drawn, np.ones_like(between)]) * np.exp(doubt.clip(max=1.0))


def _drawn_offsets(
    offsets: np.ndarray, noise: np.ndarray, is_trusted: np.ndarray, settings: GroupSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the groups' offsets towards 0, and return them with their variances.

    Both get a last line, for a group without rows.
    """
    voters = np.where(is_trusted.any(axis=0), is_trusted, np.isfinite(noise))
    between = _between(offsets, noise, voters, settings)
    kept = between / (between + noise)
    # The one or two rows of a small group may be anomalies themselves.
    farthest = settings.winsor * np.sqrt(between + noise)
    most = settings.max_pull * np.sqrt(noise)
    drawn = np.where(
        is_trusted,
        offsets - ((1 - kept) * offsets).clip(-most, most),
        kept * offsets.clip(-farthest, farthest),
    )
    return np.vstack([drawn, 0 * between]), np.vstack([(1 - kept) * between, between])
