"""What the conformal test learns: calibration rows."""

from typing import Any, NamedTuple

import numpy as np

from standda_jax.nulls.base import Fitter, Learnt, Request, check_sizes, set_aside
from standda_jax.scaling.plain import fit_plain_scalers
from standda_jax.tables.columns import Rows


class Calibration(NamedTuple):
    """Scaled target rows that nothing else has learnt from."""

    rows: np.ndarray

    def arguments(self) -> dict[str, Any]:
        return {"calibration": self.rows}


def learn(source: Rows, target: Rows, request: Request, rng: np.random.Generator) -> Learnt:
    """Set rows aside."""
    source, target, aside = set_aside(source, target, request, rng, together=False)
    check_sizes(source, target, 2)
    scalers = fit_plain_scalers(source.values, target.values, request.scaling)
    record = Calibration(scalers["target"](aside))
    return Learnt(scalers, record, source, target, aside)


# Its proof needs rows that are dealt out one by one: a record that is common among the tested rows
# must be as common among the calibration rows.
CONFORMAL = Fitter(learn, keeps_copies_together=False)
