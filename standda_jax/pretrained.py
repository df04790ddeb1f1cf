"""The user's own networks, in place of training."""

from typing import Any, NamedTuple

import numpy as np

from standda_jax.fitting import Approximation, Fitted
from standda_jax.network.errors import Error
from standda_jax.network.forward import plain_scores
from standda_jax.network.importers.parse import Parsed, original_scores, read_network
from standda_jax.network.model import Model, check_widths
from standda_jax.preparing import Prepared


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

    def adopt(self, prepared: Prepared, source: np.ndarray, target: np.ndarray) -> Fitted:
        """A detector from what `prepare` returned."""
        model = Model(self.extractor.layers, self.autoencoder.layers, error=self.error)
        check_widths(model, target.shape[1])
        replaced = tuple(dict.fromkeys(self.extractor.replaced + self.autoencoder.replaced))
        if self.tolerance is None or not replaced:
            return Fitted(prepared, model, None)
        rows = np.vstack([source, target])
        scores = original_scores(self.extractor.original, self.autoencoder.original, model, rows)
        gap = float(np.abs(plain_scores(model, rows) - scores).max())
        approximation = Approximation(
            replaced, float(self.tolerance), gap, float(np.median(scores))
        )
        return Fitted(prepared, model, None, approximation)
