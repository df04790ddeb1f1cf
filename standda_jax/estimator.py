"""`StandDA`: tables in, a report out."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from standda_jax.columns import Columns, row_labels
from standda_jax.findings import Findings, Question, Rows, examine
from standda_jax.fitting import Fitted, fit_networks
from standda_jax.folds import assign_folds, calibration_overlap_complaints, overlap_complaints
from standda_jax.inference.arguments import Options
from standda_jax.inference.checks import check_choice, check_share
from standda_jax.inference.confidence import check_confidence
from standda_jax.inference.plan import Alternative, Method, Test
from standda_jax.kernels.si_relu import Backend
from standda_jax.multiplicity import Correction, Standard
from standda_jax.network.errors import Error
from standda_jax.network.model import Model
from standda_jax.preparing import Prepared, Setup, prepare
from standda_jax.pretrained import Pretrained
from standda_jax.report import Report
from standda_jax.scaling import Domain, ScalingChoice
from standda_jax.storage.detector import load_detector, save_detector
from standda_jax.training.collapse import Health
from standda_jax.training.recipe import Init, Recipe, whole_number

PAPER_AUTOENCODER = (100, 64, 32, 16, 8, 4, 2, 4, 8, 16, 32, 64, 100)
BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
QUICK_TEST = 2.0  # seconds within which `test` shows no bar

# From what `prepare` returns, and a label for the progress bar.
Learner = Callable[[tuple[Prepared, np.ndarray, np.ndarray], str], Fitted]


class StandDA(BaseEstimator):
    """Adapt an anomaly detector from a source to a target, and test the target rows it flags.

    Follows scikit-learn's conventions, and takes arrays or DataFrames of numbers. `infer` says when
    the p-values are exact.

    Args:
        contamination: The share of all tested rows, source and target together, to flag.
        test: "l1", "chi" or "conformal"; see `infer`. Since `test` is also a method, read this
            parameter with `get_params`. Changing it needs a new `fit`.
        level: Rows with an adjusted p-value up to this are `significant`.
        correction: For there being several flagged rows. "none" takes each row alone. "holm"
            bounds the chance of any false rejection by `level`, and "by" (Benjamini-Yekutieli)
            their expected share. "bh" (Benjamini-Hochberg) aims at that too, without a proof here.
        confidence: If given, such as 0.95, the report has a `confidence_interval` for each
            statistic. For "l1" only.
        holdout: The share of the target's training rows that "chi" sets aside for the covariance,
            unless `cov` is given, and "conformal" for calibration.
        cov: The covariance between the target's columns, in the data's units. Default: the
            sample covariance of the target's training rows.
        method: As for `infer`.
        alternative: As for `infer`.
        backend: As for `infer`.
        rtol: As for `infer`.
        folds: The number of parts that `fit_test` cuts the tables into.
        scaling: "domain" standardises each domain by its own training rows, "shared" both by
            their pooled rows, and "none" leaves them as they are. "normal-scores" maps each
            domain's columns so that its training values are standard normal. "auto" is "domain",
            or with a pre-trained `autoencoder` "none".
        error: The reconstruction error, "absolute" or "squared", for training and for the score.
        extractor: A pre-trained extractor, like `autoencoder`. Without one, that takes the rows.
        autoencoder: A pre-trained autoencoder: what `parse_network` takes, or a list of layers.
            Nothing is trained then, and the parameters from `extractor_widths` to
            `sort_columns` are unused. The networks must not have been trained on tested rows.
        approximate: For pre-trained networks, as for `parse_network`.
        extractor_widths: The extractor's layers. The last is the number of features.
        critic_widths: The critic's hidden layers.
        autoencoder_widths: The autoencoder's hidden layers, the bottleneck among them.
        extractor_steps: Updates of the extractor.
        critic_steps: Updates of the critic before each of those.
        autoencoder_steps: Updates of the autoencoder.
        warmup_steps: Steps over which the extractor's and the autoencoder's rates rise, at most
            half of their steps. After that they decay.
        batch_size: Rows of each domain in one update.
        extractor_rate: Adam's peak learning rate for the extractor.
        critic_rate: Adam's learning rate for the critic.
        autoencoder_rate: Adam's peak learning rate for the autoencoder.
        gradient_penalty: The weight of the critic's gradient penalty.
        decoder_weight: The weight of a loss that makes the features keep the input. 0 is plain
            WDGRL, whose extractor may collapse.
        trim: The share of each minibatch, those with the highest errors, that the autoencoder
            does not learn from. It should exceed the share of anomalies in the training rows.
        init: "data" scales orthogonal weights on the training rows and starts narrow layers
            active. "random" is LeCun's normal distribution with zero biases.
        sort_columns: Whether to train on the columns in an order that their values decide. One seed
            then gives one model, however the columns are ordered. The command line does so.
        random_state: A seed. On one machine, one seed gives one result.
        progress: Whether to show a progress bar on standard error.

    Attributes:
        model_: The `Model`. It takes scaled rows; see `infer_inputs`.
        cov_: The covariance in use, in the data's units or else of normal scores. None for
            "conformal".
        cov_dof_: Its degrees of freedom if "chi" estimated it, and otherwise None.
        health_: How much the `extractor` and the `autoencoder` respond to their input, as shares
            that are near 0 after a collapse. None for pre-trained networks.
        score_gap_: With `approximate`, how far at most a training row's score is from the
            original networks'. None if nothing was approximated.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if training had a DataFrame.

    >>> import numpy as np, standda_jax as sd
    >>> rng = np.random.default_rng(0)
    >>> source, target = rng.normal(size=(600, 10)), rng.normal(2.0, size=(150, 10))
    >>> target[-1] += 4.0
    >>> detector = sd.StandDA(random_state=0, progress=False).fit(source[:450], target[:100])
    >>> last = detector.test(source[450:], target[100:]).to_frame().iloc[-1]
    >>> print(last.flagged, last.p_value < 0.05)
    True True
    """

    def __init__(
        self,
        *,
        contamination: float = 0.05,
        test: Test = "l1",
        level: float = 0.05,
        correction: Correction = "none",
        confidence: float | None = None,
        holdout: float = 0.5,
        cov: ArrayLike | None = None,
        method: Method = "stand-da",
        alternative: Alternative = "greater",
        backend: Backend = "auto",
        rtol: float = 1e-8,
        folds: int = 3,
        scaling: ScalingChoice = "auto",
        error: Error = "absolute",
        extractor: Any = None,
        autoencoder: Any = None,
        approximate: float | None = None,
        extractor_widths: Sequence[int] = (500, 100),
        critic_widths: Sequence[int] = (100,),
        autoencoder_widths: Sequence[int] = PAPER_AUTOENCODER,
        extractor_steps: int = 300,
        critic_steps: int = 5,
        autoencoder_steps: int = 1000,
        warmup_steps: int = 100,
        batch_size: int = 64,
        extractor_rate: float = 1e-3,
        critic_rate: float = 1e-3,
        autoencoder_rate: float = 1e-3,
        gradient_penalty: float = 10.0,
        decoder_weight: float = 10.0,
        trim: float = 0.1,
        init: Init = "data",
        sort_columns: bool = False,
        random_state: int | np.random.RandomState | None = None,
        progress: bool = True,
    ) -> None:
        self.contamination = contamination
        self._test = test
        self.level = level
        self.correction = correction
        self.confidence = confidence
        self.holdout = holdout
        self.cov = cov
        self.method = method
        self.alternative = alternative
        self.backend = backend
        self.rtol = rtol
        self.folds = folds
        self.scaling = scaling
        self.error = error
        self.extractor = extractor
        self.autoencoder = autoencoder
        self.approximate = approximate
        self.extractor_widths = extractor_widths
        self.critic_widths = critic_widths
        self.autoencoder_widths = autoencoder_widths
        self.extractor_steps = extractor_steps
        self.critic_steps = critic_steps
        self.autoencoder_steps = autoencoder_steps
        self.warmup_steps = warmup_steps
        self.batch_size = batch_size
        self.extractor_rate = extractor_rate
        self.critic_rate = critic_rate
        self.autoencoder_rate = autoencoder_rate
        self.gradient_penalty = gradient_penalty
        self.decoder_weight = decoder_weight
        self.trim = trim
        self.init = init
        self.sort_columns = sort_columns
        self.random_state = random_state
        self.progress = progress

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, by name."""
        # No parameter is an estimator, whatever methods a user's network has.
        return super().get_params(deep=False) | {"test": self._test}

    def __setattr__(self, name: str, value: Any) -> None:
        # `set_params(test=...)` must not hide the method of that name.
        super().__setattr__("_test" if name == "test" else name, value)

    def fit(self, source: ArrayLike, target: ArrayLike) -> Self:
        """Learn the scaling, the networks and the covariance, from rows that are never tested."""
        setup, learn, rng = self._start()
        columns = Columns.of(source, target)
        rows = columns.rows(source, "source"), columns.rows(target, "target")
        self._keep(learn(prepare(*rows, columns, setup, rng), "Training"))
        _warn(self._fitted.complaints)
        return self

    def test(
        self,
        source: ArrayLike,
        target: ArrayLike,
        *,
        row_cov: ArrayLike | None = None,
        calibration: ArrayLike | None = None,
    ) -> Report:
        """Flag the highest scores among new rows, and test the flagged target rows.

        `row_cov` is the covariance between these target rows, if they are not independent.
        `calibration` is for "conformal": normal target rows, in place of those set aside.
        """
        fitted, rows = self._checked(source, target)
        prepared = fitted.prepared
        if self._test != prepared.test:
            raise ValueError(
                f"The detector was fitted for test={prepared.test!r}. Each test uses the training "
                f"rows in its own way, so fit it again for test={self._test!r}."
            )
        known = self._calibration_rows(calibration, prepared.columns)
        batch = Rows(*rows, np.arange(len(rows[1])), row_cov, known)
        with self._progress_bar("Testing", 1.0, delay=QUICK_TEST) as bar:
            findings = examine(fitted, batch, self._question(), bar.update)

        complaints = [*findings.complaints]
        if known is None:
            complaints += overlap_complaints(
                rows[1], np.append(prepared.learnt_from, prepared.set_aside)
            )
        else:
            complaints += overlap_complaints(rows[1], prepared.learnt_from)
            complaints += calibration_overlap_complaints(known, rows[1], prepared.learnt_from)
        _warn(text for text in complaints if text not in fitted.complaints)
        return self._report([findings], target, fitted, complaints)

    def fit_test(
        self, source: ArrayLike, target: ArrayLike, *, calibration: ArrayLike | None = None
    ) -> Report:
        """Test every target row with a model that never saw it.

        Both tables are cut into `folds` parts, and each part is flagged and tested with a model
        trained on the others. Scores from different parts are on slightly different scales.
        The rows must be independent. With `calibration`, as for `test`, no rows are set aside.
        Pre-trained networks with a given `cov` or `calibration` need no parts. No model is kept:
        use `fit` for that.
        """
        setup, learn, rng = self._start()
        columns = Columns.of(source, target)
        rows = columns.rows(source, "source"), columns.rows(target, "target")
        known, complaints = self._calibration_rows(calibration, columns), []
        if known is not None:
            setup = setup._replace(holdout=0.0)
            complaints += calibration_overlap_complaints(
                known, np.vstack(rows), np.empty(0, np.uint64)
            )
        folds = assign_folds(*rows, whole_number("folds", self.folds, least=2), rng)

        if setup.learns_nothing:
            folds = np.zeros_like(folds[0]), np.zeros_like(folds[1])

        def part(chosen: np.ufunc, fold: int) -> tuple[np.ndarray, np.ndarray]:
            if setup.learns_nothing:
                return rows
            return rows[0][chosen(folds[0], fold)], rows[1][chosen(folds[1], fold)]

        # Every fold is checked before any is trained, so that bad input fails at once.
        try:
            prepared = {
                fold: prepare(*part(np.not_equal, fold), columns, setup, rng)
                for fold in np.unique(folds[1]).tolist() or [0]
            }
        except ValueError as error:
            share = f"{self.folds - 1}/{self.folds}"
            raise ValueError(f"{error} (Each model trains on about {share} of the rows.)") from None

        findings = []
        for number, (fold, training) in enumerate(prepared.items(), start=1):
            stage = f"Fold {number} of {len(prepared)}"
            fitted = learn(training, f"{stage}, training")
            batch = Rows(*part(np.equal, fold), np.flatnonzero(folds[1] == fold), None, known)
            with self._progress_bar(f"{stage}, testing", 1.0) as bar:
                findings.append(examine(fitted, batch, self._question(), bar.update))
            complaints += findings[-1].complaints

        # One fold's check of the assumptions stands for all: each more would add false alarms.
        report = self._report(findings, target, fitted, complaints)
        _warn(report.warnings)
        return report

    def score_rows(self, rows: ArrayLike, *, domain: Domain = "target") -> np.ndarray:
        """Each row's reconstruction error; higher is more anomalous. `domain` picks the scaling."""
        check_is_fitted(self)
        check_choice("domain", domain, Domain)
        return self._fitted.score(self._fitted.prepared.columns.rows(rows, "rows"), domain)

    def infer_inputs(
        self, source: ArrayLike, target: ArrayLike
    ) -> tuple[Model, np.ndarray, np.ndarray, Any]:
        """The model, and the scaled source, target and covariance: the arguments of `infer`."""
        fitted, rows = self._checked(source, target)
        return fitted.inputs(*rows, None)[:4]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted detector to one safetensors file. A failure keeps an earlier one."""
        check_is_fitted(self)
        save_detector(path, self.get_params(), self._fitted)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A detector that `save` wrote, with the same p-values. The file can run no code."""
        params, fitted = load_detector(path)
        detector = cls().set_params(**params)
        detector._keep(fitted)
        return detector

    def _start(self) -> tuple[Setup, Learner, np.random.Generator]:
        """Check every parameter before any time is spent."""
        self._question()
        check_choice("scaling", self.scaling, ScalingChoice)
        check_share("holdout", self.holdout)
        if self._test == "conformal" and self.cov is not None:
            raise ValueError("test='conformal' takes no cov.")
        recipe = Recipe.from_params(self.get_params())
        given = Pretrained.read(self.extractor, self.autoencoder, self.error, self.approximate)
        rng = np.random.default_rng(check_random_state(self.random_state).randint(2**31, size=4))

        def learn(training: tuple[Prepared, np.ndarray, np.ndarray], label: str) -> Fitted:
            if given:
                return given.adopt(*training)
            with self._progress_bar(label, recipe.steps) as bar:
                return fit_networks(*training, recipe, rng, bar.update)

        scaling = ("none" if given else "domain") if self.scaling == "auto" else self.scaling
        return Setup(self._test, scaling, self.cov, self.holdout, trains=not given), learn, rng

    def _keep(self, fitted: Fitted) -> None:
        self._fitted, prepared = fitted, fitted.prepared
        self.model_: Model = fitted.model
        scale = prepared.scalers["target"]
        self.cov_ = None if prepared.cov is None else scale.unscaled_cov(prepared.cov)
        self.cov_dof_ = prepared.cov_dof
        self.health_: Health | None = fitted.health
        self.score_gap_ = fitted.approximation.gap if fitted.approximation else None
        self.n_features_in_ = len(prepared.columns.labels)
        if prepared.columns.named:
            self.feature_names_in_ = np.fromiter(prepared.columns.labels, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _checked(self, source: Any, target: Any) -> tuple[Fitted, tuple[np.ndarray, np.ndarray]]:
        check_is_fitted(self)
        columns = self._fitted.prepared.columns
        return self._fitted, (columns.rows(source, "source"), columns.rows(target, "target"))

    def _calibration_rows(self, calibration: Any, columns: Columns) -> np.ndarray | None:
        if calibration is not None and self._test != "conformal":
            raise ValueError(f"Calibration rows are for the 'conformal' test, not {self._test!r}.")
        if calibration is None and self._test == "conformal" and not self.holdout:
            raise ValueError("With a holdout of 0, the 'conformal' test needs calibration rows.")
        return None if calibration is None else columns.rows(calibration, "calibration")

    def _report(
        self, findings: list[Findings], target: Any, fitted: Fitted, complaints: list[str]
    ) -> Report:
        options = self._question().options
        return Report(findings, row_labels(target), fitted, options, self._standard(), complaints)

    def _standard(self) -> Standard:
        return Standard(self.level, self.correction)

    def _question(self) -> Question:
        choices = self._test, self.method, self.alternative, self.backend
        options = Options(self.contamination, *choices, self.rtol)
        options.check()
        self._standard().check()
        if self.confidence is not None:
            check_confidence(self.confidence)
            if (self._test, self.method) != ("l1", "stand-da"):
                raise ValueError("Confidence intervals need the 'l1' test and method 'stand-da'.")
        return Question(options, self.level, self.confidence)

    def _progress_bar(self, label: str, total: float, delay: float = 0.0) -> tqdm:
        return tqdm(
            desc=label,
            # A sum of shares may round to a little over one, which tqdm warns of.
            total=total * (1 + 1e-9),
            delay=delay,
            bar_format=BAR_FORMAT,
            leave=False,
            disable=not self.progress,
            # A log keeps every update.
            mininterval=0.1 if sys.stderr.isatty() else 2.0,
        )


def _warn(complaints: Iterable[str]) -> None:
    for complaint in complaints:
        warnings.warn(complaint, UserWarning, stacklevel=3)
