"""The estimator's parameters, and their checks."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils import check_random_state

from standda_jax.basics.checks import check_choice, check_share
from standda_jax.estimator.scaling import ScalingChoice
from standda_jax.inference.checks import check_options
from standda_jax.inference.confidence import check_confidence
from standda_jax.inference.hypotheses import TestName, look_up
from standda_jax.inference.problem import Alternative, Method, Options
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.errors import Error
from standda_jax.report.multiplicity import Correction, check_level
from standda_jax.tables.columns import Columns
from standda_jax.training.recipe import Init

TestChoice = Literal["auto", TestName]
Missing = Literal["error", "drop"]

PAPER_AUTOENCODER = (100, 64, 32, 16, 8, 4, 2, 4, 8, 16, 32, 64, 100)


class Parameters(BaseEstimator):
    """The part of `StandDA` that scikit-learn's conventions prescribe. See there for each."""

    def __init__(
        self,
        *,
        contamination: float = 0.05,
        test: TestChoice = "auto",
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
        missing: Missing = "error",
        scaling: ScalingChoice = "auto",
        error: Error = "absolute",
        extractor: Any = None,
        autoencoder: Any = None,
        approximate: float | None = None,
        input_shape: Sequence[int] | None = None,
        output: int | str | None = None,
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
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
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
        self.missing = missing
        self.scaling = scaling
        self.error = error
        self.extractor = extractor
        self.autoencoder = autoencoder
        self.approximate = approximate
        self.input_shape = input_shape
        self.output = output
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

    def __sklearn_clone__(self) -> Self:
        # Cloning a given scikit-learn network would drop what it has learnt.
        params = self.get_params()
        networks = {name: params.pop(name) for name in ("extractor", "autoencoder")}
        return type(self)(**clone(params, safe=False), **networks)

    def __setattr__(self, name: str, value: Any) -> None:
        # `set_params(test=...)` must not hide the method of that name.
        super().__setattr__("_test" if name == "test" else name, value)


def requested_test(params: Parameters) -> str:
    """The parameter `test`."""
    return params._test


def random_generator(params: Parameters) -> np.random.Generator:
    """Return the source of one fit's random numbers."""
    if isinstance(params.random_state, np.random.Generator):
        return np.random.default_rng(params.random_state.integers(2**31, size=4))
    try:
        return np.random.default_rng(check_random_state(params.random_state).randint(2**31, size=4))
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be a whole number from 0 to {2**32 - 1}, a NumPy Generator or "
            f"RandomState, or None, not {params.random_state!r}."
        ) from None


def check_ranges(params: Parameters) -> None:
    """Raise on a parameter that every test uses, if it is out of range."""
    check_choice("test", requested_test(params), TestChoice)
    check_choice("missing", params.missing, Missing)
    check_share("contamination", params.contamination)
    check_share("rtol", params.rtol)
    check_level(params.level, params.correction)


def read_rows(
    params: Parameters, columns: Columns, table: Any, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """A user's table without the rows that `missing` drops, and the others' positions in it."""
    check_choice("missing", params.missing, Missing)
    rows = columns.rows(table, name, gaps_allowed=params.missing == "drop")
    kept = np.flatnonzero(~np.isnan(rows).any(axis=1))
    if len(rows) and not len(kept):
        empty = np.isnan(rows).all(axis=0)
        cause = f": there is none at all in {columns.names(empty)}" if empty.any() else ""
        raise ValueError(f"Every row of {name} lacks a value{cause}.")
    return rows if len(kept) == len(rows) else rows[kept], kept


def options_for(params: Parameters, test: str) -> Options:
    """The options of `infer`. Raises on any parameter of testing that is out of range."""
    options = Options(test, params.method, params.alternative, params.backend)
    check_options(options)
    check_ranges(params)
    if params.confidence is not None:
        check_confidence(params.confidence)
        if not look_up(test).has_confidence_intervals or params.method != "stand-da":
            raise ValueError("Confidence intervals need the 'l1' test and method 'stand-da'.")
    return options
