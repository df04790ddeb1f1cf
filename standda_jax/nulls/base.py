"""What the estimator asks of each test's fitter, and what it gets."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from standda_jax.diagnostics.note import Note
from standda_jax.nulls.held_out import Sample
from standda_jax.scaling.fitting import Domain, Scaling
from standda_jax.scaling.scaler import Scaler
from standda_jax.tables.columns import Columns, Rows
from standda_jax.tables.records import fingerprints, split_rows


class Request(NamedTuple):
    """The settings that a fitter may need."""

    columns: Columns
    scaling: Scaling
    cov: Any  # as the user gave it, or None
    holdout: float
    anomalies: float
    trains: bool  # False for pre-trained networks

    @property
    def learns_scores(self) -> bool:
        """Whether a row's score depends on the training rows."""
        return self.trains or self.scaling != "none"


class Record(Protocol):
    """What one test has learnt, for scaled rows."""

    def arguments(self) -> dict[str, Any]:
        """Return it as fields of a `Problem`."""


class Learnt(NamedTuple):
    """A detector without networks, and the rows that are left for those."""

    scalers: dict[Domain, Scaler]
    records: dict[str, Record]  # by the name of their test
    source: Rows
    target: Rows
    aside: Rows  # the target rows that only the test has learnt from
    notes: tuple[Note, ...] = ()
    doubts: tuple[Note, ...] = ()  # of the test's assumptions
    kept: np.ndarray | None = None  # marks the target rows that are no suspects
    samples: tuple[Sample, ...] = ()  # for the Student test's threshold
    # The rows for the networks, where those are not simply the scaled `source` and `target`.
    prepared: dict[Domain, np.ndarray] | None = None


class Fitter(NamedTuple):
    """How the estimator trains for one test."""

    learn: Callable[[Rows, Rows, Request, np.random.Generator], Learnt]
    scaling: Scaling = "domain"  # unless the user asks for another
    assumes_gaussian: bool = False
    # Whether equal rows go to one fold, so that no row is tested by a model that saw its copy.
    keeps_copies_together: bool = True


def check_sizes(source: Rows, target: Rows, least: int) -> None:
    """Raise unless there are enough rows to learn from. A source is not needed."""
    if len(source) == 1:
        raise ValueError("Training needs at least 2 source rows, but has 1. Or give no source.")
    if len(target) < least:
        raise ValueError(f"Training needs at least {least} target rows, but has {len(target)}.")


def set_aside(
    source: Rows, target: Rows, request: Request, rng: np.random.Generator, together: bool
) -> tuple[Rows, Rows, Rows]:
    """Return the source and target rows that remain, and the target rows for the test alone."""
    share = request.holdout if request.learns_scores or not request.holdout else 1.0
    is_aside = split_rows(source.values, target.values, share, rng, together)[1]
    aside = target[is_aside]
    if not request.learns_scores:
        return source, target, aside
    if together:
        source = source[~np.isin(fingerprints(source.values), fingerprints(aside.values))]
    return source, target[~is_aside], aside
