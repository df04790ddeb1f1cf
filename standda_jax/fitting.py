"""Everything that is learnt from one set of training rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from standda_jax.diagnostics import verdict
from standda_jax.inference.arguments import Inputs
from standda_jax.network.forward import plain_scores
from standda_jax.network.model import Model
from standda_jax.preparing import Prepared
from standda_jax.scaling import Domain
from standda_jax.training.collapse import Health
from standda_jax.training.recipe import Recipe
from standda_jax.training.train import train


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
    """A trained detector."""

    prepared: Prepared
    model: Model
    health: Health | None  # None for pre-trained networks
    approximation: Approximation | None = None

    @property
    def complaints(self) -> list[str]:
        """What weakens its results."""
        return self.prepared.complaints + (self.health.complaints() if self.health else [])

    @property
    def verdict(self) -> str:
        """How far to trust its p-values."""
        text = verdict(self.prepared.test, self.prepared.doubts)
        return f"{text} {self.approximation}" if self.approximation else text

    def inputs(
        self, source: np.ndarray, target: np.ndarray, calibration: np.ndarray | None
    ) -> Inputs:
        """The arguments of `infer` for these rows. `calibration` replaces the rows set aside."""
        prepared = self.prepared
        scale = prepared.scalers["target"]
        return Inputs(
            model=self.model,
            source=prepared.scalers["source"](source),
            target=scale(target),
            cov=None if prepared.cov is None else prepared.cov.copy(),
            cov_dof=prepared.cov_dof,
            calibration=prepared.calibration if calibration is None else scale(calibration),
        )

    def score(self, rows: np.ndarray, domain: Domain) -> np.ndarray:
        """The reconstruction errors of one domain's rows."""
        return plain_scores(self.model, self.prepared.scalers[domain](rows))


def fit_networks(
    prepared: Prepared,
    source: np.ndarray,
    target: np.ndarray,
    recipe: Recipe,
    rng: np.random.Generator,
    advance: Callable[[int], object],
) -> Fitted:
    """Train on what `prepare` returned. `advance` is told of finished steps."""
    return Fitted(prepared, *train(source, target, recipe, rng, advance))
