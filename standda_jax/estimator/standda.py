"""`StandDA`: tables in, a report out."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sized
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from standda_jax.basics.checks import check_choice
from standda_jax.basics.progress import progress_bar
from standda_jax.basics.text import listed
from standda_jax.basics.threads import one_blas_thread
from standda_jax.estimator.choosing import takes_gaps
from standda_jax.estimator.cross_fitting import cross_fit
from standda_jax.estimator.evaluate import evaluate_new
from standda_jax.estimator.fitted import Fitted
from standda_jax.estimator.fitting import finish, prepare
from standda_jax.estimator.logs import log_warnings
from standda_jax.estimator.parameters import (
    Parameters,
    changed_since,
    context_of,
    random_generator,
    settings_of_fit,
)
from standda_jax.estimator.plan import make_plan, set_up
from standda_jax.estimator.reading import Read, gaps_note, read_rows
from standda_jax.estimator.saving import (
    load_detector,
    pickled_state,
    save_detector,
    unpickled_state,
)
from standda_jax.estimator.scaling import Domain
from standda_jax.network.model import Model
from standda_jax.pickles import blank
from standda_jax.report import Report
from standda_jax.tables.columns import Columns, as_pandas, row_labels
from standda_jax.training.collapse import Health


class StandDA(Parameters):
    """Adapt an anomaly detector from a source to a target, and test the target rows it flags.

    Follows scikit-learn's conventions, and takes arrays or DataFrames. `infer` says when
    the p-values are exact.

    Args:
        contamination: The share of all tested rows, source and target together, to flag.
        test: "student", "l1", "chi" or "conformal"; see `infer`. "auto" is "l1" if nothing in the
            training rows speaks against it, or if an option needs it, and otherwise "student".
            Since `test` is also a method, read this parameter with `get_params`.
            Changing it needs a new `fit`.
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
        method: As for `infer`. "auto" is "inward" for the Student test, and else "stand-da".
        alternative: As for `infer`.
        backend: As for `infer`.
        rtol: As for `infer`.
        folds: The number of parts that `fit_test` cuts the tables into.
        missing: "test" judges each row on the cells that it has, which takes the Student test.
            "drop" leaves out rows with a missing value, with a warning; they keep their place in a
            report. "error" refuses them.
        context: Columns of categories, such as `["species"]`. Each row is then judged beside rows
            of its own categories, by the Student test. Give no column that records the fault.
        training_anomalies: The largest share of anomalies that the training rows may hold, up to
            0.2. The Student test keeps such rows out of its idea of a normal row. 0 vouches for
            all of them, so that rows as far out as theirs are not confirmed.
        scaling: "domain" standardises each domain by its own training rows, "shared" both by
            their pooled rows, and "none" leaves them as they are. "normal-scores" maps each
            domain's columns so that its training values are standard normal. "auto" is "none"
            with a pre-trained `autoencoder`, "normal-scores" for "student", and else "domain".
        error: The reconstruction error, "absolute" or "squared", for training and for the score.
        extractor: A pre-trained extractor, like `autoencoder`. Without one, that takes the rows.
        autoencoder: A pre-trained autoencoder: what `parse_network` takes, or a list of layers.
            Nothing is trained then, and the parameters from `extractor_widths` to
            `sort_columns` are unused. The networks must not have been trained on tested rows.
        approximate: For pre-trained networks, as for `parse_network`.
        input_shape: For the first pre-trained network, as for `parse_network`.
        output: For the pre-trained autoencoder, as for `parse_network`.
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
        random_state: A seed. On one machine with the same cores, one seed gives one result.
        progress: Whether to show a progress bar on standard error.

    Attributes:
        model_: The `Model`. It takes scaled rows; see `infer_inputs`.
        test_: The test that batches get.
        null_: The `StudentNull` of scaled target rows. None in a file of format version 1.
        threshold_: The score above which `test_rows` flags a row. New normal rows exceed it at
            about the rate `contamination`. None where `null_` is.
        cov_: The covariance for the Gaussian tests, in the data's units or else of normal scores.
            None if the detector cannot run one.
        cov_dof_: Its degrees of freedom if "chi" estimated it, and otherwise None.
        verdict_: How far to trust the p-values, in plain words.
        warnings_: What else was found in fitting that weakens the results, as sentences.
        health_: How much the `extractor` and the `autoencoder` respond to their input, as shares
            that are near 0 after a collapse. None for pre-trained networks.
        score_gap_: With `approximate`, how far at most a training row's score is from the
            original networks'. None if nothing was approximated.
        n_features_in_: The number of columns, with those of the context.
        feature_names_in_: Their names, the context's last, if training had a DataFrame.

    >>> import numpy as np, standda_jax as sd
    >>> rng = np.random.default_rng(0)
    >>> source, target = rng.normal(size=(600, 10)), rng.normal(2.0, size=(150, 10))
    >>> target[-1] += 4.0
    >>> detector = sd.StandDA(random_state=0, progress=False).fit(source[:450], target[:100])
    >>> last = detector.test(source[450:], target[100:]).to_frame().iloc[-1]
    >>> print(last.flagged, last.p_value < 0.05)
    True True
    """

    def fit(self, source: ArrayLike, target: ArrayLike) -> Self:
        """Choose the test, and learn all that it needs, from rows that are never tested."""
        columns = Columns.of(source, target, context_of(self))
        setup, rng = set_up(self, columns), random_generator(self)
        others = read_rows(self, columns, source, "source", takes_gaps(self))
        own = read_rows(self, columns, target, "target", takes_gaps(self))
        plan = make_plan(setup, others.rows, own.rows, [own.rows])
        shown = self.progress and not setup.pretrained
        with one_blas_thread(), progress_bar("Training", shown, setup.recipe.steps) as bar:
            prepared = prepare(plan, others.rows, own.rows, rng, keeps=True)
            self._keep(finish(plan.setup, prepared, rng, bar.update))
        dependence = log_warnings(own.rows, columns, row_labels(target)[own.positions])
        note = gaps_note(others.rows, own.rows, plan.unused)
        _warn([*others.warnings, *own.warnings, *dependence, *note, *self.warnings_])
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
        self._check_fit()
        if source is None:
            raise ValueError("test needs source rows. To test rows without any, use test_rows.")
        report = evaluate_new(self._fitted, self, source, target, row_cov, calibration)
        _warn(text for text in report.warnings if text not in self.warnings_)
        return report

    def test_rows(self, rows: Any) -> Report:
        """Flag the new target rows that score above `threshold_`, and give them the Student test.

        It needs no source, and one row will do. A row's p-value is the same alone as in any batch.
        """
        self._check_fit()
        rows = as_pandas(rows)
        if isinstance(rows, Mapping):
            rows = pd.Series(rows) if not any(map(np.ndim, rows.values())) else pd.DataFrame(rows)
        if np.ndim(rows) == 1:
            is_named = isinstance(rows, pd.Series) and self._fitted.columns.named
            rows = (
                pd.DataFrame([rows])
                if is_named
                else [rows]
                if self._fitted.columns.context
                else np.asanyarray(rows)[None]
            )
        report = evaluate_new(self._fitted, self, None, rows, None, None)
        _warn(text for text in report.warnings if text not in self.warnings_)
        return report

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
        report = cross_fit(self, source, target, calibration)
        _warn(report.warnings)
        return report

    def score_rows(self, rows: ArrayLike, *, domain: Domain = "target") -> np.ndarray:
        """Each row's reconstruction error; higher is more anomalous. `domain` picks the scaling."""
        self._check_fit()
        check_choice("domain", domain, Domain)
        usable, kept, _ = self._read(rows, "rows")
        scores = np.full(len(cast(Sized, rows)), np.nan)
        scores[kept] = self._fitted.score(usable, domain)
        return scores

    def infer_inputs(
        self, source: ArrayLike, target: ArrayLike
    ) -> tuple[Model, np.ndarray, np.ndarray, Any]:
        """The model, and the scaled source, target and covariance: the arguments of `infer`."""
        self._check_fit()
        problem = self._fitted.problem(
            self._read(source, "source").rows, self._read(target, "target").rows
        )
        cov = self._fitted.arguments.get("cov")
        return problem.model, problem.source, problem.target, None if cov is None else cov.copy()

    @property
    def threshold_(self) -> float | None:
        """See the class."""
        self._check_fit()
        return self._fitted.threshold(self.contamination)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            advice = ""
            if name in ("predict", "fit_predict", "decision_function", "score_samples"):
                advice = (
                    ". Use test_rows(rows).to_frame(), whose column 'significant' is the verdict, "
                    "or score_rows(rows) for the scores alone"
                )
            raise AttributeError(
                f"{type(self).__name__!r} object has no attribute {name!r}{advice}"
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted detector to one safetensors file. A failure keeps an earlier one."""
        self._check_fit()
        save_detector(path, self.get_params(), self._fitted)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A detector that `save` wrote, with the same p-values. The file can run no code."""
        params, fitted = load_detector(path)
        detector = cls().set_params(**params)
        detector._keep(fitted)
        return detector

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        takes = self.missing == "test" and takes_gaps(self)
        tags.input_tags.allow_nan = takes or self.missing == "drop"
        return tags

    def __reduce__(self) -> tuple[Any, ...]:
        return blank, ("StandDA" if type(self) is StandDA else type(self),), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        changed = changed_since(self, getattr(self, "_fitted_with", {}))
        return pickled_state(self) | {"changed": changed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, fitted = unpickled_state(state)
        self.__dict__.update(attributes)
        if fitted is not None:
            self._keep(fitted, state.get("changed"))

    def _check_fit(self) -> None:
        check_is_fitted(self)
        if changed := changed_since(self, self._fitted_with):
            raise ValueError(
                f"{listed(changed)} changed after fit, and what the detector has learnt depends on "
                "that. Fit it again, or set the earlier value."
            )

    def _read(self, table: Any, name: str) -> Read:
        return read_rows(self, self._fitted.columns, table, name, "null" in self._fitted.arguments)

    def _keep(self, fitted: Fitted, fitted_with: dict[str, Any] | None = None) -> None:
        self._fitted, cov = fitted, fitted.arguments.get("cov")
        self._fitted_with = settings_of_fit(self) | (fitted_with or {})
        self.model_: Model = fitted.model
        self.test_, self.null_ = fitted.test, fitted.arguments.get("null")
        self.cov_ = None if cov is None else fitted.scalers["target"].unscaled_cov(cov)
        self.cov_dof_ = fitted.arguments.get("cov_dof")
        self.verdict_, self.warnings_ = fitted.verdict, tuple(fitted.warnings)
        self.health_: Health | None = fitted.health
        self.score_gap_ = fitted.approximation.gap if fitted.approximation else None
        names = fitted.columns.labels + fitted.columns.context
        self.n_features_in_ = len(names)
        if fitted.columns.named:
            self.feature_names_in_ = np.fromiter(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        warnings.warn(text, UserWarning, stacklevel=3)
