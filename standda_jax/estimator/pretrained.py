"""The user's own networks, in place of training."""

from typing import NamedTuple

import numpy as np

from standda_jax.estimator.parameters import Parameters
from standda_jax.fitted import Approximation
from standda_jax.importers.parse import Parsed, after, original_scores, read_network, request_for
from standda_jax.importers.traced import Request
from standda_jax.network.forward import plain_scores
from standda_jax.network.model import Model, check_widths
from standda_jax.network.scores import Error


class Pretrained(NamedTuple):
    """Both networks, read and checked."""

    extractor: Parsed
    autoencoder: Parsed
    error: Error
    tolerance: float | None

    @classmethod
    def read(cls, params: Parameters, width: int) -> "Pretrained | None":
        """Read the networks for rows of this width, unless the estimator is to train its own."""
        if params.autoencoder is None:
            for name in ("extractor", "approximate", "input_shape", "output"):
                if getattr(params, name) is not None:
                    raise ValueError(
                        f"{name} is for pre-trained networks. Give the autoencoder too."
                    )
            return None

        def parsed(name: str, request: Request) -> Parsed:
            try:
                return read_network(getattr(params, name), params.approximate, request)
            except ValueError as cause:
                raise ValueError(f"{name}: {cause}") from cause

        request = request_for(params.input_shape, params.output)._replace(likely_shape=(width,))
        first = parsed("extractor", request._replace(output=None))
        second = parsed("autoencoder", after(request, first.layers, first.output_shape))
        return cls(first, second, params.error, params.approximate)

    def adopt(self, rows: np.ndarray) -> tuple[Model, Approximation | None]:
        """Return the model, and what approximating did on these scaled training rows."""
        model = Model(self.extractor.layers, self.autoencoder.layers, error=self.error)
        check_widths(model, rows.shape[1])
        replaced = tuple(dict.fromkeys(self.extractor.replaced + self.autoencoder.replaced))
        if self.tolerance is None or not replaced:
            return model, None
        scores = original_scores(self.extractor.original, self.autoencoder.original, model, rows)
        gap = float(np.abs(plain_scores(model, rows) - scores).max())
        return model, Approximation(replaced, float(self.tolerance), gap, float(np.median(scores)))
