"""What the Gaussian tests learn: a covariance, which `l1` takes as known and `chi` does not."""

import math
from typing import Any, NamedTuple

import numpy as np

from standda_jax.diagnostics.normality import FEW_ROWS
from standda_jax.diagnostics.note import note
from standda_jax.nulls.base import Fitter, Learnt, Request, check_sizes, set_aside
from standda_jax.nulls.covariance import covariance_if_any, given_covariance, sample_covariance
from standda_jax.scaling.plain import fit_plain_scalers
from standda_jax.tables.columns import Rows


class Covariance(NamedTuple):
    """Of the target's scaled rows."""

    cov: np.ndarray
    dof: int | None = None  # if it is an estimate from rows that serve nothing else

    def arguments(self) -> dict[str, Any]:
        return {"cov": self.cov, "cov_dof": self.dof}


def learn_l1(source: Rows, target: Rows, request: Request, rng: np.random.Generator) -> Learnt:
    """Take the user's covariance, or that of all training rows."""
    check_sizes(source, target, 2)
    scalers = fit_plain_scalers(source.values, target.values, request.scaling)
    if request.cov is not None:
        cov = given_covariance(request.cov, request.columns, scalers["target"])
        return Learnt(scalers, Covariance(cov), source, target, target[:0])
    cov = sample_covariance(scalers["target"](target), request.columns)
    learnt = Learnt(scalers, Covariance(cov), source, target, target[:0])
    if len(target) >= FEW_ROWS:
        return learnt
    doubt = note("covariance from few", rows=len(target))
    return learnt._replace(notes=(note("rough covariance", rows=FEW_ROWS),), doubts=(doubt,))


def learn_chi(source: Rows, target: Rows, request: Request, rng: np.random.Generator) -> Learnt:
    """Take the user's covariance, or that of rows which are set aside for it."""
    if request.cov is not None:
        return learn_l1(source, target, request, rng)
    count, width = target.values.shape
    source, target, aside = set_aside(source, target, request, rng, together=True)
    if len(aside) <= width:
        share = request.holdout if request.learns_scores else float(request.holdout > 0)
        needed = f"at least {math.ceil((width + 1) / share)}" if share else "a holdout, and more"
        raise ValueError(
            f"The chi test sets target rows aside for the covariance, and {width} columns need "
            f"{width + 1} of them. A holdout of {share:g} leaves {len(aside)} of {count}: "
            f"training needs {needed} distinct target rows. Use more rows or fewer columns, or "
            "give the covariance."
        )
    check_sizes(source, target, 2)
    scalers = fit_plain_scalers(source.values, target.values, request.scaling)
    cov = sample_covariance(scalers["target"](aside), request.columns)
    return Learnt(scalers, Covariance(cov, len(aside) - 1), source, target, aside)


def learn_beside(other: Learnt, request: Request, rng: np.random.Generator) -> Learnt | None:
    """Take the covariance of the rows as another test has scaled them, if they have one."""
    rows = other.scalers["target"](other.target)
    is_whole = ~np.isnan(rows).any(axis=1)  # Screening may have set some cells aside.
    cov = covariance_if_any(rows[is_whole], request.columns) if is_whole.mean() > 0.5 else None
    return None if cov is None else other._replace(record=Covariance(cov), samples=())


L1 = Fitter(learn_l1, learn_beside=learn_beside, assumes_gaussian=True)
CHI = Fitter(learn_chi, assumes_gaussian=True)
