"""From training rows to a `Fitted`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from standda_jax.basics.checks import check_choice, check_covariance, check_share
from standda_jax.basics.precision import as_float64, is_constant
from standda_jax.basics.progress import progress_bar
from standda_jax.basics.threads import check_not_forked
from standda_jax.estimator.choosing import (
    FEW_ROWS,
    GAUSSIAN,
    choose_test,
    covariance_from,
    degeneracy_notes,
    evidence_in,
    few_rows_doubts,
    wild_evidence,
)
from standda_jax.estimator.fitted import Fitted
from standda_jax.estimator.folds import fingerprints, split_rows
from standda_jax.estimator.normal_scores import NormalScores
from standda_jax.estimator.parameters import (
    Parameters,
    check_ranges,
    options_for,
    random_generator,
    requested_test,
)
from standda_jax.estimator.pretrained import Pretrained
from standda_jax.estimator.scaling import (
    Domain,
    Scaler,
    Scaling,
    ScalingChoice,
    fit_scalers,
    mean_and_spread,
    scaled_as_new,
)
from standda_jax.inference.hypotheses import look_up
from standda_jax.inference.hypotheses.student_null import MAX_NULL_ROWS, MIN_NULL_ROWS, StudentNull
from standda_jax.network.forward import plain_scores
from standda_jax.tables.columns import Columns
from standda_jax.training.recipe import Recipe

QUANTILES = 256
# Wild values, which robust scaling keeps far out, must not dominate a minibatch.
TRAINING_LIMIT = 8.0
ROUGH_COVARIANCE = (
    f"The covariance comes from fewer than {FEW_ROWS} target rows but is treated as exact, so "
    "p-values tend to be too small. Use more target rows or the 'chi' test, or give the covariance."
)


class Fitter:
    """Fits in steps, so that one test serves all folds, and all are checked before any is trained.

    Building one checks every parameter. Then call `choose`, `prepare` and `finish`.
    """

    def __init__(
        self, params: Parameters, width: int, *, calibration_is_given: bool = False
    ) -> None:
        check_not_forked()
        check_ranges(params)
        # Until `choose`: of the two that "auto" may become, the one that has every option.
        name = GAUSSIAN if requested_test(params) == "auto" else requested_test(params)
        self.params, self.test = params, look_up(options_for(params, name).test)
        check_choice("scaling", params.scaling, ScalingChoice)
        check_share("holdout", params.holdout)
        if params.cov is not None and "cov" not in self.test.arguments:
            raise ValueError(f"test={self.test.name!r} takes no cov.")
        self.holdout = 0.0 if calibration_is_given else params.holdout
        self.recipe = Recipe.from_params(params.get_params())
        self.pretrained = Pretrained.read(params, width)
        self.rng = random_generator(params)

    @property
    def scaling(self) -> Scaling:
        """The parameter, with "auto" settled."""
        if self.params.scaling != "auto":
            return self.params.scaling
        if self.pretrained:
            return "none"
        return "normal-scores" if self.test.scales_robustly else "domain"

    @property
    def learns_scores(self) -> bool:
        """Whether a row's score depends on the training rows."""
        return not self.pretrained or self.scaling != "none"

    @property
    def learns_nothing(self) -> bool:
        """Whether the user has given all that testing needs."""
        calibrated = "calibration" in self.test.arguments and self.holdout == 0
        return not self.learns_scores and (calibrated or self.params.cov is not None)

    def choose(
        self, source: np.ndarray, target: np.ndarray, targets: list[np.ndarray], columns: Columns
    ) -> None:
        """Settle the test from the whole tables. `targets` are each model's training rows."""
        self.rows, self.evidence, self.notes = len(target), [], []
        if len(target) > 1 and is_constant(target).all():
            raise ValueError(
                f"All {len(target)} target rows are equal, so none can stand out. Check the export."
            )
        if (
            len(source)
            and len(target)
            and self.scaling == "normal-scores"
            and self.test.assumes_gaussian
        ):
            scalers = fit_scalers(source, target, self.scaling)
            seen = scalers["source"](source), scalers["target"](target)
        else:
            seen = source, target
        if self.test.assumes_gaussian:
            self.evidence = evidence_in(seen[1], columns)
            if not self.learns_nothing:
                self.evidence += wild_evidence(seen[1], columns)
        name, self.reason = choose_test(self.params, self.evidence, seen[0], targets, columns)
        self.test = look_up(name)
        if self.test.scales_robustly and len(target) >= MIN_NULL_ROWS:
            self.notes = degeneracy_notes(target, columns)

    def prepare(
        self, source: np.ndarray, target: np.ndarray, columns: Columns
    ) -> tuple[Fitted, np.ndarray, np.ndarray]:
        """All that needs no networks, and the source and target rows that are left for them."""
        whole_target, aside = target, target[:0]
        sets_rows_aside = self.test.sets_rows_aside(self.params.cov is not None)
        if sets_rows_aside:
            source, target, aside = self._set_aside(source, target)
        least = MIN_NULL_ROWS if "null" in self.test.learns else 2
        if len(source) < 2 and self.learns_scores:
            raise ValueError(f"Training needs at least 2 source rows, but has {len(source)}.")
        if len(target) < least:
            raise ValueError(f"Training needs at least {least} target rows, but has {len(target)}.")

        scalers = fit_scalers(source, target, self.scaling, self.test.scales_robustly)
        scale, learns_in_sample = scalers["target"], self.params.cov is None and not sets_rows_aside
        if self.params.cov is not None:
            arguments = {"cov": _given_covariance(self.params.cov, columns, scale)}
        else:
            arguments = self.test.learn(scale(aside if sets_rows_aside else target), columns.names)
        rows_for_cov = len(target) if learns_in_sample else None
        is_rough = learns_in_sample and "cov" in arguments and len(target) < FEW_ROWS
        if requested_test(self.params) == "auto" and "cov" not in arguments:
            # For a later call with an option that only the Gaussian test has.
            arguments |= covariance_from(scale(target), columns)

        learnt_from = target if learns_in_sample else target[:0]
        if self.learns_scores:
            learnt_from = np.vstack([source, target])
        fitted = Fitted(
            test=self.test.name,
            columns=columns,
            scalers=scalers,
            arguments=arguments,
            column_sd=mean_and_spread(whole_target, self.test.scales_robustly)[1],
            learnt_from=np.unique(fingerprints(learnt_from)),
            set_aside=np.unique(fingerprints(aside)),
            repeated=_repeated_share(source, whole_target),
            doubts=few_rows_doubts(self.rows, rows_for_cov) + self.evidence,
            reason=self.reason,
            notes=self.notes + [ROUGH_COVARIANCE] * is_rough,
            quantiles={"source": _quantiles(source), "target": _quantiles(whole_target)},
            scores={},
        )
        return fitted, source, target

    def finish(
        self, fitted: Fitted, source: np.ndarray, target: np.ndarray, label: str, keeps: bool
    ) -> Fitted:
        """Add the networks to what `prepare` returned. `label` is for the progress bar.

        A detector that one `keeps` can test single rows, so it gets a null whatever its test.
        """
        scaled = fitted.problem(source, target)[1:3]
        if self.pretrained:
            fitted = self.pretrained.adopt(fitted, *scaled)
        else:
            from standda_jax.training.train import train  # Flax and Optax take a second to import.

            if self.test.scales_robustly and self.scaling != "none":
                scaled = tuple(rows.clip(-TRAINING_LIMIT, TRAINING_LIMIT) for rows in scaled)
            with progress_bar(label, self.params.progress, self.recipe.steps) as bar:
                model, health = train(scaled[0], scaled[1], self.recipe, self.rng, bar.update)
            fitted = fitted._replace(model=model, health=health)
        if len(target) < MIN_NULL_ROWS or not (keeps or "null" in self.test.learns):
            return fitted
        new_source, new_target = self._as_new(fitted, source, target)
        null = StudentNull.fit(fitted.model, new_target, new_source)
        tables: dict[Domain, np.ndarray] = {"target": new_target}
        if not self.pretrained and len(source) > len(target):
            tables["source"] = new_source
        scores = {
            domain: _quantiles(plain_scores(fitted.model, rows), MAX_NULL_ROWS)
            for domain, rows in tables.items()
        }
        return fitted._replace(arguments=fitted.arguments | {"null": null}, scores=scores)

    def _as_new(
        self, fitted: Fitted, source: np.ndarray, target: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Both tables, scaled as new rows of the target would be."""
        if self.scaling != "normal-scores":
            return fitted.problem(source, target)[1:3]

        def scaler_from(other_domain: np.ndarray, rows: np.ndarray) -> Scaler:
            if self.test.scales_robustly:
                return Scaler(0.0, 1.0, NormalScores.robust(rows, other_domain))
            return fit_scalers(rows, rows, self.scaling)["target"]

        size = min(len(target), MAX_NULL_ROWS)
        return tuple(
            scaled_as_new(rows, size, partial(scaler_from, other))
            for rows, other in ((source, target), (target, source))
        )

    def _set_aside(self, source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, ...]:
        """The source and target rows that remain, and the target rows for the test alone."""
        share = self.holdout if self.learns_scores or not self.holdout else 1.0
        together = self.test.keeps_copies_together
        is_aside = split_rows(source, target, share, self.rng, together)[1]
        aside = target[is_aside]
        self.test.check_rows_aside(aside, len(target), share)
        if not self.learns_scores:
            return source, target, aside
        if together:
            source = source[~np.isin(fingerprints(source), fingerprints(aside))]
        return source, target[~is_aside], aside


def _quantiles(rows: np.ndarray, most: int = QUANTILES) -> np.ndarray:
    count = min(len(rows), most)
    return np.sort(rows, axis=0)[((np.arange(count) + 0.5) * len(rows) / max(count, 1)).astype(int)]


def _repeated_share(source: np.ndarray, target: np.ndarray) -> float:
    rows = pd.Series(fingerprints(np.vstack([target, source])))
    return float(rows.duplicated(keep=False)[: len(target)].mean())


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
