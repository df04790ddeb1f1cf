"""Everything that is learnt from one set of training rows."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple, cast

import numpy as np

from standda_jax.diagnostics.differences import Difference
from standda_jax.diagnostics.note import Note
from standda_jax.distributions.inverses import fill_missing
from standda_jax.inference.problem import Problem
from standda_jax.network.forward import plain_scores
from standda_jax.network.model import Model
from standda_jax.network.scores import ERRORS
from standda_jax.nulls.base import Record
from standda_jax.nulls.student import StudentRecord
from standda_jax.scaling.relations import Relations
from standda_jax.scaling.scaler import Domain, Scaler, Scaling
from standda_jax.tables.columns import Columns, Rows
from standda_jax.training.collapse import Health
from standda_jax.visits.comparing import Comparison, Kind

LARGEST_SCORE = 1e280  # Scaled values stop where their score would be about this, lest it overflow.


class Approximation(NamedTuple):
    """What replacing a pre-trained network's smooth activations did to its scores."""

    replaced: tuple[str, ...]
    tolerance: float
    gap: float  # the largest difference from the original's score
    median_score: float


class Profile(NamedTuple):
    """What the training rows were like, for checking new ones and for describing flags."""

    column_sd: np.ndarray  # of the target, in the data's units; 0 where it is constant
    quantiles: dict[Domain, np.ndarray]  # each domain's columns at evenly spaced ranks
    learnt_from: np.ndarray  # fingerprints of the rows behind the scaling, networks or l1's cov
    set_aside: np.ndarray  # and of those that only the test has learnt from
    repeated: float  # the share of the target's training rows that have a copy among them
    seen: tuple[np.ndarray, ...]  # for each column of categories, the codes that the target had
    rows: tuple[int, int] | None = None  # of the source, and of the target
    differences: tuple[Difference, ...] = ()


class Fitted(NamedTuple):
    """A detector's state."""

    test: str
    reason: Note  # for its test
    scaling: Scaling
    columns: Columns
    categories: tuple[tuple[str, ...], ...]  # the names that each column's codes stand for
    unused: np.ndarray  # marks the columns that had too few values to learn from
    scalers: dict[Domain, Scaler]
    records: Mapping[str, Record]  # of each test that it can run
    profile: Profile
    doubts: tuple[Note, ...]  # of the Gaussian assumption
    notes: tuple[Note, ...]  # what else weakens its results
    model: Model
    health: Health | None = None  # None for pre-trained networks
    approximation: Approximation | None = None
    is_linear: bool = False  # whether the model is the linear autoencoder of the null's scatter
    # With subjects, it tests one of two tables of departures. The first holds the other's fit.
    compared_with: Kind | None = None
    comparisons: Mapping[Domain, Comparison] = {}
    for_subjects: "Fitted | None" = None
    # Fits the records of other tests when they are first asked for. It is not stored.
    later: Mapping[str, Callable[[], Record | None]] = {}

    def record_of(self, test: str) -> Record | None:
        """Return what a test has learnt, or None if this detector cannot run it."""
        return self.later[test]() if test in self.later else self.records.get(test)

    @property
    def detectors(self) -> list["Fitted"]:
        """Itself, and any for the subjects."""
        return [self] if self.for_subjects is None else [self, self.for_subjects]

    @property
    def record(self) -> Record:
        """What its own test has learnt."""
        return cast("Record", self.record_of(self.test))

    @property
    def student(self) -> StudentRecord | None:
        """What the Student test has learnt, which a tiny target does not allow."""
        return cast("StudentRecord | None", self.record_of("student"))

    @property
    def relations(self) -> Relations | None:
        """The exact rules that the training rows obeyed."""
        first = self.scalers["target"].steps[0]
        return first if isinstance(first, Relations) else None

    def scaled(self, rows: Rows, domain: Domain, xp: ModuleType = np) -> Any:
        """Bring one domain's rows to the networks' scale."""
        farthest = LARGEST_SCORE ** (1 / ERRORS[self.model.error].degree)
        values = xp.where(self.unused, xp.nan, rows.values) if self.unused.any() else rows.values
        return self.scalers[domain](rows.with_values(values), xp).clip(-farthest, farthest)

    def problem(self, source: Rows, target: Rows) -> Problem:
        """Return the arguments of `infer` for these rows."""
        scaled = self.scaled(target, "target")
        others = self.scaled(source, "source") if len(source) else scaled[:0]
        return Problem(self.model, others, scaled, **self.record.arguments())

    def threshold(self, contamination: float) -> float | None:
        """Return the score that this share of new target rows would exceed."""
        threshold = self.student and self.student.threshold
        return threshold.at(contamination) if threshold else None

    def score(self, rows: Rows, domain: Domain) -> np.ndarray:
        """Return the reconstruction errors of one domain's rows, with their gaps filled."""
        scaled = self.scaled(rows, domain)
        gaps = np.isnan(scaled)
        if gaps.any() and self.student is not None:
            scaled = fill_missing(scaled, self.student.null.center, self.student.inverse)
        return np.where(gaps.all(axis=1), np.nan, plain_scores(self.model, scaled))
