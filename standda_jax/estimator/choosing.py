"""Choosing the test for `test="auto"`, and saying why."""

from typing import Any, NamedTuple

import numpy as np

from standda_jax.estimator.covariance import covariance_if_any
from standda_jax.estimator.normality import columns_with_lone_faults, violations_in
from standda_jax.estimator.parameters import Parameters, context_of, requested_test
from standda_jax.estimator.policies import GAUSSIAN, ROBUST
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS
from standda_jax.tables.columns import Columns

# A smaller target shows little of its distribution, so the source is asked too, more strictly.
SMALL_TARGET, SOURCE_FALSE_ALARMS = 100, 1e-4


class Choice(NamedTuple):
    """A test, and a sentence that says why."""

    test: str
    reason: str

    @classmethod
    def since(cls, test: str, cause: str) -> "Choice":
        """Word the reason."""
        return cls(test, f"The {test!r} test was chosen, since {cause}")


def option_for_gaussian(params: Parameters, row_cov: Any = None) -> str | None:
    """Name an option that is in use, and that the robust test lacks."""
    given = {
        "cov": params.cov is not None,
        "row_cov": row_cov is not None,
        "confidence": params.confidence is not None,
        "method": params.method not in ("auto", "inward", "stand-da"),
        "alternative": params.alternative != "greater",
    }
    return next((name for name in given if given[name]), None)


def choice_by_options(params: Parameters, has_gaps: bool, row_cov: Any = None) -> Choice | None:
    """Return the test that the parameters or missing cells call for, whatever the values are."""
    if (requested := requested_test(params)) != "auto":
        return Choice(requested, f"The {requested!r} test was asked for.")
    if option := option_for_gaussian(params, row_cov):
        return Choice.since(GAUSSIAN, f"{ROBUST!r} lacks the option {option}.")
    needs = {
        "missing cells": has_gaps,
        "a context": bool(context_of(params)),
        "the method 'inward'": params.method == "inward",
    }
    need = next((name for name in needs if needs[name]), None)
    return None if need is None else Choice.since(ROBUST, f"only it takes {need}.")


def takes_gaps(params: Parameters, row_cov: Any = None) -> bool:
    """Say whether rows with missing cells would get the test that can take them."""
    choice = choice_by_options(params, True, row_cov)
    return choice is not None and choice.test == ROBUST


def choice_by_values(
    violations: list[str],
    source: np.ndarray,
    target: np.ndarray,
    training_targets: list[np.ndarray],
    columns: Columns,
) -> Choice:
    """Choose one test for a whole run. `violations` speak against a Gaussian target."""
    fewest = min(map(len, training_targets))
    if fewest < MIN_NULL_ROWS and violations:
        return Choice.since(GAUSSIAN, f"{ROBUST!r} needs more rows.")
    if fewest >= MIN_NULL_ROWS:
        if violations:
            return Choice.since(
                ROBUST, f"the target's rows are not Gaussian. {' '.join(violations)}"
            )
        if any(covariance_if_any(rows, columns) is None for rows in training_targets):
            return Choice.since(ROBUST, "the target's training rows give no full covariance.")
        if (lone := columns_with_lone_faults(target)).any():
            cause = f"single values lie far out, which {GAUSSIAN!r} often misses"
            return Choice.since(ROBUST, f"{cause}: see {columns.names(lone)}.")
        if fewest < SMALL_TARGET and (found := violations_in(source, columns, SOURCE_FALSE_ALARMS)):
            cause = "the target is small, and the source's rows are not Gaussian."
            return Choice.since(ROBUST, f"{cause} {' '.join(found)}")
    return Choice.since(GAUSSIAN, "nothing speaks against it.")
