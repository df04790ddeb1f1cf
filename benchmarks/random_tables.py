"""Seeded tables of random shape, in which every row is normal."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from scipy.stats import poisson

WIDTHS = 2, 3, 5, 8, 12, 20, 30, 40  # Each is compiled for, so there are only a few.
WIDE_WIDTHS = 60, 150, 500, 1500
KINDS = "Gaussian", "skewed", "counts", "rounded", "mostly zero"
LAYOUTS = "none", "few", "uneven", "small"
SMALL_GROUP = 5


class Shape(NamedTuple):
    """What was drawn of a table before its values."""

    rows: int
    width: int
    kind: str  # of its columns: one of `KINDS`, or "mixed"
    sites: str  # one of `LAYOUTS`
    context: str
    groups_differ: bool
    source_rows: int
    missing: float

    @property
    def params(self) -> dict[str, Any]:
        """Tell the estimator of the sites and the context."""
        return {
            "by": None if self.sites == "none" else "site",
            "context": None if self.context == "none" else ["context"],
        }


def draw_shape(seed: int) -> Shape:
    """Take each layout of sites in turn, and draw the rest."""
    rng, sites = np.random.default_rng([seed, 0]), LAYOUTS[seed % len(LAYOUTS)]
    context = (
        str(rng.choice(LAYOUTS[1:])) if rng.random() < (0.5 if sites == "none" else 0.2) else "none"
    )
    least = 500 if "small" in (sites, context) else 30
    has_source = sites == "none" and rng.random() < 0.6  # A site's source is the other sites.
    return Shape(
        rows=round(log_uniform(least, 5000, rng)),
        width=int(rng.choice(WIDTHS)),
        kind=str(rng.choice(KINDS)) if rng.random() < 0.5 else "mixed",
        sites=sites,
        context=context,
        groups_differ=bool(rng.random() < 0.6),
        source_rows=round(log_uniform(100, 3000, rng)) if has_source else 0,
        missing=rng.uniform(0.01, 0.2) if rng.random() < 0.35 else 0.0,
    )


def draw_wide_shape(seed: int) -> Shape:
    """Draw a table with a few rows for each column, or with far fewer. Half have gaps."""
    rng, width = np.random.default_rng([seed, 0]), WIDE_WIDTHS[seed % len(WIDE_WIDTHS)]
    sites = "few" if rng.random() < 0.15 else "none"
    has_source = sites == "none" and rng.random() < 0.5
    return Shape(
        rows=round(log_uniform(30, 400, rng)),
        width=width,
        kind=str(rng.choice(KINDS)) if rng.random() < 0.5 else "mixed",
        sites=sites,
        context="none",
        groups_differ=bool(rng.random() < 0.6),
        source_rows=round(log_uniform(100, 600, rng)) if has_source else 0,
        missing=rng.uniform(0.01, 0.2) if rng.random() < 0.5 else 0.0,
    )


def draw_tables(shape: Shape, seed: int) -> tuple[pd.DataFrame | None, pd.DataFrame]:
    """Return any source, and the target. Their columns are rising maps of correlated Gaussians."""
    rng, count = np.random.default_rng([seed, 1]), shape.rows + shape.source_rows
    loadings = rng.normal(size=(rng.integers(1, 5), shape.width)) * rng.uniform(0.2, 1.5)
    latent = rng.normal(size=(count, len(loadings))) @ loadings
    latent = (latent + rng.normal(size=latent.shape)) / np.sqrt(1 + (loadings**2).sum(axis=0))
    layouts = {"site": shape.sites, "context": shape.context}
    codes = {name: _codes(x, shape, rng) for name, x in layouts.items() if x != "none"}
    for own in codes.values() if shape.groups_differ else ():
        size = own.max() + 1, shape.width
        spreads = rng.lognormal(0, rng.uniform(0, 0.25), size)
        latent = latent * spreads[own] + rng.normal(0, rng.uniform(0.2, 1.0), size)[own]
    latent /= latent.std(axis=0)
    latent[shape.rows :] += rng.normal(0, 0.5, shape.width)

    kinds = rng.choice(KINDS, shape.width) if shape.kind == "mixed" else [shape.kind] * shape.width
    values = np.column_stack([column_of(*pair, rng) for pair in zip(kinds, latent.T, strict=True)])
    values[rng.random(values.shape) < shape.missing] = np.nan
    table = pd.DataFrame(values).add_prefix("x").assign(**codes)
    return table[shape.rows :] if shape.source_rows else None, table[: shape.rows]


def _codes(layout: str, shape: Shape, rng: np.random.Generator) -> np.ndarray:
    if layout == "small":
        own = rng.permutation(shape.rows) // SMALL_GROUP
        return np.append(own, rng.choice(own, shape.source_rows))
    groups = rng.integers(2, 7) if layout == "few" else rng.integers(5, min(60, shape.rows // 4))
    sizes = np.ones(groups) if layout == "few" else rng.lognormal(0, 1.5, groups)
    return rng.choice(groups, shape.rows + shape.source_rows, p=sizes / sizes.sum())


def column_of(kind: str, latent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Map standard normal values to a column of this kind."""
    unit = 10 ** rng.uniform(-1, 3)
    if kind == "Gaussian":
        return unit * (latent + rng.uniform(0, 10))
    if kind == "skewed":
        return unit * np.exp(rng.uniform(0.3, 1.0) * latent)
    if kind == "counts":
        return poisson.ppf(ndtr(latent), log_uniform(0.5, 30, rng))
    if kind == "rounded":  # Its step is up to one and a half standard deviations.
        return np.round(latent / rng.uniform(0.3, 1.5) + rng.uniform(5, 50))
    above = latent - ndtri(rng.uniform(0.6, 0.95))
    return unit * np.expm1(above.clip(min=0))


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    """Draw a number whose logarithm is uniform."""
    return low * (high / low) ** rng.random()
