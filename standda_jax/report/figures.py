"""The report's picture."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, PercentFormatter

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, RED, GREEN, PINK = "#0072b2", "#e69f00", "#d55e00", "#009e73", "#cc79a7"
BINS = 36
LOG_ABOVE = 15  # times the median score
SOURCE: dict[str, Any] = {"color": "0.8", "fill": True}
TARGET: dict[str, Any] = {"color": BLUE, "linewidth": 1.8}
CHANCE: dict[str, Any] = {"color": "0.25", "fillstyle": "none"}
SIGNIFICANT: dict[str, Any] = {"color": RED}


def score_figure(
    source: np.ndarray, target: np.ndarray, flagged: np.ndarray, significant: np.ndarray
) -> Figure:
    """Draw both domains' scores, and mark the flagged target rows. pyplot is not involved."""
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
