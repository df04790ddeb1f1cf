"""A table with subjects as the two tables that are tested.

Each value of the first is a departure from its subject's other visits. That cannot show a subject
who is odd throughout, or who has one visit. So the second has a row for each subject, with its
first value in each column. A median would vary less for a subject with more visits.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.basics.threads import side_by_side, thread_count
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS
from standda_jax.screening.queries import NO_QUERIES, joined, queries_at
from standda_jax.tables.visits import Visits, usual_step
from standda_jax.visits.constants import first_of_runs, usual_values
from standda_jax.visits.departures import judge
from standda_jax.visits.dither import dither_for, normal_draws
from standda_jax.visits.fitting import fit_variation
from standda_jax.visits.variation import Variation, in_spreads
from standda_jax.visits.windows import Series

Kind = Literal["visits", "subjects"]
# A column's values are compared if so many have others of their subject, or half of all visits do.
MIN_VALUES = 20
MIN_LATER_VALUES = 30  # after each subject's first. With fewer, a target varies as its source.
JUMP_ABOVE = 30.0  # departure
LONG_TABLE = 50_000  # rows, from which threads save time
USUAL_STARTS = 0.1, 0.9  # quantiles of the subjects' first times


class Comparison(NamedTuple):
    """What is learnt of one domain's visits. It holds nothing of any one subject."""

    step: float  # the usual time between two visits
    starts: tuple[float, float]  # Most subjects' first visits lie between these times.
    variations: tuple[Variation, ...]


class Departures(NamedTuple):
    """A table that is tested, with the way back. Its cells are NaN where nothing is judged."""

    kind: Kind
    values: np.ndarray  # a line for each row of the user's table, or for each subject
    centers: np.ndarray
    spreads: np.ndarray
    origins: np.ndarray  # the position in the user's table that each cell was taken from
    variations: tuple[Variation, ...]

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Find these rows in the user's table. A subject stands where its first value does."""
        return self.origins[rows, np.isnan(self.values[rows]).argmin(axis=1)]

    def restored(self, rows: np.ndarray, departures: np.ndarray) -> np.ndarray:
        """Return the values, in the data's units, with which these rows would depart so far."""
        straightened = self.centers[rows] + self.spreads[rows] * departures
        columns = zip(self.variations, np.moveaxis(straightened, -1, 0), strict=True)
        return np.stack([variation.restored(own) for variation, own in columns], axis=-1)


class Compared(NamedTuple):
    """Both tables, and the queries on jumps and on columns that should not change."""

    tables: tuple[Departures, Departures]
    queries: pd.DataFrame


def fit_comparison(
    values: np.ndarray, visits: Visits, lender: Comparison | None = None
) -> Comparison:
    """Learn how each column varies. A `lender` stands in where there are too few visits."""
    known = (visits.subjects[~np.isnan(column)] for column in values.T if lender)
    borrows = np.array([len(x) - len(np.unique(x)) < MIN_LATER_VALUES for x in known])
    step = lender.step if lender and borrows.any() else usual_step(visits) or 1.0
    starts = pd.Series(visits.times).groupby(visits.subjects).min()
    low, high = starts.quantile(list(USUAL_STARTS)).fillna(0.0)
    sizes = np.bincount(visits.subjects)
    least = np.clip(sizes[sizes > 1].sum() / 2, MIN_NULL_ROWS, MIN_VALUES)
    ordered = _in_order(visits, step)

    def variation_of(column: int) -> Variation:
        if lender and borrows[column]:
            return lender.variations[column]
        return fit_variation(_known(ordered, values[:, column]), least)

    return Comparison(step, (float(low), float(high)), tuple(_for_columns(variation_of, values)))


def compare(
    values: np.ndarray, visits: Visits, comparison: Comparison, labels: Sequence[Hashable]
) -> Compared:
    """Make both tables. The `labels` are the columns'."""
    variations, subject_count = comparison.variations, visits.subjects.max(initial=-1) + 1
    own = _blank("visits", len(values), variations)
    whole = _blank("subjects", subject_count, variations)
    whole = whole._replace(origins=whole.origins.copy())
    ordered = _in_order(visits, comparison.step)

    def enter_column(column: int) -> pd.DataFrame:
        series, variation = _known(ordered, values[:, column]), variations[column]
        queries = NO_QUERIES
        if variation.kind == "constant" and len(series.values):
            series, queries = _without_changes(series)
        elif variation.kind == "varying" and len(series.values):
            series = _enter_visits(own, column, series, visits.hashes, labels[column])
        if not variation.starts_alike:
            _enter_subjects(whole, column, series.only(series.is_first), visits, comparison)
        return queries.assign(column=column)

    changes = _for_columns(enter_column, values)
    return Compared((own, whole), joined([*changes, _jumps(own, values)]))


def _jumps(table: Departures, values: np.ndarray) -> pd.DataFrame:
    """Query the departures that anybody would see. The test cannot, if others are as large."""
    rows, columns = np.nonzero((table.values > JUMP_ABOVE) | (table.values < -JUMP_ABOVE))
    expected = table.restored(rows, np.zeros(1))[np.arange(len(rows)), columns]
    return queries_at(
        rows, column=columns, reason="jump", value=values[rows, columns], expected=expected
    )


def _enter_subjects(
    table: Departures, column: int, firsts: Series, visits: Visits, comparison: Comparison
) -> None:
    """A subject who is first seen later or earlier than most may have moved in that time."""
    variation, times = table.variations[column], visits.times[firsts.rows]
    steps = np.nan_to_num(np.abs(times - times.clip(*comparison.starts))) / comparison.step
    wandered = variation.unit * np.sqrt(variation.walk * steps + variation.slope * steps**2)
    center, usual = (
        variation.first_levels.center,
        variation.first_levels.spread or variation.levels.spread,
    )
    spread = np.hypot(usual, np.hypot(variation.drift * steps, wandered))
    # Its value is drawn in, and rounded again: the map of a coarse column relies on its ties.
    drawn = variation.restored(
        center + (variation.straightened(firsts.values) - center) * (usual / spread)
    )
    values = np.where(steps > 0, variation.rounded(drawn), firsts.values)
    cells = visits.subjects[firsts.rows], column
    table.values[cells] = in_spreads(variation.straightened(values), center, usual)
    table.centers[cells], table.spreads[cells], table.origins[cells] = center, spread, firsts.rows


def _for_columns(work: Callable[[int], Any], values: np.ndarray) -> list[Any]:
    threads = thread_count() if len(values) > LONG_TABLE else 1
    return side_by_side(work, range(values.shape[1]), threads)


def _in_order(visits: Visits, step: float) -> Series:
    """Sort the rows. Each subject's times start at 0, which keeps their digits."""
    order = visits.order
    subjects, times = visits.subjects[order], np.nan_to_num(visits.times[order])
    times = (times - times[np.searchsorted(subjects, subjects)]) / step
    return Series(order, subjects, times, np.empty(0))


def _known(ordered: Series, column: np.ndarray) -> Series:
    series = ordered._replace(values=column[ordered.rows])
    return series.only(~gaps) if (gaps := np.isnan(series.values)).any() else series


def _without_changes(series: Series) -> tuple[Series, pd.DataFrame]:
    """Return the values that are their subject's usual one, and queries on the others."""
    usual = usual_values(series)
    odd = series.only(is_odd := first_of_runs(series, usual))
    queries = queries_at(odd.rows, reason="changed", value=odd.values, expected=usual[is_odd])
    return series.only(series.values == usual), queries


def _enter_visits(
    table: Departures, column: int, series: Series, hashes: np.ndarray, label: Hashable
) -> Series:
    """Fill a column of the table, and return the values that are not doubted."""
    variation, cells = table.variations[column], (series.rows, column)
    center, spread, trusted = judge(series, variation)
    straightened, dither = variation.straightened(series.values), dither_for(variation, center)
    if (dither > 0).any():
        straightened = straightened + dither * normal_draws(hashes[series.rows], label)
        spread = np.hypot(spread, dither)
    table.values[cells] = in_spreads(straightened, center, spread)
    table.centers[cells], table.spreads[cells] = center, spread
    return series.only(trusted)


def _blank(kind: Kind, rows: int, variations: tuple[Variation, ...]) -> Departures:
    shape = rows, len(variations)
    values, centers, spreads = (np.full(shape, np.nan) for _ in range(3))
    origins = np.broadcast_to(np.arange(rows)[:, None], shape)
    return Departures(kind, values, centers, spreads, origins, variations)
