"""The choices that are fixed at compile time."""

from typing import Literal, NamedTuple

from jax.sharding import Mesh

from standda_jax.kernels.si_relu import Backend

Test = Literal["l1", "chi", "conformal"]
Method = Literal["stand-da", "oc", "naive", "bonferroni"]
Alternative = Literal["greater", "two-sided"]


class Plan(NamedTuple):
    """Static arguments of the compiled code."""

    test: Test
    method: Method
    alternative: Alternative
    backend: Backend
    lanes: int  # flagged rows searched side by side
    slots: int  # rows in each pass of the survey
    max_movers: int  # an upper bound on the flagged target rows; only used with row_cov
    mesh: Mesh | None
