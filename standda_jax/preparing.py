"""All that follows from one set of training rows without training, with its checks."""

import math
from typing import Any, NamedTuple

import numpy as np

from standda_jax.columns import Columns
from standda_jax.covariance import estimate_complaints, estimated_covariance, given_covariance
from standda_jax.diagnostics import doubts_about
from standda_jax.folds import fingerprints, split_rows
from standda_jax.inference.plan import Test
from standda_jax.scaling import Domain, Scaler, Scaling, fit_scalers, is_constant, spread_of


class Setup(NamedTuple):
    """The estimator's parameters that decide how training rows are used."""

    test: Test
    scaling: Scaling
    cov: Any
    holdout: float
    trains: bool  # whether the networks are yet to be learnt

    @property
    def learns_scores(self) -> bool:
        """Whether a row's score depends on the training rows."""
        return self.trains or self.scaling != "none"

    @property
    def learns_nothing(self) -> bool:
        """Whether the user has given all that testing needs."""
        return not self.learns_scores and (
            self.holdout == 0 if self.test == "conformal" else self.cov is not None
        )

    @property
    def sets_rows_aside(self) -> bool:
        """Whether the test needs target rows that nothing else has seen."""
        return self.test == "conformal" or (self.test == "chi" and self.cov is None)


class Prepared(NamedTuple):
    """What testing needs besides the networks."""

    test: Test
    columns: Columns
    scalers: dict[Domain, Scaler]
    cov: np.ndarray | None  # of scaled target rows
    cov_dof: int | None
    calibration: np.ndarray | None  # scaled
    column_sd: np.ndarray  # of the target, in the data's units; 0 where it is constant
    learnt_from: np.ndarray  # fingerprints of the rows behind the scaling, networks or l1's cov
    set_aside: np.ndarray  # and of those behind `cov_dof` or `calibration`
    doubts: list[str]
    complaints: list[str]


def prepare(
    source: np.ndarray, target: np.ndarray, columns: Columns, setup: Setup, rng: np.random.Generator
) -> tuple[Prepared, np.ndarray, np.ndarray]:
    """Also the scaled source and target that are left for the networks."""
    whole_target, aside = target, target[:0]
    if setup.sets_rows_aside:
        share = setup.holdout if setup.learns_scores or not setup.holdout else 1.0
        is_aside = split_rows(source, target, share, rng)[1]
        aside = target[is_aside]
        if setup.test == "chi":
            _check_rows_for_chi(len(aside), len(whole_target), len(columns.labels), share)
        if setup.learns_scores:
            target = target[~is_aside]
            source = source[~np.isin(fingerprints(source), fingerprints(aside))]
    for name, rows in (("source", source), ("target", target)):
        if len(rows) < 2 and (setup.learns_scores or name == "target"):
            raise ValueError(f"Training needs at least 2 {name} rows, but has {len(rows)}.")

    scalers = fit_scalers(source, target, setup.scaling)
    scale = scalers["target"]
    cov = cov_dof = calibration = rows_for_cov = None
    if setup.test == "conformal":
        calibration = scale(aside)
    elif setup.cov is not None:
        cov = given_covariance(setup.cov, columns, scale)
    elif setup.test == "chi":
        cov, cov_dof = estimated_covariance(aside, columns, scale), len(aside) - 1
    else:
        cov, rows_for_cov = estimated_covariance(target, columns, scale), len(target)

    learnt_from = target if rows_for_cov else target[:0]
    if setup.learns_scores:
        learnt_from = np.vstack([source, target])
    prepared = Prepared(
        test=setup.test,
        columns=columns,
        scalers=scalers,
        cov=cov,
        cov_dof=cov_dof,
        calibration=calibration,
        column_sd=np.where(is_constant(whole_target), 0.0, spread_of(whole_target)),
        learnt_from=np.unique(fingerprints(learnt_from)),
        set_aside=np.unique(fingerprints(aside)),
        doubts=[] if cov is None else doubts_about(scale(whole_target), columns, rows_for_cov),
        complaints=[] if rows_for_cov is None else estimate_complaints(rows_for_cov),
    )
    return prepared, scalers["source"](source), scale(target)


def _check_rows_for_chi(aside: int, rows: int, columns: int, holdout: float) -> None:
    if aside > columns:
        return
    needed = f"at least {math.ceil((columns + 1) / holdout)}" if holdout else "a holdout, and more"
    raise ValueError(
        f"The chi test sets target rows aside for the covariance, and {columns} columns need "
        f"{columns + 1} of them. A holdout of {holdout:g} leaves {aside} of {rows}: training needs "
        f"{needed} distinct target rows. Use more rows or fewer columns, or give the covariance."
    )
