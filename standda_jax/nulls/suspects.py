"""Finding the training rows that may be anomalies, so that they do not hide one another."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtri

from standda_jax.distributions.tail_fit import radius_at
from standda_jax.nulls.measuring import FARTHEST
from standda_jax.scaling.fitting import ScalingSettings, normal_scores
from standda_jax.tables.records import TrainingRows


class SuspectSettings(NamedTuple):
    """The tuned numbers of the suspects."""

    most: float = 1.6  # times the share of anomalies that the rows may hold
    # Maps for finding them leave out at least this share of the values at either end.
    outer_share: float = 0.05
    slope_share: float = 0.35  # of the rest, which gives their slopes from there on
    # A suspect lies so far out in a t, which is scaled to the rows' own 80% point, that its tail is
    # this times the square of the anomalies' share. Many anomalies are worth more false suspects.
    tail: float = 0.4
    dof: float = 10.0


def mark_suspects(
    own: TrainingRows,
    source: TrainingRows,
    anomalies: float,
    scaling: ScalingSettings,
    settings: SuspectSettings,
) -> tuple[TrainingRows, bool]:
    """Mark one domain's suspects, and say whether clearly more rows than those lie far out."""
    judged = own.varied.sum()
    if not (most := round(settings.most * anomalies * judged)):
        return own, False
    # Anomalies cannot bend a map that ends well before them.
    outer = max(settings.outer_share, 2 * anomalies - settings.outer_share)
    maps = scaling.maps._replace(last_score=-ndtri(outer), outer_share=settings.slope_share)
    tables = [own, source] if len(source) else [own]
    scaler = normal_scores(scaling._replace(maps=maps)).fit_scalers(tables)[0]
    scores = scaler(own.rows).clip(-FARTHEST, FARTHEST)
    # Too many anomalies hide one another, so a fit that allows for more has to count them.
    far = _too_far(scores, own.varied, 2 * anomalies, settings).sum()
    is_crowded = far > most and bdtrc(far - 1, judged, anomalies) < 1e-3
    return own.with_suspects(_too_far(scores, own.varied, anomalies, settings)), bool(is_crowded)


def _too_far(
    scores: np.ndarray, judged: np.ndarray, anomalies: float, settings: SuspectSettings
) -> np.ndarray:
    """Mark the `judged` rows that lie too far out, as many as a share of `anomalies` allows.

    Correlations play no part. Only values that are far out in their columns bend the maps, and
    the scatter gives the other outliers little weight by itself.
    """
    cells = (~np.isnan(scores)).sum(axis=1).clip(min=1)
    lengths = np.sqrt(np.nansum(scores**2, axis=1))
    share, quantile = settings.most * anomalies, 1 - settings.tail * anomalies**2
    usual, farthest = (radius_at(cells, settings.dof, x) for x in (0.8, quantile))
    excess = judged * lengths / farthest / (np.quantile((lengths / usual)[judged], 0.8) or 1.0)
    suspects, far = np.zeros(len(scores), bool), int((excess > 1).sum())
    suspects[np.argsort(-excess, kind="stable")[: min(round(share * judged.sum()), far)]] = True
    return suspects
