"""What the estimator asks of each test's fitter, and what it gets."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from standda_jax.diagnostics.note import Note
from standda_jax.network.model import Model
from standda_jax.nulls.measuring import Sample
from standda_jax.scaling.scaler import Domain, Scaler, Scaling
from standda_jax.tables.columns import Columns, Rows
from standda_jax.tables.records import Split, fingerprints, split_rows


class Request(NamedTuple):
    """The settings that a fitter may need."""

    columns: Columns
    scaling: Scaling | Literal["ranks"]
    cov: Any  # as the user gave it, or None
    holdout: float
    anomalies: float
    trains: bool  # False for pre-trained networks
    seeks_rules: bool = True  # Departures from other visits obey none that the values do.
    is_wide: bool = False  # Its scatter is then a few factors.
    is_linear: bool = False  # Its autoencoder then follows from the scatter, without training.
    networks_overfit: bool = False  # Only rows that they never saw may then set the threshold.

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
    record: Record
    source: Rows
    target: Rows
    aside: Rows  # the target rows that only the test has learnt from
    notes: tuple[Note, ...] = ()
    doubts: tuple[Note, ...] = ()  # of the test's assumptions
    kept: dict[Domain, np.ndarray] | None = None  # marks the rows that are no suspects
    samples: tuple[Sample, ...] = ()  # for the Student test's threshold
    model: Model | None = None  # if it needs no training

    def usual(self, domain: Domain) -> Rows:
        """Return one domain's rows, without any suspects."""
        rows = self.source if domain == "source" else self.target
        return rows[self.kept[domain]] if self.kept else rows

    def scaled(self, domain: Domain) -> np.ndarray:
        """Return their scores."""
        return self.scalers[domain](self.usual(domain))


Random = np.random.Generator


class Fitter(NamedTuple):
    """How the estimator trains for one test."""

    learn: Callable[[Rows, Rows, Request, Random], Learnt]
    # The same without each part of the tables, where that beats calling `learn` for each.
    learn_parts: Callable[[Rows, Rows, Split, Request, Random], dict[int, Learnt]] | None = None
    # The same for a detector that was fitted for another test, if its rows allow that.
    learn_beside: Callable[[Learnt, Request, Random], Learnt | None] | None = None
    # The parts that a target is best cut into for that, at least.
    part_count: Callable[[Rows, Request], int] = lambda target, request: 1
    scaling: Scaling = "domain"  # unless the user asks for another
    whitens: bool = False  # whether its networks see standardised columns partly whitened
    assumes_gaussian: bool = False
    # Whether equal rows go to one part, so that no row is tested by a model that saw its copy.
    keeps_copies_together: bool = True


def check_sizes(source: Rows, target: Rows, least: int) -> None:
    """Raise unless there are enough rows to learn from. A source is not needed."""
    if len(source) == 1:
        raise ValueError("Training needs at least 2 source rows, but has 1. Or give no source.")
    if len(target) < least:
        raise ValueError(f"Training needs at least {least} target rows, but has {len(target)}.")


def set_aside(
    source: Rows, target: Rows, request: Request, rng: Random, together: bool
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
