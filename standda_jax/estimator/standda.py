"""`StandDA`: tables in, a report out."""

import os
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from standda_jax.basics.checks import check_choice
from standda_jax.basics.text import listed
from standda_jax.estimator.choosing import FITTERS, batch_takes_gaps, for_batches, takes_gaps
from standda_jax.estimator.cross_fitting import fit_and_test
from standda_jax.estimator.departures import as_read, compared
from standda_jax.estimator.fitting import fit_detector
from standda_jax.estimator.function import as_function
from standda_jax.estimator.new_rows import evaluate_new
from standda_jax.estimator.parameters import Parameters, changed_since, settings_of_fit
from standda_jax.estimator.reading import Read, as_table, read_rows
from standda_jax.fitted import Fitted
from standda_jax.inference.hypotheses.student_null import StudentNull
from standda_jax.inference.result import Result
from standda_jax.network.model import Model
from standda_jax.nulls.gaussian import Covariance
from standda_jax.pickles import blank
from standda_jax.report import Report
from standda_jax.report.detector import notes_of_detector, verdict_of
from standda_jax.report.notes import worded
from standda_jax.scaling.scaler import Domain
from standda_jax.storage.detectors import (
    load_detector,
    pickled_state,
    save_detector,
    unpickled_state,
)
from standda_jax.training.collapse import Health

# The attributes that follow from a `Fitted`.
DERIVED = {
    *("_fitted", "_fitted_with", "model_", "warnings_", "health_", "score_gap_"),
    *("n_features_in_", "feature_names_in_", "categories_"),
    *("cov_", "cov_dof_", "verdict_"),
}


class StandDA(BaseEstimator, Parameters):
    """Adapt an anomaly detector from a source to a target, and test the target rows it flags.

    Follows scikit-learn's conventions, and takes arrays or DataFrames. `infer` says when
    the p-values are exact.

    Args:
        contamination: The share of rows to flag; see `flagging`.
        test: "student", "l1", "chi" or "conformal"; see `infer`. "auto" is "student", or "l1" if an
            option needs it.
            Since `test` is also a method, read this parameter with `get_params`.
            Changing it needs a new `fit`, but "l1" can also run on a fit for "auto".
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
        folds: How many sets of networks `fit_test` trains, each without the rows that it flags.
            "auto" is 3.
        missing: "test" judges each row on the cells that it has, which takes the Student test.
            "drop" leaves out rows with a missing value, with a warning; they keep their place in a
            report. "error" refuses them.
        context: Columns of categories, such as `["species"]`. Each row is then judged beside rows
            of its own categories, by the Student test. Give no column that records the fault.
        by: A column that names each row's site, in one table. Each site is then a target, and the
            others are its source.
        subject: A column, or a level of the index, that says whose visit each row is. Each value is
            then judged by its subject's other visits, and each subject by the other subjects.
        time: The column or level that orders those visits: numbers, dates or an ordered category.
            Without it, each subject's rows must be in the order of time.
        limits: The lowest and highest possible values of some columns, as in
            `{"weight": (0, 300)}`. Either end may be None. A value outside gets a query, and counts
            as missing.
        flagging: "rank" flags the share `contamination` of the tested rows, source and target
            together. "threshold", for the Student test, flags each target row that scores higher
            than all but that share of normal training rows. "auto" is "threshold" for the Student
            test in `fit_test` or with a linear autoencoder, and otherwise "rank".
        training_anomalies: The largest share of anomalies that the training rows may hold, up to
            0.2. The Student test keeps such rows out of its idea of a normal row. 0 vouches for
            all of them, so that rows as far out as theirs are not confirmed, and it switches off
            all screening but the `limits`.
        scaling: "domain" standardises each domain by its own training rows, "shared" both by
            their pooled rows, and "none" leaves them as they are. "normal-scores" maps each
            domain's columns so that its training values are standard normal. "embedding" gives all
            columns one unit, and judges rows only as a whole. "auto" is "none" with a pre-trained
            `autoencoder`. For "student" it is "embedding" if 128 or more numbered columns seem to
            share a unit, and else "normal-scores". For the other tests it is "domain".
        networks: "trained" trains an extractor and an autoencoder, as the paper does. "linear", for
            the Student test, derives a linear autoencoder from the null's scatter, and uses neither
            `error` nor the parameters of training. "auto" is "linear" for embeddings and for tables
            with few rows for their columns, unless you give the layers' widths.
        error: The reconstruction error, "absolute" or "squared", for training and for the score.
        extractor: A pre-trained extractor, like `autoencoder`. Without one, that takes the rows.
        autoencoder: A pre-trained autoencoder: what `parse_network` takes, or a list of layers.
            Nothing is trained then, and the parameters from `extractor_widths` to
            `sort_columns` are unused. The networks must not have been trained on tested rows.
        approximate: For pre-trained networks, as for `parse_network`.
        input_shape: For the first pre-trained network, as for `parse_network`.
        output: For the pre-trained autoencoder, as for `parse_network`.
        extractor_widths: The extractor's layers. The last is the number of features. "auto" is
            (128, 64) for up to 48 columns, and (256, 128) for more.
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
        test_: The test that batches get with the present parameters.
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
        categories_: For `by` and each column of `context`, the names of its categories in rising
            order. A category's position there is its code in `as_function`.
        n_features_in_: The number of columns, with those of the context, the subject and the time.
        feature_names_in_: Their names, in that order, if training had a DataFrame.

    >>> import numpy as np, standda_jax as sd
    >>> rng = np.random.default_rng(0)
    >>> source, target = rng.normal(size=(600, 10)), rng.normal(2.0, size=(150, 10))
    >>> target[-1] += 4.0
    >>> detector = sd.StandDA(random_state=0, progress=False).fit(source[:450], target[:100])
    >>> last = detector.test(source[450:], target[100:]).to_frame().iloc[-1]
    >>> print(last.flagged, last.p_value < 0.05)
    True True
    """

    def fit(self, source: ArrayLike, target: ArrayLike | None = None) -> Self:
        """Learn all that the test needs, from rows that are never tested. One table will do."""
        fitted, notes = fit_detector(self, source, target)
        self._keep(fitted)
        _warn([*map(worded, notes), *self.warnings_])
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
        report, notes = evaluate_new(self._fitted, self, source, target, row_cov, calibration)
        _warn(map(worded, notes))
        return report

    def test_rows(self, rows: Any) -> Report:
        """Flag the new target rows that score above `threshold_`, and give them the Student test.

        It needs no source, and one row will do. A row's p-value is the same alone as in any batch.
        With a `subject`, though, a row is judged by the visits that come with it.
        """
        self._check_fit()
        report, notes = evaluate_new(self._fitted, self, None, as_table(rows, self._fitted.columns))
        _warn(map(worded, notes))
        return report

    def as_function(self) -> Callable[..., Result]:
        """`test_rows` as a pure function `f(rows, codes=None)`, which returns a `Result`.

        `rows` is an array of unscaled numbers in the order of training, with NaN for a missing
        cell. With `by` or a `context`, `codes` are integers with a column for each: positions in
        `categories_`, or -1 for a new category. The function works under `jax.jit`, `jax.vmap`,
        `jax.shard_map` and `jax.export`, which need 64-bit types on. It keeps the parameters that
        the detector has now, and gives neither warnings nor queries: a value outside the
        `limits` only counts as missing. A detector with a `subject` has no such function.

        Outside those transformations, `rows` may also be a DataFrame, a Series or a dictionary,
        whose columns are matched by name. If it has the columns of categories, it needs no `codes`.
        """
        self._check_fit()
        return as_function(self._fitted, self)

    def fit_test(
        self,
        source: ArrayLike,
        target: ArrayLike | None = None,
        *,
        calibration: ArrayLike | None = None,
    ) -> Report:
        """Test every target row with a model that never saw it. One table will do.

        The tables are cut into `folds`, and each is flagged and tested with a model trained on
        the others. Scores from different folds are on slightly different scales.
        The rows must be independent. With `calibration`, as for `test`, no rows are set aside.
        Pre-trained networks with a given `cov` or `calibration` need no folds. No model is kept:
        use `fit` for that.
        """
        report = fit_and_test(self, source, target, calibration)
        _warn(report.warnings)
        return report

    def score_rows(self, rows: ArrayLike, *, domain: Domain = "target") -> np.ndarray:
        """Each row's reconstruction error; higher is more anomalous. `domain` picks the scaling.

        With a `subject`, it is that of the row's departures, or NaN for one without other visits.
        """
        self._check_fit()
        check_choice("domain", domain, Domain)
        read = self._read(rows, "rows", domain)
        scores = np.full(len(read.index), np.nan)
        scores[read.positions] = self._fitted.score(read.rows, domain)
        return scores

    def infer_inputs(
        self, source: ArrayLike, target: ArrayLike
    ) -> tuple[Model, np.ndarray, np.ndarray, Any]:
        """The model, and the scaled source, target and covariance: the arguments of `infer`."""
        self._check_fit()
        problem = self._fitted.problem(
            self._read(source, "source", "source").rows, self._read(target, "target", "target").rows
        )
        record = self._covariance()
        return problem.model, problem.source, problem.target, record and record.cov.copy()

    @property
    def threshold_(self) -> float | None:
        """See the class."""
        self._check_fit()
        return self._fitted.threshold(self.contamination)

    @property
    def null_(self) -> StudentNull | None:
        """See the class."""
        student = self._fitted.student
        return student and student.full_null

    @property
    def cov_(self) -> np.ndarray | None:
        """See the class."""
        record, unit = self._covariance(), self._fitted.scalers["target"].unit
        return record and record.cov * (1.0 if unit is None else unit * unit[:, None])

    @property
    def cov_dof_(self) -> int | None:
        """See the class."""
        record = self._covariance()
        return record and record.dof

    @property
    def test_(self) -> str:
        """See the class."""
        return self._for_batches().test

    @property
    def verdict_(self) -> str:
        """See the class."""
        fitted = self._for_batches()
        return verdict_of(fitted, FITTERS[fitted.test].assumes_gaussian)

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

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, by name."""
        # No parameter is an estimator, whatever methods a user's network has.
        return super().get_params(deep=False) | {"test": self._test}

    def __sklearn_clone__(self) -> Self:
        # Cloning a given scikit-learn network would drop what it has learnt.
        params = self.get_params()
        networks = {name: params.pop(name) for name in ("extractor", "autoencoder")}
        return type(self)(**clone(params, safe=False), **networks)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        takes = self.missing == "test" and takes_gaps(self)
        tags.input_tags.allow_nan = takes or self.missing == "drop"
        return tags

    def __reduce__(self) -> tuple[Any, ...]:
        return blank, ("StandDA" if type(self) is StandDA else type(self),), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        changed = changed_since(self, getattr(self, "_fitted_with", {}))
        attributes = {name: value for name, value in vars(self).items() if name not in DERIVED}
        return pickled_state(attributes, getattr(self, "_fitted", None)) | {"changed": changed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, fitted = unpickled_state(state)
        self.__dict__.update(vars(Parameters()) | attributes)
        if fitted is not None:
            self._keep(fitted, state.get("changed"))

    def _check_fit(self) -> None:
        check_is_fitted(self)
        if changed := changed_since(self, self._fitted_with):
            raise ValueError(
                f"{listed(changed)} changed after fit, and what the detector has learnt depends on "
                "that. Fit it again, or set the earlier value."
            )

    def _for_batches(self) -> Fitted:
        try:
            return for_batches(self._fitted, self, False, None)
        except ValueError:  # The next test says why it needs a new fit.
            return self._fitted

    def _read(self, table: Any, name: str, domain: Domain) -> Read:
        fitted = self._fitted
        gaps = batch_takes_gaps(fitted, self, alone=True)
        read = read_rows(self, fitted.columns, fitted.categories, table, name, gaps)
        if fitted.compared_with is None:
            return read
        _, tables = compared(read, fitted.comparisons[domain], fitted.columns)
        own = as_read(read, departures := tables[fitted.compared_with])
        return own._replace(positions=departures.positions(own.positions))

    def _covariance(self) -> Covariance | None:
        records = (self._fitted.record_of(x) for x in FITTERS if FITTERS[x].assumes_gaussian)
        return next((x for x in records if isinstance(x, Covariance)), None)

    def _keep(self, fitted: Fitted, fitted_with: dict[str, Any] | None = None) -> None:
        self._fitted, self._fitted_with = fitted, settings_of_fit(self) | (fitted_with or {})
        columns, self.model_ = fitted.columns, fitted.model
        self.warnings_ = tuple(map(worded, notes_of_detector(fitted)))
        self.categories_ = dict(
            zip(fitted.columns.context, map(list, fitted.categories), strict=True)
        )
        self.health_: Health | None = fitted.health
        self.score_gap_ = fitted.approximation.gap if fitted.approximation else None
        names = tuple(dict.fromkeys(columns.labels + columns.context + columns.of_visits))
        self.n_features_in_ = len(names)
        if fitted.columns.named:
            self.feature_names_in_ = np.fromiter(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        warnings.warn(text, UserWarning, stacklevel=3)
