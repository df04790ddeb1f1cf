"""From training rows to a `Fitted`."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from standda_jax.basics.checks import check_choice, check_covariance, check_share
from standda_jax.basics.precision import as_float64, is_constant
from standda_jax.basics.progress import progress_bar
from standda_jax.estimator.fitted import Fitted
from standda_jax.estimator.folds import fingerprints, split_rows
from standda_jax.estimator.gaussian_check import FEW_ROWS, doubts_about
from standda_jax.estimator.parameters import Parameters, options_for, requested_test
from standda_jax.estimator.pretrained import Pretrained
from standda_jax.estimator.scaling import Scaler, Scaling, ScalingChoice, fit_scalers, spread_of
from standda_jax.inference.hypotheses import look_up
from standda_jax.tables.columns import Columns
from standda_jax.training.recipe import Recipe
from standda_jax.training.train import train

ROUGH_COVARIANCE = (
    f"The covariance comes from fewer than {FEW_ROWS} target rows but is treated as exact, so "
    "p-values tend to be too small. Use more target rows or the 'chi' test, or give the covariance."
)


class Fitter:
    """Fits in two steps, so that all folds can be checked before any is trained.

    Building one checks every parameter.
    """

    def __init__(self, params: Parameters, *, calibration_is_given: bool = False) -> None:
        self.params, self.test = params, look_up(options_for(params, requested_test(params)).test)
        check_choice("scaling", params.scaling, ScalingChoice)
        check_share("holdout", params.holdout)
        if params.cov is not None and "cov" not in self.test.arguments:
            raise ValueError(f"test={self.test.name!r} takes no cov.")
        self.holdout = 0.0 if calibration_is_given else params.holdout
        self.recipe = Recipe.from_params(params.get_params())
        self.pretrained = Pretrained.read(
            params.extractor, params.autoencoder, params.error, params.approximate
        )
        seeds = check_random_state(params.random_state).randint(2**31, size=4)
        self.rng = np.random.default_rng(seeds)
        usual: Scaling = "none" if self.pretrained else "domain"
        self.scaling: Scaling = usual if params.scaling == "auto" else params.scaling

    @property
    def learns_scores(self) -> bool:
        """Whether a row's score depends on the training rows."""
        return not self.pretrained or self.scaling != "none"

    @property
    def learns_nothing(self) -> bool:
        """Whether the user has given all that testing needs."""
        calibrated = "calibration" in self.test.arguments and self.holdout == 0
        return not self.learns_scores and (calibrated or self.params.cov is not None)

    def prepare(
        self, source: np.ndarray, target: np.ndarray, columns: Columns
    ) -> tuple[Fitted, np.ndarray, np.ndarray]:
        """All that needs no networks, and the source and target rows that are left for them."""
        whole_target, aside = target, target[:0]
        sets_rows_aside = self.test.sets_rows_aside(self.params.cov is not None)
        if sets_rows_aside:
            source, target, aside = self._set_aside(source, target)
        for name, rows in (("source", source), ("target", target)):
            if len(rows) < 2 and (self.learns_scores or name == "target"):
                raise ValueError(f"Training needs at least 2 {name} rows, but has {len(rows)}.")

        scalers = fit_scalers(source, target, self.scaling)
        scale, rows_for_cov = scalers["target"], None
        if self.params.cov is not None:
            arguments = {"cov": _given_covariance(self.params.cov, columns, scale)}
        elif sets_rows_aside:
            arguments = self.test.learn(scale(aside), columns.names)
        else:
            arguments, rows_for_cov = self.test.learn(scale(target), columns.names), len(target)

        learnt_from = target if rows_for_cov else target[:0]
        if self.learns_scores:
            learnt_from = np.vstack([source, target])
        doubts = []
        if "cov" in arguments:
            doubts = doubts_about(scale(whole_target), columns, rows_for_cov)
        fitted = Fitted(
            test=self.test.name,
            columns=columns,
            scalers=scalers,
            arguments=arguments,
            column_sd=np.where(is_constant(whole_target), 0.0, spread_of(whole_target)),
            learnt_from=np.unique(fingerprints(learnt_from)),
            set_aside=np.unique(fingerprints(aside)),
            doubts=doubts,
            notes=[ROUGH_COVARIANCE] if rows_for_cov and rows_for_cov < FEW_ROWS else [],
        )
        return fitted, source, target

    def finish(self, fitted: Fitted, source: np.ndarray, target: np.ndarray, label: str) -> Fitted:
        """Add the networks to what `prepare` returned. `label` is for the progress bar."""
        scaled = fitted.problem(source, target)
        if self.pretrained:
            return self.pretrained.adopt(fitted, scaled.source, scaled.target)
        with progress_bar(label, self.params.progress, self.recipe.steps) as bar:
            model, health = train(scaled.source, scaled.target, self.recipe, self.rng, bar.update)
        return fitted._replace(model=model, health=health)

    def _set_aside(self, source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, ...]:
        """The source and target rows that remain, and the target rows for the test alone."""
        share = self.holdout if self.learns_scores or not self.holdout else 1.0
        is_aside = split_rows(source, target, share, self.rng)[1]
        aside = target[is_aside]
        self.test.check_rows_aside(aside, len(target), share)
        if not self.learns_scores:
            return source, target, aside
        return source[~np.isin(fingerprints(source), fingerprints(aside))], target[~is_aside], aside


def _given_covariance(cov: Any, columns: Columns, scaler: Scaler) -> np.ndarray:
    """The user's covariance, for scaled rows. A DataFrame is matched by name."""
    if scaler.normal_scores is not None:
        raise ValueError("cov is in the data's units, which scaling='normal-scores' does not keep.")
    if isinstance(cov, pd.DataFrame) and columns.named:
        matched = pd.DataFrame(columns.rows(cov, "cov").T, columns=cov.index)
        cov = columns.rows(matched, "cov's index").T
    matrix = np.asarray(as_float64(cov, "cov"))
    check_covariance("cov", matrix, len(columns.labels), "columns")
    return matrix / scaler.unit / scaler.unit[:, None]
