"""The estimator's parameters, and their checks."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from standda_jax.basics.checks import check_choice, check_share, is_number_that
from standda_jax.inference.hypotheses import RowTest
from standda_jax.inference.problem import Alternative, Method
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.scores import Error
from standda_jax.report.multiplicity import Correction, check_level
from standda_jax.scaling.scaler import Scaling
from standda_jax.training.recipe import Init

TestChoice = Literal["auto", RowTest]
MethodChoice = Literal["auto", Method]
ScalingChoice = Literal["auto", Scaling]
Flagging = Literal["auto", "rank", "threshold"]
NetworksChoice = Literal["auto", "linear", "trained"]
Missing = Literal["test", "error", "drop"]

MAX_TRAINING_ANOMALIES = 0.2
AUTOENCODER_WIDTHS = (32, 2, 32)
# These take effect at the next call. All others need a new fit.
TESTING = {
    *("contamination", "test", "level", "correction", "confidence", "method", "alternative"),
    *("backend", "rtol", "folds", "missing", "flagging", "progress", "limits"),
}


class Parameters:
    """The parameters of `StandDA`. See there for each."""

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
        method: MethodChoice = "auto",
        alternative: Alternative = "greater",
        backend: Backend = "auto",
        rtol: float = 1e-8,
        folds: int | Literal["auto"] = "auto",
        missing: Missing = "test",
        context: Sequence[Hashable] | None = None,
        by: Hashable | None = None,
        subject: Hashable | None = None,
        time: Hashable | None = None,
        limits: Mapping[Hashable, tuple[float | None, float | None]] | None = None,
        flagging: Flagging = "auto",
        training_anomalies: float = 0.05,
        scaling: ScalingChoice = "auto",
        networks: NetworksChoice = "auto",
        error: Error = "absolute",
        extractor: Any = None,
        autoencoder: Any = None,
        approximate: float | None = None,
        input_shape: Sequence[int] | None = None,
        output: int | str | None = None,
        extractor_widths: Sequence[int] | Literal["auto"] = "auto",
        critic_widths: Sequence[int] = (32,),
        autoencoder_widths: Sequence[int] = AUTOENCODER_WIDTHS,
        extractor_steps: int = 100,
        critic_steps: int = 3,
        autoencoder_steps: int = 300,
        warmup_steps: int = 30,
        batch_size: int = 64,
        extractor_rate: float = 2e-3,
        critic_rate: float = 2e-3,
        autoencoder_rate: float = 3e-3,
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
        self.context = context
        self.by = by
        self.subject = subject
        self.time = time
        self.limits = limits
        self.flagging = flagging
        self.training_anomalies = training_anomalies
        self.scaling = scaling
        self.networks = networks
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
        return {name: getattr(self, "_test" if name == "test" else name) for name in NAMES}

    def set_params(self, **params: Any) -> Self:
        """Change some parameters."""
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        # `set_params(test=...)` must not hide the method of that name.
        super().__setattr__("_test" if name == "test" else name, value)


NAMES = tuple(inspect.signature(Parameters).parameters)


def requested_test(params: Parameters) -> str:
    """Return the parameter `test`."""
    return params._test


def settings_of_fit(params: Parameters) -> dict[str, Any]:
    """Return the parameters that a fit depends on, safe from changes in place."""
    settings = {name: x for name, x in params.get_params().items() if name not in TESTING}
    return {name: copy(x) if _has_entries(x) else x for name, x in settings.items()}


def changed_since(params: Parameters, settings: dict[str, Any]) -> dict[str, Any]:
    """Return those of the earlier `settings` that the parameters no longer have."""
    return {name: x for name, x in settings.items() if not _are_equal(x, getattr(params, name))}


def _has_entries(value: Any) -> bool:
    return isinstance(value, list | tuple) or hasattr(value, "__array__")


def _are_equal(one: Any, other: Any) -> bool:
    if isinstance(one, pd.DataFrame) and isinstance(other, pd.DataFrame):
        return one.equals(other)
    if _has_entries(one) and _has_entries(other):
        return np.array_equal(one, other)
    return one is other or (np.isscalar(one) and np.isscalar(other) and one == other)


def random_generator(params: Parameters) -> np.random.Generator:
    """Return the source of one fit's random numbers."""
    state: Any = params.random_state
    if isinstance(state, np.random.Generator):
        return np.random.default_rng(state.integers(2**31, size=4))
    if isinstance(state, Integral) and 0 <= int(state) < 2**32:
        state = np.random.RandomState(int(state))
    elif state is None or state is np.random:
        state = np.random  # As in scikit-learn, NumPy's global seed then counts.
    elif not isinstance(state, np.random.RandomState):
        raise ValueError(
            f"random_state must be a whole number from 0 to {2**32 - 1}, a NumPy Generator or "
            f"RandomState, or None, not {state!r}."
        )
    return np.random.default_rng(state.randint(2**31, size=4))


def check_ranges(params: Parameters) -> None:
    """Raise on a parameter that every test uses, if it is out of range."""
    check_choice("test", requested_test(params), TestChoice)
    check_choice("missing", params.missing, Missing)
    check_choice("flagging", params.flagging, Flagging)
    check_share("contamination", params.contamination)
    check_choice("method", params.method, MethodChoice)
    if not is_number_that(lambda x: 0 <= x <= MAX_TRAINING_ANOMALIES, params.training_anomalies):
        raise ValueError(
            f"training_anomalies must be a share from 0 to {MAX_TRAINING_ANOMALIES}, not "
            f"{params.training_anomalies!r}."
        )
    check_share("rtol", params.rtol)
    check_level(params.level, params.correction)


def context_of(params: Parameters) -> tuple[Hashable, ...]:
    """Return the labels of the columns of categories, the sites' first. One may stand alone."""
    if not isinstance(params.by, Hashable):
        raise ValueError(f"by must be the name of one column, not {params.by!r}.")
    context: Any = () if params.context is None else params.context
    sites = () if params.by is None else (params.by,)
    return tuple(dict.fromkeys([*sites, *([context] if np.isscalar(context) else context)]))


def check_visits(params: Parameters) -> None:
    """Raise unless the subject and the time go with one another and with the other parameters."""
    for name, label in (("subject", params.subject), ("time", params.time)):
        if not isinstance(label, Hashable):
            raise ValueError(f"{name} must be the name of one column, not {label!r}.")
    if params.subject is None:
        if params.time is not None:
            raise ValueError("time orders each subject's visits, so it needs a subject too.")
    elif params.subject in (params.time, *context_of(params)):
        raise ValueError(f"{params.subject!r} names the subjects, so it can have no other role.")
    elif params.autoencoder is not None:
        raise ValueError(
            "With a subject, the networks see how far values depart from other visits, and not the "
            "values that a pre-trained autoencoder knows. Leave one of the two out."
        )
