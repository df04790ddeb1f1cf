"""Exact selective p-values for anomalies found after domain adaptation (arXiv 2508.07049).

The names in `__all__` are the public interface. The modules behind them are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from standda_jax.estimator import StandDA
    from standda_jax.inference.infer import infer
    from standda_jax.inference.result import Result, Status
    from standda_jax.network.layers import Dense, ReLU
    from standda_jax.network.model import Model
    from standda_jax.network.parse import parse_network
    from standda_jax.report import Report

__version__ = "0.1.0"
__all__ = [
    "Dense",
    "Model",
    "ReLU",
    "Report",
    "Result",
    "StandDA",
    "Status",
    "infer",
    "parse_network",
]

# Loaded on first use: `infer` needs neither Flax nor pandas, and `standda --help` not even JAX.
_HOMES = {
    "Dense": "network.layers",
    "Model": "network.model",
    "ReLU": "network.layers",
    "Report": "report",
    "Result": "inference.result",
    "StandDA": "estimator",
    "Status": "inference.result",
    "infer": "inference.infer",
    "parse_network": "network.parse",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
