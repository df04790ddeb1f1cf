"""Where the marks go in the picture of a subject's series."""

from typing import NamedTuple

import numpy as np

from standda_jax.report.contents import Contents
from standda_jax.report.formatting import column_name, format_apart
from standda_jax.report.wording import value_at

VISITS_EACH_SIDE = 15
LEFT, RIGHT = 20, 97  # percent of the width. The values' labels stand on the left.
TOP, BOTTOM, AXIS, TIMES = 8, 100, 110, 125  # pixels
LABEL_HEIGHT, MAX_TIME = 13, 20  # pixels, and letters


class Mark(NamedTuple):
    """A point or a label."""

    x: float
    y: float
    text: str


class SeriesPicture(NamedTuple):
    """One column of one subject, around a doubted value."""

    name: str
    points: list[Mark]
    doubted: Mark
    expected: float | None
    band: tuple[float, float] | None
    values: list[Mark]  # the labels of the highest and the lowest
    times: list[Mark]  # and of the first and the last
    axis: float = AXIS


def series_picture(
    contents: Contents, position: int, column: int, expected: float = np.nan, *band: float
) -> SeriesPicture | None:
    """Lay it out, if the subject has other values. A `band` is the expected range."""
    if (timeline := contents.timeline) is None:
        return None
    before, after = timeline.nearest(position, column, VISITS_EACH_SIDE)
    if not (before or after) or np.isnan(timeline.values[position, column]):
        return None
    rows = np.array([*before[::-1], position, *after])
    values, times = timeline.values[rows, column], timeline.times[rows]
    xs = LEFT + (RIGHT - LEFT) * _shares(
        times if np.ptp(times) else np.arange(len(rows), dtype=float)
    )
    every = BOTTOM - (BOTTOM - TOP) * _shares(np.append(values, [expected, *band]))
    ys, (at_expected, *ends) = every[: len(rows)].round(1), every[len(rows) :].round(1)
    points = [
        Mark(x, y, value_at(contents, row, column))
        for x, y, row in zip(xs.round(1), ys, rows, strict=True)
    ]
    highest, lowest = format_apart(values.max(), values.min())
    labels = [Mark(LEFT, ys.min(), highest), Mark(LEFT, ys.max(), lowest)]
    return SeriesPicture(
        name=column_name(contents.columns[column]),
        points=points,
        doubted=points[len(before)],
        expected=at_expected if np.isfinite(at_expected) else None,
        band=(ends[0], ends[1]) if ends and np.isfinite(ends).all() else None,
        values=labels[: 1 + int(np.ptp(ys) >= LABEL_HEIGHT)],
        times=[
            Mark(x, TIMES, timeline.when(row)[:MAX_TIME])
            for x, row in ((LEFT, rows[0]), (RIGHT, rows[-1]))
        ],
    )


def _shares(numbers: np.ndarray) -> np.ndarray:
    """Place numbers from 0 to 1. Their halves cannot overflow."""
    halves = np.where(np.isfinite(numbers), numbers / 2, np.nan)
    span = np.nanmax(halves) - np.nanmin(halves)
    return (halves - np.nanmin(halves)) / span if span else halves * 0 + 0.5
