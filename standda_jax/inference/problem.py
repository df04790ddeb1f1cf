"""The arguments of `infer`, as every later stage sees them."""

from typing import Any, Literal, NamedTuple

from jax.sharding import Mesh

from standda_jax.kernels.si_relu import Backend
from standda_jax.network.model import Model

Method = Literal["stand-da", "oc", "naive", "bonferroni"]
Alternative = Literal["greater", "two-sided"]


class Problem(NamedTuple):
    """The model and the numbers: a pytree, whose arrays are float64 once it is `checked`."""

    model: Model
    source: Any
    target: Any
    contamination: Any = 0.05
    rtol: Any = 1e-8
    # Each test takes some of the rest.
    cov: Any = None
    row_cov: Any = None
    cov_dof: Any = None
    calibration: Any = None
    null: Any = None
    threshold: Any = None


class Options(NamedTuple):
    """The choices that are fixed at compile time."""

    test: str
    method: Method = "stand-da"
    alternative: Alternative = "greater"
    backend: Backend = "auto"
    mesh: Mesh | None = None
    max_movers: int = 1  # an upper bound on the flagged rows that one line moves
    room: int = 16  # for the ends of a region's intervals
