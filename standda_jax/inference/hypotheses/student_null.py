"""The Student test's null distribution, and how it is fitted."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from standda_jax.basics.checks import check_column_order
from standda_jax.basics.precision import as_float64, in_trace
from standda_jax.distributions.scatter import fit_scatter
from standda_jax.distributions.tail_fit import DOFS, FarRows, TailSettings, fit_tail, units_at
from standda_jax.network.forward import plain_scores
from standda_jax.network.model import Model, check_rows

MIN_NULL_ROWS = 5
MAX_NULL_ROWS = 5000  # of each domain; more would change little
FOLDS = 5
MATCHED_QUANTILE = 0.8
FLAGGED_SHARE, MIN_FLAGGED = 0.05, 5
# Where a ray's scores are looked up, in units of the matched quantile's radius.
RAY = np.append(np.geomspace(1 / 8, 8, 41), np.geomspace(10, 1e6, 15))


class StudentNull(NamedTuple):
    """Normal target rows as a multivariate t distribution, for `infer(test="student")`. A pytree.

    >>> import numpy as np, standda_jax as sd
    >>> norm, null = sd.Model([], [sd.Dense([[0.0]])]), sd.StudentNull([0.0], [[1.0]], 2.0)
    >>> result = sd.infer(norm, None, [[1.0], [50.0]], test="student", null=null, threshold=5.0)
    >>> print(result.p_value.round(4))
    [   nan 0.0106]
    """

    center: Any
    """The usual row."""
    scatter: Any
    """A d x d matrix. The covariance is `dof / (dof - 2)` times it."""
    dof: Any
    """The degrees of freedom: the fewer, the heavier the tails."""

    @classmethod
    def fit(cls, model: Model, target: ArrayLike, source: ArrayLike | None = None) -> "StudentNull":
        """From training rows as `model` takes them. They must not be tested afterwards.

        The center and the scatter are the target's. `dof` fits the distances of the
        highest-scoring rows of both tables, since a small target shows little of its own tail.
        Anomalies among the rows make the tail heavier, which costs power only. Eager only.
        """
        if in_trace((model, target, source)):
            raise RuntimeError("StudentNull.fit does not work inside jax.jit or jax.vmap.")
        given = {"target": target} | ({} if source is None else {"source": source})
        check_column_order(given)
        tables = {name: np.asarray(as_float64(rows, name)) for name, rows in given.items()}
        check_rows(model, tables)
        if (count := len(tables["target"])) < MIN_NULL_ROWS:
            raise ValueError(
                f"The Student test needs {MIN_NULL_ROWS} target rows to fit, not {count}."
            )
        domains = [_thinned(rows) for rows in tables.values() if len(rows) >= MIN_NULL_ROWS]
        far = [_flagged_rows(model, rows) for rows in domains]
        best, fit = fit_tail(far, TailSettings()), fit_scatter(domains[0])
        return cls(fit.center, fit.matrix * far[0].units[best] ** 2, np.float64(DOFS[best]))


def _thinned(rows: np.ndarray) -> np.ndarray:
    """Shuffle the rows, in the same way in every call, and keep the first few thousand."""
    return rows[np.random.default_rng(0).permutation(len(rows))[:MAX_NULL_ROWS]]


def _flagged_rows(model: Model, rows: np.ndarray) -> FarRows:
    """Measure the highest-scoring rows, and find where on their rays they would be flagged."""
    count, width = rows.shape
    # Within the sample, radii are too small.
    radii, centers, folds = np.empty(count), np.empty_like(rows), np.arange(count) % FOLDS
    for fold in range(FOLDS):
        fit = fit_scatter(rows[folds != fold])
        radii[folds == fold] = np.sqrt(fit.measure(rows[folds == fold].clip(-1e100, 1e100))[0])
        centers[folds == fold] = fit.center
    usual = np.quantile(radii, MATCHED_QUANTILE) or 1.0
    units = units_at(radii, np.full(count, width), MATCHED_QUANTILE)

    scores = plain_scores(model, rows)
    quota = max(int(FLAGGED_SHARE * count), min(MIN_FLAGGED, count // 2))
    cut = np.sort(scores)[-quota - 1]
    flagged = np.flatnonzero((scores > cut) & np.isfinite(scores) & (radii > 0))
    # Each region is padded with empty intervals.
    ends = np.full((len(flagged), len(RAY) + 2), np.inf)
    for place, row in enumerate(flagged):
        grid = np.sort(np.append(usual * RAY, radii[row]))
        ray = centers[row] + np.outer(grid / radii[row], rows[row] - centers[row])
        region = _above_zero(grid, plain_scores(model, ray) - cut)
        ends[place, : len(region)] = region
    regions = ends.reshape(len(flagged), len(RAY) // 2 + 1, 2)
    return FarRows(radii[flagged], np.full(len(flagged), width), regions, units)


def _above_zero(grid: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Find where a curve through these points, and level beyond them, is positive.

    They only choose among `DOFS`, which is not worth compiling the exact search for.
    """
    heights = np.nan_to_num(heights, nan=1.0, posinf=1.0)
    above = heights > 0
    at = np.flatnonzero(above[:-1] != above[1:])
    crossings = grid[at] + np.diff(grid)[at] * (heights[at] / (heights[at] - heights[at + 1]))
    return np.concatenate([[0.0][: int(above[0])], crossings, [np.inf][: int(above[-1])]])
