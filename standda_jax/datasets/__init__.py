"""The paper's synthetic data, and its three real data sets."""

from standda_jax.datasets.domains import Domains
from standda_jax.datasets.gaussian import make_synthetic, synthetic_cov
from standda_jax.datasets.uci import load_breast_cancer, load_cdc_diabetes, load_heart_disease

__all__ = [
    "Domains",
    "load_breast_cancer",
    "load_cdc_diabetes",
    "load_heart_disease",
    "make_synthetic",
    "synthetic_cov",
]
