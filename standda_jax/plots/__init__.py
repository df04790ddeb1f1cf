"""Pictures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from standda_jax.plots.regions import scores_along_line, truncated_density
from standda_jax.plots.studies import p_value_boxes, rejection_rates, roc_curves, uniformity

__all__ = [
    "p_value_boxes",
    "rejection_rates",
    "roc_curves",
    "scores_along_line",
    "truncated_density",
    "uniformity",
]
