"""What `infer` returns."""

from enum import IntEnum
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Status(IntEnum):
    """Whether a target row has a p-value and, if not, why.

    >>> Status(0)
    <Status.OK: 0>
    """

    OK = 0
    """Flagged, and tested."""
    NOT_FLAGGED = 1
    """Its score is below the cut."""
    TIED_AT_CUT = 2
    """Not flagged, because it ties with other rows that do not all fit above the cut."""
    TOO_FEW_ROWS = 3
    """Not flagged, because contamination times the number of rows is below one."""
    NO_REFERENCE_ROWS = 4
    """Flagged, but so is every target row: none is left to compare it with."""
    NO_DIFFERENCE = 5
    """Flagged, but equal to the mean of the unflagged rows, or to the null's centre."""
    NOT_FINITE = 6
    """The data, the weights or a score is NaN or infinite."""
    INVALID_COVARIANCE = 7
    """`cov`, `row_cov` or the null's `scatter` is not symmetric and positive definite."""
    INVALID_OPTION = 8
    """A traced `contamination`, `rtol`, `threshold`, `cov_dof` or `dof` is out of range."""
    SEARCH_LIMIT = 9
    """The search gave up: the network has too many linear pieces along the line."""
    UNSTABLE = 10
    """Rounding decides whether the row is flagged, so its region cannot be resolved."""
    MISSING_VALUES = 11
    """Left out for a missing value, by `StandDA(missing="drop")`."""


def first_that_applies(*cases: tuple[Any, Any], xp: ModuleType = jnp) -> Int[Array, "..."]:
    """The status of the first case whose condition holds, or else OK. `xp` may be NumPy."""
    status = xp.array(Status.OK)
    for applies, code in reversed(cases):
        status = xp.where(applies, code, status)
    return status.astype(xp.int32)


class Answer(NamedTuple):
    """The outcome of one row's test, or of several."""

    statistic: Array
    log_p: Array
    log_naive_p: Array
    status: Array
    # Of a test that has a line, in its t:
    ends: Any = None  # of the region's intervals, as far as they fit
    turns: Any = None  # how many there are
    top: Any = None  # where the line was made to end
    sd: Any = None


class Result(NamedTuple):
    """One entry per target row. The statistic and p-values are NaN unless `status` is OK."""

    flagged: Bool[Array, " n_t"]
    """Whether the row is among the highest scores of both domains."""
    score: Float[Array, " n_t"]
    """The reconstruction error."""
    statistic: Float[Array, " n_t"]
    """The distance from the mean of the unflagged target rows: L1, or for "chi" Mahalanobis's over
    its own scale. For "student", Mahalanobis's from the null's centre. For "conformal", the
    score."""
    p_value: Float[Array, " n_t"]
    """The selective p-value."""
    log_p_value: Float[Array, " n_t"]
    """Its natural logarithm, exact also where the p-value underflows to 0."""
    naive_p_value: Float[Array, " n_t"]
    """The p-value that ignores the selection. Too small, and only there for comparison."""
    status: Int[Array, " n_t"]
    """A `Status` code."""
