"""The look that all pictures share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from standda_jax.report.figures import BLUE, GREEN, ORANGE, PINK, RED

GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 1}
METHODS = {
    "stand-da": ("STAND-DA", BLUE, "o"),
    "selective": ("selective", BLUE, "o"),
    "oc": ("oc", ORANGE, "s"),
    "naive": ("naive", RED, "^"),
    "bonferroni": ("Bonferroni", GREEN, "v"),
    "no inference": ("no inference", PINK, "x"),
}


def as_text(name: Any) -> str:
    """Escape a user's name, which matplotlib would read as mathematics between dollars."""
    return str(name).replace("$", r"\$")


def look_of(method: Any) -> tuple[str, str | None, str]:
    """Return a method's label, colour and marker."""
    return METHODS.get(method, (as_text(method), None, "D"))


def axes_for(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    return plt.subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax
