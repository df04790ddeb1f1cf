"""The user's own networks, in place of training."""

from typing import Any, NamedTuple

import numpy as np

from standda_jax.estimator.fitted import Approximation, Fitted
from standda_jax.importers.parse import Parsed, original_scores, read_network
from standda_jax.network.errors import Error
from standda_jax.network.forward import plain_scores
from standda_jax.network.model import Model, check_widths


class Pretrained(NamedTuple):
    """Both networks, read and checked."""

    extractor: Parsed
    autoencoder: Parsed
    error: Error
    tolerance: float | None

    @classmethod
    def read(
        cls, extractor: Any, autoencoder: Any, error: Error, tolerance: float | None
    ) -> "Pretrained | None":
        """From the estimator's parameters. None if it is to train networks of its own."""
        if autoencoder is None:
            if extractor is not None or tolerance is not None:
                given = "approximate" if extractor is None else "extractor"
                raise ValueError(f"{given} is for pre-trained networks. Give the autoencoder too.")
            return None
        parts = []
        for name, network in (("extractor", extractor), ("autoencoder", autoencoder)):
            try:
                parts.append(read_network(network, tolerance))
            except ValueError as cause:
                raise ValueError(f"{name}: {cause}") from cause
        return cls(parts[0], parts[1], error, tolerance)

    def adopt(self, fitted: Fitted, source: np.ndarray, target: np.ndarray) -> Fitted:
        """`fitted` with these networks. The rows are its scaled training rows."""
        model = Model(self.extractor.layers, self.autoencoder.layers, error=self.error)
        check_widths(model, target.shape[1])
        replaced = tuple(dict.fromkeys(self.extractor.replaced + self.autoencoder.replaced))
        if self.tolerance is None or not replaced:
            return fitted._replace(model=model)
        rows = np.vstack([source, target])
        scores = original_scores(self.extractor.original, self.autoencoder.original, model, rows)
        gap = float(np.abs(plain_scores(model, rows) - scores).max())
        approximation = Approximation(
            replaced, float(self.tolerance), gap, float(np.median(scores))
        )
        return fitted._replace(model=model, approximation=approximation)
