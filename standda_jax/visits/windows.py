"""Predicting a value from the nearest others of its subject.

A subject's values are a free level, a line, a random walk and noise. All windows are solved at
once, with the last axis running over them: a library's solver would take one at a time.
"""

from typing import Any, NamedTuple

import numpy as np

WINDOW = 6  # other values, half of them on each side where there are so many
FARTHEST = 1e3  # steps. A visit further off says no less, and would cost the solver its digits.


class Series(NamedTuple):
    """One column's known values, by subject and then by time."""

    rows: np.ndarray  # their positions in the table
    subjects: np.ndarray  # numbered from 0, without gaps
    times: np.ndarray  # in usual steps between visits
    values: np.ndarray

    def only(self, chosen: Any) -> "Series":
        """Keep some of the values, in their order."""
        rows, subjects, times, values = (field[chosen] for field in self)
        return Series(rows, np.cumsum(np.diff(subjects, prepend=subjects[:1]) != 0), times, values)

    @property
    def is_first(self) -> np.ndarray:
        """Mark each subject's first value."""
        return np.diff(self.subjects, prepend=-1) != 0


class Windows(NamedTuple):
    """The neighbours of some values. Each field has a line for each place in a window."""

    places: np.ndarray  # in the series; the value's own, where it has too few neighbours
    is_filled: np.ndarray
    lags: np.ndarray  # how much later they are


class Prediction(NamedTuple):
    """What its window says of each value. Variances are multiples of the noise's."""

    mean: np.ndarray
    variance: np.ndarray  # of the mean's error; infinite for an empty window
    squares: np.ndarray  # of the window's own residuals
    dof: np.ndarray  # of those


class Neighbours:
    """Finds windows among the `trusted` values of a series."""

    def __init__(self, series: Series, trusted: np.ndarray) -> None:
        self.series, self.trusted, self.places = series, trusted, np.flatnonzero(trusted)
        self.counts = np.bincount(series.subjects, trusted).astype(int)
        self.starts, self.before = self.counts.cumsum() - self.counts, trusted.cumsum() - trusted

    def near(self, marks: np.ndarray) -> np.ndarray:
        """List the places whose windows could reach the marked values, if those were trusted."""
        subjects = self.series.subjects
        ranks = self.before + (2 * WINDOW + 1) * subjects
        marked = ranks[marks]
        first_in_reach = marked.take(np.searchsorted(marked, ranks - WINDOW), mode="clip")
        return np.flatnonzero(np.abs(first_in_reach - ranks) <= WINDOW)

    def of(self, chosen: np.ndarray) -> Windows:
        """Return the windows of the values at these places."""
        subjects, is_trusted = self.series.subjects[chosen], self.trusted[chosen]
        others, start = self.counts[subjects] - is_trusted, self.starts[subjects]
        earlier = self.before[chosen] - start
        slots = np.arange(min(others.max(initial=1), WINDOW))[:, None]
        ranks = slots + np.minimum(earlier - WINDOW // 2, others - WINDOW).clip(min=0)
        found = self.places.take(start + ranks + (is_trusted & (ranks >= earlier)), mode="clip")
        places, times = np.where(slots < others, found, chosen), self.series.times
        return Windows(
            places, slots < others, (times[places] - times[chosen]).clip(-FARTHEST, FARTHEST)
        )


def predict(windows: Windows, values: np.ndarray, walk: Any, slope: Any) -> Prediction:
    """Estimate the level at lag 0 by generalised least squares.

    `walk` and `slope` are the variances that one step adds. They and the series' `values` may have
    further axes in front, which broadcast.
    """
    is_filled, lags = windows.is_filled, windows.lags
    nearby = [values[..., places] for places in windows.places]
    later, earlier = lags.clip(min=0), (-lags).clip(min=0)
    # Cholesky's factor of the window's covariance, line by line, and what it makes of two vectors.
    factor: list[list[Any]] = []
    ones: list[Any] = []
    offsets: list[Any] = []
    for i in range(len(lags)):
        line: list[Any] = []
        factor.append(line)
        for j in range(i + 1):
            shared = np.minimum(later[i], later[j]) + np.minimum(earlier[i], earlier[j])
            rest = walk * shared + slope * (lags[i] * lags[j]) - _dot(line, factor[j])
            line.append(np.sqrt(rest + 1) if i == j else rest / factor[j][j])
        ones.append((is_filled[i] - _dot(line, ones)) / line[i])
        offsets.append((is_filled[i] * (nearby[i] - nearby[0]) - _dot(line, offsets)) / line[i])
    precision = _dot(ones, ones)
    shift = _dot(ones, offsets) / np.where(is_filled[0], precision, np.nan)
    squares = (_dot(offsets, offsets) - shift**2 * precision).clip(min=0)
    with np.errstate(divide="ignore"):
        return Prediction(nearby[0] + shift, 1 / precision, squares, is_filled[1:].sum(axis=0))


def _dot(one: list[Any], other: list[Any]) -> Any:
    """Stop at the end of the shorter."""
    return sum(x * y for x, y in zip(one, other, strict=False))
