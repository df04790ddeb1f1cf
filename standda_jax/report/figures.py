"""The report's pictures. pyplot is not involved."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, PercentFormatter

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, RED, GREEN, PINK = "#0072b2", "#e69f00", "#d55e00", "#009e73", "#cc79a7"
BINS = 36
LOG_ABOVE = 15  # times the median score
LETTER_WIDTH, LINE_HEIGHT = 0.02, 0.05  # of a label, as shares of its axes
SOURCE: dict[str, Any] = {"color": "0.8", "fill": True}
TARGET: dict[str, Any] = {"color": BLUE, "linewidth": 1.8}
NORMAL: dict[str, Any] = {"color": BLUE, "alpha": 0.45, "markersize": 3.5, "markeredgewidth": 0}
CHANCE: dict[str, Any] = {"color": "0.25", "fillstyle": "none"}
SIGNIFICANT: dict[str, Any] = {"color": RED}


def score_figure(
    source: np.ndarray, target: np.ndarray, flagged: np.ndarray, significant: np.ndarray
) -> Figure:
    """Draw both domains' scores, and mark the flagged target rows."""
    figure = Figure(figsize=(8, 3), layout="constrained")
    ax = figure.subplots()
    source = source[~np.isnan(source)]  # A row may have values in unused columns only.
    pooled = np.append(source, target)
    edges = np.histogram_bin_edges(pooled, BINS, (0, pooled.max() * 1.001 or 1))
    lowest = 0.0
    if pooled.max() > LOG_ABOVE * np.median(pooled) > 0:
        lowest = pooled[pooled > 0].min()
        edges = np.geomspace(lowest, pooled.max() * 1.001, BINS + 1)
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    for name, scores, look in (("source", source, SOURCE), ("target", target, TARGET)):
        if len(scores):
            shares = np.histogram(scores.clip(min=lowest), edges)[0] / len(scores)
            ax.stairs(
                shares,
                edges,
                label=f"{name}, " * bool(len(source)) + f"{len(scores):,} rows",
                **look,
            )
    height = -0.05 * ax.get_ylim()[1]
    for name, chosen, look in (
        ("flagged, may be chance", flagged & ~significant, CHANCE),
        ("flagged, significant", significant, SIGNIFICANT),
    ):
        if chosen.any():
            ax.plot(target[chosen], np.full(chosen.sum(), height), "^", label=name, **look)
    ax.set(xlabel="score", ylabel="share of rows", ylim=(2 * height, None))
    ax.locator_params(axis="y", steps=[1, 2, 5, 10])
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return figure


def embedding_figure(
    places: np.ndarray,
    distances: np.ndarray,
    flagged: np.ndarray,
    significant: np.ndarray,
    names: Mapping[int, str],
) -> Figure:
    """Draw a map of all rows, and how far out each lies. `names` label some, by their positions."""
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    on_map, in_order = figure.subplots(1, 2)
    points = {on_map: places, in_order: np.column_stack([np.arange(len(places)), distances])}
    for ax, own in points.items():
        for name, chosen, look in (
            ("not flagged", ~flagged, NORMAL),
            ("flagged, may be chance", flagged & ~significant, CHANCE),
            ("flagged, significant", significant, SIGNIFICANT),
        ):
            if chosen.any():
                ax.plot(*own[chosen].T, "o", label=name, **{"markersize": 5} | look)
        ax.margins(0.08)
        ax.spines[["top", "right"]].set_visible(False)
    on_map.set(xticks=[], yticks=[], xlabel="the main direction in which rows differ")
    on_map.set(ylabel="the second direction")
    in_order.set(xticks=[], xlabel="rows, in their order", ylabel="times as far out as a usual row")
    if np.nanmax(distances) > LOG_ABOVE:
        in_order.set_yscale("log")
    for ax, own in points.items():
        _label(ax, own, names)
    figure.legend(
        *on_map.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def _label(ax: Axes, points: np.ndarray, names: Mapping[int, str]) -> None:
    """Leave out a name that would cover an earlier one."""
    ax.autoscale_view()
    shares = (ax.transScale + ax.transLimits).transform(points)
    taken: list[np.ndarray] = []
    for position, name in names.items():
        room = LETTER_WIDTH * (len(name) + 1), LINE_HEIGHT
        if all((np.abs(shares[position] - x) > room).any() for x in taken):
            taken.append(shares[position])
            side = -1 if shares[position, 0] > 0.5 else 1
            look: dict[str, Any] = {
                "fontsize": 8,
                "ha": "left" if side > 0 else "right",
                "parse_math": False,
            }
            look["bbox"] = {"color": "white", "alpha": 0.7, "pad": 0.5, "linewidth": 0}
            ax.annotate(name, points[position], (5 * side, 2), textcoords="offset points", **look)
