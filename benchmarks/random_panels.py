"""Seeded panels of random shape, in which every visit is normal."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from random_tables import KINDS, WIDTHS, column_of, log_uniform

# The fewest and the most visits of a subject.
VISITS = {"1 to 3": (1, 3), "4 to 12": (4, 12), "1 to 40": (1, 40), "100 to 1,000": (100, 1000)}
COURSES = "steady", "growing", "wandering", "returning"
MIN_ROWS = 60


class PanelShape(NamedTuple):
    """What was drawn of a panel before its values."""

    rows: int
    width: int
    kind: str  # of its columns: one of `KINDS`, or "mixed"
    visits: str  # one of `VISITS`
    course: str  # of a subject's values over time
    sites: str  # "none" or "some"
    is_even: bool  # whether all visits are equally far apart
    source_rows: int
    missing: float

    @property
    def params(self) -> dict[str, Any]:
        """Tell the estimator of the subjects, the times and the sites."""
        return {
            "subject": "subject",
            "time": "time",
            "by": "site" if self.sites == "some" else None,
        }


def draw_panel_shape(seed: int) -> PanelShape:
    """Take each number of visits in turn, and draw the rest."""
    rng, visits = np.random.default_rng([seed, 4]), list(VISITS)[seed % len(VISITS)]
    has_sites = VISITS[visits][0] < 100 and rng.random() < 0.4
    has_source = not has_sites and rng.random() < 0.3
    return PanelShape(
        rows=round(log_uniform(max(MIN_ROWS, VISITS[visits][0]), 5000, rng)),
        width=int(rng.choice(WIDTHS[:6])),
        kind=str(rng.choice(KINDS)) if rng.random() < 0.5 else "mixed",
        visits=visits,
        course=str(rng.choice(COURSES)),
        sites="some" if has_sites else "none",
        is_even=bool(rng.random() < 0.5),
        source_rows=round(log_uniform(100, 3000, rng)) if has_source else 0,
        missing=rng.uniform(0.01, 0.2) if rng.random() < 0.35 else 0.0,
    )


def draw_panels(shape: PanelShape, seed: int) -> tuple[pd.DataFrame | None, pd.DataFrame]:
    """Return any source, and the target, each with its rows in random order."""
    rng, count = np.random.default_rng([seed, 5]), shape.rows + shape.source_rows
    sizes = rng.integers(*VISITS[shape.visits], count, endpoint=True)
    subjects = np.repeat(np.arange(count), sizes)[:count]
    steps = np.ones(count) if shape.is_even else rng.gamma(2, 0.5, count).round(1)
    times = pd.Series(steps).groupby(subjects).cumsum().to_numpy()

    loadings = rng.normal(size=(rng.integers(1, 5), shape.width)) * rng.uniform(0.2, 1.5)

    def correlated(rows: int) -> np.ndarray:
        latent = rng.normal(size=(rows, len(loadings))) @ loadings
        return (latent + rng.normal(size=latent.shape)) / np.sqrt(1 + (loadings**2).sum(axis=0))

    # Some subjects vary more than others, and some columns not at all within a subject.
    unrest = rng.lognormal(0, rng.uniform(0, 0.4), (count, 1))[subjects]
    within = np.array([log_uniform(0.05, 1.5, rng) for _ in loadings.T])
    within[1:] *= rng.random(shape.width - 1) > 0.15
    changes = _course(shape.course, correlated(count), subjects, steps, times, rng)
    latent = correlated(count)[subjects] + within * unrest * (changes + 0.5 * correlated(count))
    sites = rng.integers(rng.integers(2, 20), size=count)[subjects]
    if shape.sites == "some":
        latent += rng.normal(0, rng.uniform(0, 0.7), (20, shape.width))[sites]
    latent = (latent - latent.mean(axis=0)) / latent.std(axis=0).clip(min=1e-9)
    latent = latent.clip(-6, 6)  # A count has no quantile beyond.
    latent[shape.rows :] += rng.normal(0, 0.5, shape.width)

    kinds = rng.choice(KINDS, shape.width) if shape.kind == "mixed" else [shape.kind] * shape.width
    values = np.column_stack([column_of(*pair, rng) for pair in zip(kinds, latent.T, strict=True)])
    values[rng.random(values.shape) < shape.missing] = np.nan
    table = pd.DataFrame(values).add_prefix("x").assign(subject=subjects, time=times)
    table = table.assign(site=sites) if shape.sites == "some" else table
    source, target = (
        x.sample(frac=1, random_state=rng, ignore_index=True)
        for x in (table[shape.rows :], table[: shape.rows])
    )
    return source if shape.source_rows else None, target


def _course(
    course: str,
    shocks: np.ndarray,
    subjects: np.ndarray,
    steps: np.ndarray,
    times: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return how far each visit's values have moved from their subject's level."""
    if course == "steady":
        return 0 * shocks
    if course == "growing":  # quickly at first, and each subject at a rate of its own
        return (3 + shocks[subjects]) * np.sqrt(times)[:, None]
    memory = 1.0 if course == "wandering" else rng.uniform(0.5, 0.9)
    moved = shocks * np.sqrt(steps)[:, None]
    for row in np.flatnonzero(np.diff(subjects) == 0) + 1:
        moved[row] += memory ** steps[row] * moved[row - 1]
    return moved
