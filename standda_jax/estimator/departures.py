"""Testing a table with subjects: its departures go in, and findings on its own values come out."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from standda_jax.distributions.ordered import quantiles_of
from standda_jax.estimator.evaluate import Outcome
from standda_jax.estimator.expected_cells import plausible
from standda_jax.estimator.reading import Read
from standda_jax.inference.result import Status
from standda_jax.report.findings import USUAL_TAIL, Findings
from standda_jax.scaling.plain import mean_and_spread
from standda_jax.screening.queries import NO_QUERIES, joined
from standda_jax.tables.columns import Columns, Rows
from standda_jax.tables.visits import Visits
from standda_jax.visits.comparing import Comparison, Departures, Kind, compare


def compared(
    read: Read, comparison: Comparison, columns: Columns
) -> tuple[Read, dict[Kind, Departures]]:
    """Return a table with the queries that its visits give, and its two tables of departures."""
    found = compare(read.in_place, cast("Visits", read.visits), comparison, columns.labels)
    earlier = read.screened.set_index(["position", "column"]).index
    is_new = ~found.queries.set_index(["position", "column"]).index.isin(earlier)
    screened = joined([read.screened, found.queries[is_new]])
    return read._replace(screened=screened), {table.kind: table for table in found.tables}


def as_read(read: Read, table: Departures) -> Read:
    """Return the departures as a table that has been read. Its positions are those in `table`."""
    kept = np.flatnonzero(~np.isnan(table.values).all(axis=1))
    categories = read.rows.categories[np.searchsorted(read.positions, table.positions(kept))]
    values = table.values if len(kept) == len(table.values) else table.values[kept]
    return read._replace(
        rows=Rows(values, categories), positions=kept, notes=[], screened=NO_QUERIES, visits=None
    )


def on_own_rows(tested: Sequence[tuple[Departures, list[Outcome]]], read: Read) -> list[Outcome]:
    """Turn the outcomes for each table of departures into those for the rows that were `read`."""
    quantiles = quantiles_of(read.rows.values)
    usual = np.quantile(quantiles, [USUAL_TAIL, 0.5, 1 - USUAL_TAIL], 0, method="nearest")
    column_sd, first = mean_and_spread(quantiles)[1], tested[0][0]
    parts = [
        _in_own_units(outcome.findings, table, read, quantiles, usual[1])._replace(
            compared_with=table.kind,
            usual=np.where(outcome.fitted.unused, np.nan, usual),
            column_sd=column_sd,
            # A source's rows count once, and its subjects are among them.
            source_scores=outcome.findings.source_scores if table is first else np.empty(0),
        )
        for table, outcomes in tested
        for outcome in outcomes
    ]
    every = (outcome for _, outcomes in tested for outcome in outcomes)
    return [
        x._replace(findings=own) for x, own in zip(every, _one_line_each(parts, read), strict=True)
    ]


def _in_own_units(
    found: Findings, table: Departures, read: Read, quantiles: np.ndarray, medians: np.ndarray
) -> Findings:
    positions = table.positions(found.positions)
    if (
        found.values is None
        or found.order is None
        or found.expected_range is None
        or found.deviations is None
    ):
        return found._replace(positions=positions)
    # A subject's finding goes to the visit that its most unusual value is from.
    rows, is_flagged = found.flagged, found.fields["flagged"]
    worst = np.take_along_axis(~np.isnan(found.values), found.order, axis=1).argmax(axis=1)
    own = table.origins[rows, found.order[np.arange(len(rows)), worst]]
    positions[is_flagged], values = own, read.rows.values[np.searchsorted(read.positions, own)]
    is_judged = (table.origins[rows] == own[:, None]) & ~np.isnan(found.values)
    expected, *ends = (
        np.where(is_judged, plausible(table.restored(rows, np.asarray(x)), quantiles), values)
        for x in (found.expected, *found.expected_range)
    )
    return found._replace(
        positions=positions,
        values=values,
        differences=values - medians,
        expected=expected,
        expected_range=np.array(ends),
        deviations=np.where(is_judged, found.deviations, 0.0),
    )


def _one_line_each(parts: Sequence[Findings], read: Read) -> list[Findings]:
    """Keep one finding for each row that was used: the one that has flagged it, if any.

    A row that both tables have flagged had two chances, so it keeps twice the smaller p-value.
    """
    fields = {x: np.concatenate([part.fields[x] for part in parts]) for x in ("flagged", "p_value")}
    positions = np.concatenate([part.positions for part in parts])
    ranks = np.where(fields["flagged"], np.nan_to_num(fields["p_value"], nan=2.0), 3.0)
    order = np.lexsort([ranks, positions])
    is_kept = np.zeros(len(order), bool)
    is_kept[order] = np.diff(positions[order], prepend=-1) != 0
    chances = np.bincount(positions, fields["flagged"], len(read.index)).clip(min=1)
    marks = np.split(is_kept, np.cumsum([len(part.positions) for part in parts])[:-1])
    kept = [_with_chances(x.only(own), chances) for x, own in zip(parts, marks, strict=True)]
    subjects, is_left = cast("Visits", read.visits).subjects, np.zeros(len(read.index), bool)
    is_left[read.positions] = np.isin(subjects[read.positions], subjects[positions])
    is_left[positions] = False
    return [*kept[:-1], _with_rows(kept[-1], np.flatnonzero(is_left))]


def _with_chances(found: Findings, chances: np.ndarray) -> Findings:
    fields, factors = dict(found.fields), chances[found.positions]
    fields["p_value"] = np.minimum(fields["p_value"] * factors, 1.0)
    fields["log_p_value"] = np.minimum(fields["log_p_value"] + np.log(factors), 0.0)
    if found.cell_log_p is None:
        return found._replace(fields=fields)
    cell_log_p = np.minimum(found.cell_log_p + np.log(chances[found.flagged]), 0.0)
    return found._replace(fields=fields, cell_log_p=cell_log_p)


def _with_rows(found: Findings, positions: np.ndarray) -> Findings:
    """Add rows without a score: their values were judged with their subject's, or are repeats."""
    blank = {"flagged": False, "status": Status.NOT_FLAGGED}
    fields = {
        name: np.append(own, np.full(len(positions), blank.get(name, np.nan), own.dtype))
        for name, own in found.fields.items()
    }
    return found._replace(positions=np.append(found.positions, positions), fields=fields)
