"""Finding the training rows that may be anomalies, so that they do not hide one another."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from standda_jax.distributions.scatter import fit_scatter
from standda_jax.distributions.tail_fit import radius_at


class SuspectSettings(NamedTuple):
    """The tuned numbers of the suspects."""

    most: float = 1.6  # times the share of anomalies that the rows may hold
    # Maps for finding them leave out at least this share of the values at either end.
    outer_share: float = 0.05
    slope_share: float = 0.35  # of the rest, which gives their slopes from there on
    # A suspect lies past this quantile of a t, which is scaled to the rows' own 80% point.
    quantile: float = 0.995
    dof: float = 10.0
    # A long taxi trip is far out in distance, fare and total alike. Such a row is no suspect if its
    # other cells predict this share of each far score.
    explained: float = 0.8
    # Rows in the wrong unit look consistent too. They lie behind a wider gap than this ratio.
    max_gap: float = 1.5


def excess_of(
    scores: np.ndarray, judged: np.ndarray, settings: SuspectSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's length over the most that it may have, and that most.

    Correlations play no part. Only values that are far out in their columns bend the maps, and
    the scatter gives the other outliers little weight by itself.
    """
    cells = (~np.isnan(scores)).sum(axis=1).clip(min=1)
    usual, farthest = (radius_at(cells, settings.dof, x) for x in (0.8, settings.quantile))
    limit = farthest * (np.quantile((_lengths(scores) / usual)[judged], 0.8) or 1.0)
    return judged * _lengths(scores) / limit, limit


def find_suspects(
    central: np.ndarray,
    whole: Callable[[], np.ndarray],
    judged: np.ndarray,
    share: float,
    settings: SuspectSettings,
) -> tuple[np.ndarray, int]:
    """Mark up to a `share` of the `judged` rows that lie too far out, and count all such rows.

    `central` are their normal scores by maps that end early, and `whole` gives those by full maps.
    """
    suspects = np.zeros(len(central), bool)
    excess, limit = excess_of(central, judged, settings)
    total = int((excess > 1).sum())
    count = min(round(share * judged.sum()), total)
    far = np.argsort(-excess, kind="stable")[:count][::-1]
    suspects[far] = True
    if not count or settings.explained > 1:
        return suspects, total

    scores, usual = whole(), np.flatnonzero(judged & ~suspects)
    fit = fit_scatter(scores[usual[:: math.ceil(len(usual) / 1000)]], 0.05, 0.05)
    offsets = scores[far] - fit.center
    errors, sd = fit.cell_errors(scores[far])
    is_explained = (offsets - errors * sd) * offsets > settings.explained * offsets**2
    tail = far[_lengths(np.where(is_explained, errors * sd, central[far])) <= limit[far]]
    follows = excess[tail] <= settings.max_gap * np.append(1.0, excess[tail])[:-1]
    suspects[tail[np.logical_and.accumulate(follows)]] = False
    return suspects, total - count + int(suspects.sum())


def _lengths(scores: np.ndarray) -> np.ndarray:
    return np.sqrt(np.nansum(scores**2, axis=1))
