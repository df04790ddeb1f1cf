"""The cell test: whether a flagged row's worst cell is wrong, given the row's other cells."""

from types import ModuleType
from typing import Any

import jax
import numpy as np

from standda_jax.distributions.cells import Cells
from standda_jax.distributions.conditional import MAX_CELLS
from standda_jax.distributions.inverses import Inverse
from standda_jax.inference.hypotheses.student import Ray, Student
from standda_jax.inference.problem import Options, Problem
from standda_jax.inference.selection import Selection


class Cell(Student):
    """Under the Student null, a cell's error given the others is a t with one dimension.

    The cell moves towards its expected value. The walk ends where the row's score falls to the
    cut, or where another cell becomes the worst, so the p-value allows for both choices.
    """

    name = "cell"
    draws_like = "student"

    def settled(self, options: Options) -> Options:
        return options._replace(method="inward")

    def batch(
        self, problem: Problem, selection: Selection, rows: Any, xp: ModuleType
    ) -> tuple[Any, Ray]:
        center, dof = xp.asarray(problem.null.center), xp.asarray(problem.null.dof)
        (unit, precision), tail = problem.inverse.standardised(), problem.cell_tail
        offsets = (xp.asarray(problem.target)[rows] - center) / unit
        observed = xp.ones(offsets.shape, bool)
        if problem.observed is not None:
            observed = problem.observed[len(problem.source) + rows]
        inner_dof = dof if tail is None else tail.inner_dof
        if problem.observed is None or (xp is np and observed.all()):
            ray = _worst_cells(offsets, observed, precision, inner_dof, xp)
        else:
            ray = _with_gaps(offsets, observed, problem.inverse, unit, inner_dof, xp)
        if tail is not None:
            size = tail.units[ray.column]
            ray = ray._replace(
                direction=ray.direction * size[:, None],
                radius=ray.radius / size,
                least=ray.least / size,
                dof=xp.full(len(rows), tail.dof),
            )
        ray = ray._replace(origin=center + ray.origin * unit, direction=ray.direction * unit)
        return xp.asarray(selection.cut), ray


def _worst_cells(offsets: Any, observed: Any, precision: Any, dof: Any, xp: ModuleType) -> Ray:
    """Draw each row's ray, in the offsets' units. `precision` is that of the observed cells."""
    cells = Cells.of(offsets, observed, precision, xp)
    column, roots = xp.abs(cells.errors).argmax(axis=1), 1 / cells.spreads[0]
    is_worst, root = xp.arange(len(roots)) == column[:, None], roots[column][:, None]
    # From the other cells alone, since a wild value would leave its expected one no digits.
    others = Cells.of(xp.where(is_worst | ~observed, 0.0, offsets), observed, precision, xp)
    origin = xp.where(is_worst, others.expected, others.offsets)
    error = xp.take_along_axis(offsets - origin, column[:, None], axis=1) * root

    size, count = xp.abs(origin).max(axis=1, keepdims=True).clip(min=1.0), cells.counts
    at_origin = Cells.of(origin / size, observed, precision, xp)
    scale = at_origin.error_scale(at_origin.squares[:, None], dof, size)

    # As the error t grows from 0, another cell's is start + slope * t, and must stay within t.
    start, slope = size * at_origin.errors, xp.sign(error) * precision[column] / root / roots
    room = (1 - xp.sign(start) * slope).clip(min=1e-300)
    least = xp.where(is_worst, 0.0, xp.abs(start) / xp.where(is_worst, 1.0, room)).max(axis=1)
    radius = xp.abs(error / scale)[:, 0]
    direction = is_worst * xp.sign(error) * scale / root
    least = xp.minimum(least / scale[:, 0], radius)
    return Ray(origin, direction, radius, least, 0 * count + 1, dof + count - 1, column)


def _with_gaps(
    offsets: Any, observed: Any, inverse: Inverse, unit: Any, dof: Any, xp: ModuleType
) -> Ray:
    """Give each row the precision of its own cells. The filled ones follow those."""

    def rays_of(own: Any, known: Any) -> Ray:
        precision, scatter = inverse.of_cells(known, unit, xp)
        ray = _worst_cells(own, xp.broadcast_to(known, own.shape), precision, dof, xp)
        origin, direction = (
            xp.where(known, x, (x[:, None] @ precision @ scatter)[:, 0]) for x in ray[:2]
        )
        return ray._replace(origin=origin, direction=direction)

    def ray_of(row: tuple[Any, Any]) -> Ray:
        return jax.tree.map(lambda part: part[0], rays_of(row[0][None], row[1]))

    if xp is np:  # Rows that lack the same cells share their precision.
        patterns, kinds, counts = np.unique(
            observed, axis=0, return_inverse=True, return_counts=True
        )
        order = np.argsort(kinds.ravel(), kind="stable")
        rays = map(rays_of, np.split(offsets[order], counts.cumsum()[:-1]), patterns)
        return Ray._make(np.concatenate(x)[np.argsort(order)] for x in zip(*rays, strict=True))
    size = min(len(offsets), max(1, MAX_CELLS // len(unit) ** 2))
    return jax.lax.map(ray_of, (offsets, observed), batch_size=size)


TEST = Cell()
