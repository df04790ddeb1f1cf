"""Everything that is learnt from one set of training rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from standda_jax.columns import Columns
from standda_jax.covariance import estimate_complaints, estimated_covariance, given_covariance
from standda_jax.folds import fingerprints
from standda_jax.network.forward import plain_scores
from standda_jax.network.model import Model
from standda_jax.scaling import Domain, Scaler, Scaling, fit_scalers
from standda_jax.training.collapse import Health
from standda_jax.training.recipe import Recipe
from standda_jax.training.train import train


class Prepared(NamedTuple):
    """Training rows that passed every check, and what follows from them without training."""

    source: np.ndarray
    target: np.ndarray
    columns: Columns
    scalers: dict[Domain, Scaler]
    cov: np.ndarray  # of scaled target rows
    complaints: list[str]


class Fitted(NamedTuple):
    """A trained detector."""

    model: Model
    columns: Columns
    scalers: dict[Domain, Scaler]
    cov: np.ndarray  # of scaled target rows
    health: Health
    trained_on: np.ndarray  # the fingerprints of the training rows
    complaints: list[str]

    def infer_inputs(
        self, source: np.ndarray, target: np.ndarray
    ) -> tuple[Model, np.ndarray, np.ndarray, np.ndarray]:
        """The positional arguments of `infer` for these rows."""
        scaled = self.scalers["source"](source), self.scalers["target"](target)
        return self.model, *scaled, self.cov.copy()

    def score(self, rows: np.ndarray, domain: Domain) -> np.ndarray:
        """The reconstruction errors of one domain's rows."""
        return plain_scores(self.model, self.scalers[domain](rows))


def prepare(
    source: np.ndarray, target: np.ndarray, columns: Columns, scaling: Scaling, cov: Any
) -> Prepared:
    """Fit the scaling and settle the covariance: the user's `cov`, or else an estimate."""
    for name, rows in (("source", source), ("target", target)):
        if len(rows) < 2:
            raise ValueError(f"Training needs at least 2 {name} rows, but has {len(rows)}.")
    scalers = fit_scalers(source, target, scaling)
    if cov is None:
        scaled_cov = estimated_covariance(target, columns, scalers["target"])
    else:
        scaled_cov = given_covariance(cov, columns, scalers["target"])
    complaints = estimate_complaints(len(target)) if cov is None else []
    return Prepared(source, target, columns, scalers, scaled_cov, complaints)


def fit_networks(
    prepared: Prepared, recipe: Recipe, rng: np.random.Generator, advance: Callable[[int], object]
) -> Fitted:
    """Train on prepared rows. `advance` is told of finished steps."""
    source, target, columns, scalers, cov, complaints = prepared
    model, health = train(
        scalers["source"](source), scalers["target"](target), recipe, rng, advance
    )
    trained_on = np.unique(fingerprints(np.vstack([source, target])))
    return Fitted(
        model, columns, scalers, cov, health, trained_on, complaints + health.complaints()
    )
