"""Measuring training rows as new ones would be measured.

A map or a scatter that has seen a row never puts it far out, which would make the tail too light.
So the rows are cut into parts, and each is scaled and measured by the others.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from standda_jax.distributions.scatter import SHAPE_DOF, Scatter
from standda_jax.tables.columns import Rows


class Training(NamedTuple):
    """One domain's training rows."""

    rows: Rows
    kept: np.ndarray  # marks those that are no suspects
    # False for the copies of a common record, such as an idle machine's, which show no scatter.
    varied: np.ndarray

    def only(self, chosen: np.ndarray) -> "Training":
        """Keep some of the rows. If all of those are suspects, none is."""
        kept = self.kept[chosen]
        return Training(self.rows[chosen], kept | ~kept.any(), self.varied[chosen])


class Part(NamedTuple):
    """Some rows, scaled by a fit to others, and the scatter of that fit."""

    positions: np.ndarray
    scaled: np.ndarray
    scatter: Scatter


class Sample(NamedTuple):
    """One domain's rows, as new ones."""

    rows: np.ndarray  # scaled, with their gaps filled
    cells: np.ndarray  # how many each had
    radii: np.ndarray
    cell_errors: np.ndarray  # each cell's distance from its mean given the others; NaN for a gap
    kept: np.ndarray
    varied: np.ndarray


def cut_into_parts(
    rows: Rows, parts: int, most_rows: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield the positions of each part. Every group is spread over all of them.

    Of a long table, only as many parts are needed as hold `most_rows`.
    """
    order = rng.permutation(len(rows))
    order = order[np.argsort(rows.groups[order], kind="stable")]
    needed = min(parts, len(rows), math.ceil(parts * most_rows / len(rows)))
    return (order[first::parts] for first in range(needed))


def log_likelihoods(
    parts: Sequence[Part], lent: Scatter, kept: np.ndarray, shares: Sequence[float]
) -> np.ndarray:
    """Say how likely the parts' rows are, per cell, with each share of the `lent` scatter."""

    def log_likelihood(share: float) -> float:
        squares, log_determinants = [], []
        for positions, scaled, scatter in parts:
            mixed = scatter.mixed(lent, share)
            found, log_determinant = mixed.measure(mixed.filled(scaled[kept[positions]]))
            squares.append(found)
            log_determinants.append(np.full(len(found), log_determinant))
        # The size of the scatter is fitted later, so each share gets the one that suits it.
        found, width = np.concatenate(squares), len(lent.center)
        size = np.median(found) / width or 1.0
        fits = (SHAPE_DOF + width) * np.log1p(found / size / SHAPE_DOF) + width * np.log(size)
        return -float((fits + np.concatenate(log_determinants)).mean() / 2 / width)

    return np.array(list(map(log_likelihood, shares)))


def measured(parts: Sequence[Part], training: Training, lent: Scatter, share: float) -> Sample:
    """Gather the parts' rows, each measured with its own scatter and a share of the `lent`."""
    found = []
    for positions, scaled, own in parts:
        scatter = own.mixed(lent, share)
        filled, cells = scatter.filled(scaled), (~np.isnan(scaled)).sum(axis=1)
        radii, errors = np.sqrt(scatter.measure(filled)[0]), scatter.cell_errors(scaled)[0]
        found.append(
            (filled, cells, radii, errors, training.kept[positions], training.varied[positions])
        )
    return Sample(*map(np.concatenate, zip(*found, strict=True)))
