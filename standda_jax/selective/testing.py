"""`selective_test`: an exact p-value for a contrast, given what a JAX function has selected."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float, Int, Scalar
from numpy.typing import ArrayLike

from standda_jax.basics.checks import (
    check_choice,
    check_covariance,
    check_finite,
    check_share,
    is_covariance,
    is_number_that,
    is_share,
    whole_number,
)
from standda_jax.basics.precision import as_float64, in_float64, is_traced
from standda_jax.distributions.tails import chi_tails, log_between, normal_tails
from standda_jax.inference.methods import log_p_value
from standda_jax.inference.problem import Alternative
from standda_jax.inference.result import Status, first_that_applies
from standda_jax.kernels.si_relu import Backend
from standda_jax.selective.along_line import interpret
from standda_jax.selective.confidence import interval_of_mean
from standda_jax.selective.identity import identity_of
from standda_jax.selective.moving import Moving, Piece
from standda_jax.selective.search import Found, Limits, Null, search

# In standard deviations. Further out, roots are those of rounding errors, and no mass is left.
REACH = 1e6
RANK_RTOL = 1e-10  # of an eigenvalue of the contrasts' correlations


class SelectiveResult(NamedTuple):
    """What `selective_test` returns. The p-values are NaN unless `status` is OK."""

    statistic: Scalar
    """`sum(contrast * data)`; for a stack of contrasts, the Mahalanobis length of those sums."""
    p_value: Scalar
    """The selective p-value."""
    log_p_value: Scalar
    """Its natural logarithm, exact also where the p-value underflows to 0."""
    naive_p_value: Scalar
    """The p-value that ignores the selection. It is only there for comparison."""
    status: Int[Array, ""]
    """A `Status` code."""
    intervals: Float[Array, "max_intervals 2"]
    """The region within `searched`, in rising order and padded with NaN. If it has more intervals
    than fit, all are NaN, and so is `confidence_interval`. The p-value is exact all the same."""
    searched: Float[Array, " 2"]
    """The lowest and the highest value of the statistic that the search went to."""
    sd: Scalar
    """The statistic's standard deviation; 1 for a stack of contrasts."""
    dof: Int[Array, ""]
    """For a stack, how many of its contrasts are independent. It is 0 for a single one."""
    confidence_interval: Float[Array, " 2"]
    """With `confidence`, the ends of an interval for the statistic's mean, and otherwise NaN."""
    steps: Int[Array, ""]
    """How many pieces the search went through."""


@dataclass(frozen=True)
class Selection:
    """A traced function, which equals another if both compute the same."""

    jaxpr: Any = field(compare=False)
    identity: Hashable


class Line(NamedTuple):
    """The data at a distance t from the observed ones are `data + t * direction`."""

    direction: Array
    statistic: Scalar
    sd: Scalar
    dof: Int[Array, ""]


def selective_test(
    select: Callable[[Any], Any],
    data: ArrayLike,
    contrast: ArrayLike,
    cov: ArrayLike | Callable[[Any], Any],
    alternative: Alternative = "two-sided",
    *,
    confidence: float | None = None,
    rtol: float = 1e-8,
    max_steps: int = 1_000_000,
    max_intervals: int = 32,
    backend: Backend = "auto",
) -> SelectiveResult:
    """Test that `sum(contrast * data)` has the mean 0, given that `select(data)` is what it is.

    It is exact for Gaussian data with the covariance `cov`. A pure function that computes in
    float64: under `jax.jit`, `jax.vmap` and `jax.shard_map`, 64-bit types must be on, and bad
    values give a `status`.

    Args:
        select: A function of the data that `along_line` takes, and that returns integer or boolean
            arrays. It must return all that the contrast depends on, including any signs.
        data: An array of any shape.
        contrast: An array of the data's shape. A stack of them along a new first axis gets a chi
            test that all their means are 0. For a p-value of each, use `jax.vmap`.
        cov: One variance for all entries; or a matrix over the last axis, if the data are
            independent along the others; or a function that multiplies an array by the covariance.
        alternative: "greater", or "two-sided" for 2 * min(p, 1 - p). A chi test covers all
            directions by itself, and always takes its upper tail.
        confidence: If given, such as 0.95, the result has a `confidence_interval`. The search
            then goes on along the line, and the interval allows for whatever lies beyond
            `searched`. For a single contrast only.
        rtol: The relative error allowed in a p-value for cutting the search short.
        max_steps: After so many pieces, the status is `SEARCH_LIMIT`.
        max_intervals: How many of the region's intervals the result can hold.
        backend: What runs the ReLUs, as for `infer`.

    >>> import jax.numpy as jnp, numpy as np, standda_jax as sd
    >>> data = np.array([0.3, 2.5, -1.0, 2.0])
    >>> result = sd.selective_test(jnp.argmax, data, np.eye(4)[data.argmax()], 1.0, "greater")
    >>> print(result.naive_p_value.round(3), result.p_value.round(3), result.intervals[0])
    0.006 0.273 [ 2. inf]
    """
    check_choice("alternative", alternative, Alternative)
    check_choice("backend", backend, Backend)
    check_share("rtol", rtol)
    if confidence is not None and not is_number_that(lambda x: 0 < x < 1, confidence):
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    limits = (
        whole_number("max_steps", max_steps, 1),
        whole_number("max_intervals", max_intervals, 1),
    )
    with in_float64((data, contrast, None if callable(cov) else cov)) as returned:
        data, contrast = _checked(data, contrast, confidence)
        pulls, is_sound = _times_covariance(cov, contrast, data.ndim)
        selection, constants = _traced(select, data)
        numbers = (
            data,
            contrast,
            pulls,
            is_sound,
            np.float64(rtol) if not is_traced(rtol) else rtol,
            confidence,
        )
        return returned(_test(constants, *numbers, selection, alternative, *limits, backend))


def _checked(data: Any, contrast: Any, confidence: Any) -> tuple[Any, Any]:
    data, contrast = as_float64(data, "data"), as_float64(contrast, "contrast")
    if data.shape not in (contrast.shape, contrast.shape[1:]) or not contrast.size:
        raise ValueError(
            f"contrast must have the data's shape {data.shape}, or be a stack of such arrays, but "
            f"has the shape {contrast.shape}."
        )
    if confidence is not None and contrast.ndim > data.ndim:
        raise ValueError("A confidence interval is for a single contrast, not for a stack.")
    check_finite("data", data)
    check_finite("contrast", contrast)
    return data, contrast


def _times_covariance(cov: Any, contrast: Any, axes: int) -> tuple[Any, Any]:
    """Multiply each contrast by the covariance, and say whether that is one."""
    if callable(cov):
        pulls = (jax.vmap(cov) if contrast.ndim > axes else cov)(jnp.asarray(contrast))
        if jnp.shape(pulls) != contrast.shape:
            raise ValueError("cov must return an array of the shape that it is given.")
        return as_float64(pulls, "cov's result"), True
    matrix = as_float64(cov, "cov")
    if not matrix.ndim:
        if not is_number_that(lambda x: 0 < x < np.inf, matrix):
            raise ValueError(f"cov must be a variance above 0, not {cov!r}.")
        return contrast * matrix, matrix > 0
    check_covariance("cov", matrix, contrast.shape[-1], "entries along the last axis", "data")
    return contrast @ matrix, is_covariance(matrix) if is_traced(matrix) else True


def _traced(select: Callable[[Any], Any], data: Any) -> tuple[Selection, list[Any]]:
    """Trace anew at each call, since a function may read weights that have changed."""
    closed = jax.make_jaxpr(lambda x: select(x))(data)
    kinds = [np.dtype(x.dtype).kind for x in closed.out_avals]
    if not kinds or set(kinds) - set("biu"):
        raise ValueError(
            "select must return integer or boolean arrays, such as positions or a mask. For signs, "
            "return `x > 0`."
        )
    return Selection(closed, identity_of(closed.jaxpr)), list(closed.consts)


def _line(data: Array, contrast: Array, pulls: Array) -> Line:
    if contrast.ndim == data.ndim:
        sd = jnp.sqrt((contrast * pulls).sum())
        return Line(pulls / sd, (contrast * data).sum(), sd, jnp.array(0))
    contrast, pulls = (x.reshape(len(x), -1) for x in (contrast, pulls))
    units = jnp.sqrt((contrast * pulls).sum(axis=1, keepdims=True))
    contrast, pulls = (x / jnp.where(units == 0, 1.0, units) for x in (contrast, pulls))
    sizes, axes = jnp.linalg.eigh(contrast @ pulls.T)
    counts, sums = sizes > RANK_RTOL, contrast @ data.ravel() @ axes
    weights = jnp.where(counts, sums / sizes, 0.0)
    length = jnp.sqrt(weights @ sums)
    sd = jnp.where(sizes[0] > -RANK_RTOL, 1.0, jnp.nan)
    return Line((axes @ weights @ pulls / length).reshape(data.shape), length, sd, counts.sum())


def _normal_null(line: Line, far: Scalar) -> Null:
    z = line.statistic / line.sd
    return Null(partial(normal_tails, z), lambda t: -t * (z + t / 2), z, (far, far))


def _chi_null(line: Line, most: int, far: Scalar) -> Null:
    z, dof = line.statistic, line.dof
    constant = (dof / 2 - 1) * jnp.log(2.0) + gammaln(dof / 2)
    return Null(
        tails_at=lambda t: chi_tails(dof, z, t, most),
        log_density_at=lambda t: xlogy(dof - 1.0, z + t) - t * (z + t / 2) - constant,
        past_mode=z - jnp.sqrt((dof - 1).clip(min=0)),  # About that, it is no wider than a normal.
        reach=(jnp.minimum(z, far), far),
    )


def _are_same(one: list[Any], other: list[Any]) -> Array:
    return jnp.array([jnp.all(x == y) for x, y in zip(one, other, strict=True)]).all()


@partial(jax.jit, static_argnums=range(7, 12))
def _test(
    constants: list[Any],
    data: Array,
    contrast: Array,
    pulls: Array,
    is_sound: Any,
    rtol: Scalar,
    confidence: Scalar | None,
    selection: Selection,
    alternative: Alternative,
    max_steps: int,
    max_intervals: int,
    backend: Backend,
) -> SelectiveResult:
    line, is_chi = _line(data, contrast, pulls), contrast.ndim > data.ndim
    jaxpr = SimpleNamespace(jaxpr=selection.jaxpr.jaxpr, consts=constants)

    def plain(values: Array) -> list[Any]:
        return interpret(jaxpr, [values], Piece(jnp.zeros(()), backend))

    observed = plain(data)

    def piece_at(side: Scalar, distance: Scalar) -> Found:
        piece, direction = Piece(distance, backend), side * line.direction
        found = interpret(jaxpr, [Moving((data, direction))], piece)
        return Found(
            _are_same(found, observed),
            piece.upper,
            lambda distance: _are_same(found, plain(data + distance * direction)),
        )

    status = first_that_applies(
        (~(jnp.isfinite(data).all() & jnp.isfinite(pulls).all()), Status.NOT_FINITE),
        (
            ~is_share(rtol)
            | (False if confidence is None else ~((confidence > 0) & (confidence < 1))),
            Status.INVALID_OPTION,
        ),
        (~jnp.asarray(is_sound) | jnp.isnan(line.sd), Status.INVALID_COVARIANCE),
        (~jnp.isfinite(line.direction).all(), Status.NO_DIFFERENCE),
    )
    far = REACH + 2 * jnp.abs(line.statistic / line.sd)
    whole = jnp.array([-line.statistic if is_chi else -jnp.inf, jnp.inf])
    null = _chi_null(line, len(contrast), far) if is_chi else _normal_null(line, far)
    limits = Limits(rtol, max_steps, 2 * max_intervals + 2, goes_further=confidence is not None)
    Z, searched = search(piece_at, null, limits, status == Status.OK)
    alternative = "greater" if is_chi else alternative
    log_p = log_p_value(Z, alternative)
    status = first_that_applies(
        (status != Status.OK, status),
        (Z.status != Status.OK, Z.status),
        (~jnp.isfinite(log_p), Status.UNSTABLE),
    )
    ends = null.tails_at(jnp.array([whole[0], 0.0, whole[1]]))
    below, above = log_between(*(jax.tree.map(lambda x, y=y: x[y : y + 2], ends) for y in (0, 1)))
    log_naive_p = log_p_value(Z._replace(log_below=below, log_above=above), alternative)

    intervals, searched = (
        jnp.where(jnp.abs(x) >= far, x * jnp.inf, x)
        for x in (Z.endpoints[:-2].reshape(-1, 2), searched)
    )
    fits = jnp.isnan(Z.endpoints[-2]) & ~jnp.isnan(Z.endpoints[0]) & (status == Status.OK)
    means = jnp.full(2, jnp.nan)
    if confidence is not None:
        means = interval_of_mean(intervals, searched, confidence)
    intervals, means = (
        jnp.where(fits, line.statistic + x * line.sd, jnp.nan) for x in (intervals, means)
    )
    log_p, log_naive_p = (jnp.where(status == Status.OK, x, jnp.nan) for x in (log_p, log_naive_p))
    searched = line.statistic + searched * line.sd
    return SelectiveResult(
        line.statistic,
        jnp.exp(log_p),
        log_p,
        jnp.exp(log_naive_p),
        status,
        intervals,
        searched,
        line.sd,
        line.dof,
        means,
        Z.steps,
    )


jax.export.register_namedtuple_serialization(
    SelectiveResult, serialized_name="standda_jax.SelectiveResult"
)
