"""The experiments of arXiv 2508.07049. Each study returns one line per p-value and method."""

from standda_jax.experiments.real import real_data_study
from standda_jax.experiments.setup import paper_detector, paper_networks
from standda_jax.experiments.summaries import rejection_rates, summarise_real_data
from standda_jax.experiments.synthetic import null_study, power_study

__all__ = [
    "null_study",
    "paper_detector",
    "paper_networks",
    "power_study",
    "real_data_study",
    "rejection_rates",
    "summarise_real_data",
]
