"""The first stage of `infer`: score all rows, flag some, and settle which can be tested."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from standda_jax.inference.checks import is_covariance, is_dof, is_share
from standda_jax.inference.result import Status, first_that_applies
from standda_jax.inference.selection import Selection, select
from standda_jax.network.forward import score_rows
from standda_jax.network.model import Model


class Problem(NamedTuple):
    """The arguments of `infer`, as float64 arrays whose shapes fit."""

    model: Model
    source: Float[Array, "n_s d"]
    target: Float[Array, "n_t d"]
    sizes: Int[Array, " 2"]  # of the two tables; later rows are padding
    cov: Float[Array, "d d"] | None  # None for the conformal test
    row_cov: Float[Array, "n_t n_t"] | None
    cov_dof: Scalar | None
    calibration: Float[Array, "n_c d"] | None
    contamination: Scalar
    rtol: Scalar

    def without_source(self) -> "Problem":
        """For the stage after flagging, so that the source's size causes no new compilation."""
        return self._replace(source=self.source[:0])


class Flags(NamedTuple):
    """What is known of the target's rows before any search."""

    score: Float[Array, " n_t"]
    selection: Selection
    status: Int[Array, " n_t"]  # OK where a row is to be tested


@jax.jit
def flag_rows(problem: Problem) -> Flags:
    """Score and select. Bad values get a status, since compiled code cannot raise."""
    model, source, target, sizes, cov, row_cov, cov_dof, _, contamination, rtol = problem
    chex.assert_rank([source, target], 2)
    chex.assert_type([source, target], jnp.float64)
    rows = jnp.concatenate([source, target])
    score, rounding = score_rows(model, rows)
    present = jnp.append(jnp.arange(len(source)) < sizes[0], jnp.arange(len(target)) < sizes[1])
    selection = select(score, rounding, present, len(source), contamination)

    covariances_valid = jnp.array([x is None or is_covariance(x) for x in (cov, row_cov)]).all()
    finite = jnp.isfinite(rows).all() & jnp.isfinite(score).all()
    options_valid = is_share(contamination) & is_share(rtol)
    if cov_dof is not None:
        options_valid &= is_dof(cov_dof, target.shape[1])
    flagged = selection.flagged & finite & options_valid
    status = first_that_applies(
        (~finite, Status.NOT_FINITE),
        (~options_valid, Status.INVALID_OPTION),
        (~covariances_valid, Status.INVALID_COVARIANCE),
        (selection.quota == 0, Status.TOO_FEW_ROWS),
        (selection.tied, Status.TIED_AT_CUT),
        (~flagged, Status.NOT_FLAGGED),
        (~selection.unflagged.any() & (cov is not None), Status.NO_REFERENCE_ROWS),
    )
    return Flags(score[len(source) :], selection._replace(flagged=flagged), status)
