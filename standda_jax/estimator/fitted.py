"""Everything that is learnt from one set of training rows."""

from typing import Any, NamedTuple

import numpy as np

from standda_jax.distributions.conditional import fill_missing
from standda_jax.estimator.policies import POLICIES
from standda_jax.estimator.scaling import FARTHEST, Domain, Scaler
from standda_jax.estimator.verdicts import promise
from standda_jax.inference.problem import Problem
from standda_jax.network.forward import plain_scores
from standda_jax.network.model import Model
from standda_jax.network.scores import ERRORS
from standda_jax.tables.columns import Columns, Rows
from standda_jax.training.collapse import Health

UNTRAINED = Model([], [])
# Over the target's training rows: the share by which new rows' errors may exceed theirs.
OPTIMISM = 20


class Approximation(NamedTuple):
    """What replacing a pre-trained network's smooth activations did to its scores."""

    replaced: tuple[str, ...]
    tolerance: float
    gap: float  # the largest difference from the original's score
    median_score: float

    def __str__(self) -> str:
        return (
            f"The flags and p-values are those of an approximated detector, in which "
            f"{' and '.join(self.replaced)} became piecewise linear, within {self.tolerance:g}. On "
            f"the rows that it was fitted on, its scores differ from the original's by at most "
            f"{self.gap:.2g}, beside a median score of {self.median_score:.3g}."
        )


class Fitted(NamedTuple):
    """A detector's state."""

    test: str
    columns: Columns
    unused: np.ndarray  # marks the columns that had too few values to learn from
    scalers: dict[Domain, Scaler]
    arguments: dict[str, Any]  # of `infer`, for scaled rows: what the tests have learnt
    column_sd: np.ndarray  # of the target, in the data's units; 0 where it is constant
    learnt_from: np.ndarray  # fingerprints of the rows behind the scaling, networks or l1's cov
    set_aside: np.ndarray  # and of those that only the test has learnt from
    repeated: float  # the share of the target's training rows that have a copy among them
    violations: list[str]  # of the Gaussian assumption
    reason: str  # for its test
    training_warnings: list[str]
    # Each domain's columns at evenly spaced ranks, in the data's units.
    quantiles: dict[Domain, np.ndarray]
    scores: dict[Domain, np.ndarray]  # the same of their scores, as new rows would be scaled
    model: Model = UNTRAINED
    health: Health | None = None  # None for pre-trained networks
    approximation: Approximation | None = None

    @property
    def warnings(self) -> list[str]:
        """What weakens its results."""
        return self.training_warnings + (self.health.warnings() if self.health else [])

    @property
    def verdict(self) -> str:
        """How far to trust its p-values."""
        text = f"{self.reason} {promise(self.test, self.violations)}".lstrip()
        return f"{text} {self.approximation}" if self.approximation else text

    def scaled(self, rows: Rows, domain: Domain) -> np.ndarray:
        """Bring one domain's rows to the networks' scale."""
        farthest = FARTHEST ** (1 / ERRORS[self.model.error].degree)
        return self.scalers[domain](rows.without_columns(self.unused)).clip(-farthest, farthest)

    def problem(self, source: Rows, target: Rows) -> Problem:
        """Return the arguments of `infer` for these rows."""
        learnt = {name: self.arguments.get(name) for name in POLICIES[self.test].learns}
        return Problem(
            self.model, self.scaled(source, "source"), self.scaled(target, "target"), **learnt
        )

    def threshold(self, contamination: float) -> float | None:
        """Return the score that this share of new target rows would exceed."""
        if not self.scores:
            return None
        share = 1 - contamination
        found = {name: np.quantile(x, share, method="weibull") for name, x in self.scores.items()}
        # The networks fit a small target's training rows better than new ones, so a threshold from
        # those is too low. It rises towards the source's, but that may have a tail of its own.
        most = (1 + OPTIMISM / len(self.scores["target"])) ** ERRORS[self.model.error].degree
        return float(min(max(found.values()), most * found["target"]))

    def score(self, rows: Rows, domain: Domain) -> np.ndarray:
        """Return the reconstruction errors of one domain's rows, with their gaps filled."""
        scaled = self.scaled(rows, domain)
        empty = np.isnan(scaled).all(axis=1)
        if (null := self.arguments.get("null")) is not None:
            scaled = fill_missing(scaled, null.center, null.scatter)
        return np.where(empty, np.nan, plain_scores(self.model, scaled))
