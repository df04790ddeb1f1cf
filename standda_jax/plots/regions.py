"""How one p-value arises."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from standda_jax.inference.hypotheses import look_up
from standda_jax.inference.hypotheses.base import LineTest
from standda_jax.inference.region import Region
from standda_jax.network.forward import plain_scores
from standda_jax.network.model import Model
from standda_jax.plots.style import GUIDE, axes_for
from standda_jax.report.figures import BLUE, GREEN, ORANGE, RED
from standda_jax.report.wording import format_p_value

POINTS = 400
MAX_OTHER_ROWS = 200


def scores_along_line(
    model: Model, source: ArrayLike, target: ArrayLike, region: Region, *, ax: Axes | None = None
) -> Axes:
    """The target rows' scores as the statistic z varies, with the region shaded.

    The arguments are those that `truncation_region` was given, and its result. The tested row
    is flagged while it is above the cut, which is the k-th highest score of all other rows.
    """
    ax = axes_for(ax)
    z = np.linspace(*region.searched, POINTS)
    moved = (np.asarray(target) + step * region.slope for step in z - region.statistic)
    scores = np.array([plain_scores(model, rows) for rows in moved])
    fixed = np.tile(np.sort(plain_scores(model, source))[-region.k :], (POINTS, 1))
    others = np.delete(scores, region.row, axis=1)
    cut = np.sort(np.hstack([fixed, others]))[:, -region.k]

    shown = others[:, np.argsort(others.max(axis=0))[-MAX_OTHER_ROWS:]]
    ax.plot(z, shown, color="0.7", linewidth=0.6)[0].set_label("other target rows")
    ax.plot(z, cut, color=ORANGE, linewidth=1.5, label="the cut")
    ax.plot(z, scores[:, region.row], color=BLUE, linewidth=2, label=f"row {region.row}")
    for number, (start, end) in enumerate(region.intervals):
        ax.axvspan(start, end, color=GREEN, alpha=0.15, lw=0, label=None if number else "region")
    ax.set_xlim(*region.searched)
    return _finish(ax, region, "score")


def truncated_density(region: Region, *, ax: Axes | None = None) -> Axes:
    """The null density of z within the region. The p-value is the area above the observed z."""
    ax = axes_for(ax)
    p_value = format_p_value(region.log_p_value)
    sides = [
        (np.minimum(region.intervals, region.statistic), GREEN, "less extreme"),
        (
            np.maximum(region.intervals, region.statistic),
            RED,
            f"at least as extreme: p = {p_value}",
        ),
    ]
    # Midpoints, since the density of the chi test may be zero or infinite at an end.
    shares, widths = (np.arange(POINTS) + 0.5) / POINTS, np.diff(region.intervals)
    log_heights = _log_density(region, region.intervals[:, :1] + widths * shares)
    log_total = logsumexp(log_heights, b=widths / POINTS)
    for intervals, colour, label in sides:
        for number, (start, end) in enumerate(intervals[intervals[:, 1] > intervals[:, 0]]):
            z = start + (end - start) * shares
            density = np.exp(_log_density(region, z) - log_total)
            ax.fill_between(z, density, color=colour, alpha=0.6, label=None if number else label)
    ax.set(xlim=region.intervals.ravel()[[0, -1]], ylim=(0, None))
    return _finish(ax, region, "null density, given the region")


def _finish(ax: Axes, region: Region, ylabel: str) -> Axes:
    ax.axvline(region.statistic, label="observed", **GUIDE)
    ax.set(xlabel="statistic z", ylabel=ylabel)
    ax.locator_params(axis="x", nbins=6)
    ax.legend()
    return ax


def _log_density(region: Region, z: np.ndarray) -> np.ndarray:
    test = look_up(region.test)
    assert isinstance(test, LineTest)
    return test.log_density(region, z)
