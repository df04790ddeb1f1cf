"""Whether a clean table of any shape is quiet, and whether a fault in it is still found.

python benchmarks/sweep.py [--tables N] [--first-seed N] [--lines FILE]
    [--faults | --gross] [--panels | --wide]

A row stands out if it is significant after Holm's correction. That may happen to one clean table
in twenty. With --faults, 2% of the rows get one value that is moved by 6 standard deviations.
With --gross, up to a tenth of one column is a thousandfold, a thousandth, negative or a code.
With --panels, the tables hold repeated visits, and are tested with their subjects and times.
With --wide, they have 60 to 1,500 columns, and 30 to 400 rows.
"healthy" is the share of all normal rows that are significant or get a query.
"""

import argparse
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from cell_rules import rows_by_rivals
from protocols import FAULT, Table, is_queried, report_on_all, show, workers
from random_panels import draw_panel_shape, draw_panels
from random_tables import draw_shape, draw_tables, draw_wide_shape

FIRST_SEED = 10_000  # The constants of the fit were chosen on lower ones.
FAULTY = 0.02
MEASURES = ["a row stands out", "flagged", "false", "healthy", "planted"]
GROSS_SHARES = 0.0, 0.02, 0.05, 0.1  # The first stands for one row.
# Each takes the right values, and the column's highest.
GROSS = {
    "thousandfold": lambda values, highest, rng: values * 1000,
    "thousandth": lambda values, highest, rng: values / 1000,
    "negative": lambda values, highest, rng: -values,
    "code": lambda values, highest, rng: rng.choice(
        [-999, -99, 10 ** (np.ceil(np.log10(highest)) + 1) - 1]
    ),
}


# How a shape is drawn, and how its tables.
FAMILIES: dict[str, tuple[Any, Any]] = {
    "plain": (draw_shape, draw_tables),
    "panels": (draw_panel_shape, draw_panels),
    "wide": (draw_wide_shape, draw_tables),
}


def random_table(seed: int, share: float, family: str = "plain") -> Table:
    """Draw a table, and plant a fault in a `share` of its target's rows."""
    shape, rng = FAMILIES[family][0](seed), np.random.default_rng([seed, 2])
    source, target = FAMILIES[family][1](shape, seed)
    values = target.iloc[:, : shape.width].to_numpy(copy=True)
    kinds, columns = np.full(shape.rows, "false", dtype=object), np.full(shape.rows, -1)
    spread = np.nanstd(values, axis=0)
    for row in rng.permutation(shape.rows)[: round(share * shape.rows)]:
        if len(known := np.flatnonzero(~np.isnan(values[row]) & (spread > 0))):
            kinds[row], columns[row] = "planted", rng.choice(known)
            values[row, columns[row]] += rng.choice([-FAULT, FAULT]) * spread[columns[row]]
    target = target.assign(**dict(zip(target.columns, values.T, strict=False)))
    return Table(source, target, kinds, columns)


def with_gross_faults(seed: int, family: str = "plain") -> tuple[Table, str, float] | None:
    """Give some rows of one positive column the same fault, if the table has such a column."""
    shape, rng = FAMILIES[family][0](seed), np.random.default_rng([seed, 3])
    source, target = draw_tables(shape, seed)
    positive = np.flatnonzero(target.iloc[:, : shape.width].min() > 0)
    if not len(positive):
        return None
    column, kind, share = rng.choice(positive), rng.choice(list(GROSS)), rng.choice(GROSS_SHARES)
    values = target.iloc[:, column].to_numpy(copy=True)
    rows = rng.permutation(np.flatnonzero(~np.isnan(values)))[: max(1, round(share * shape.rows))]
    values[rows] = GROSS[kind](values[rows], np.nanmax(values), rng)
    kinds, columns = np.full(shape.rows, "false", dtype=object), np.full(shape.rows, -1)
    kinds[rows], columns[rows] = "gross", column
    target = target.assign(**{target.columns[column]: values})
    return Table(source, target, kinds, columns), str(kind), float(share)


def study(share: float, seed: int, settings: Any = None, family: str = "plain") -> dict[str, Any]:
    """Run the default on one table."""
    shape, table = FAMILIES[family][0](seed), random_table(seed, share, family)
    report = report_on_all(table, settings, random_state=seed, **shape.params)[0]
    frame, is_normal = report.to_frame(), table.kinds == "false"
    standing_out = report.to_frame(correction="holm")["significant"][is_normal].sum()
    return {"seed": seed, **shape._asdict()} | {
        "rows that stand out": standing_out,
        "a row stands out": standing_out > 0,
        "flagged": frame["flagged"][is_normal].mean(),
        "false": frame["significant"][is_normal & frame["flagged"]].mean(),
        "healthy": is_queried(report)[is_normal].mean(),
        "planted": frame["significant"][~is_normal].mean(),
    }


def gross_study(seed: int, family: str = "plain") -> list[dict[str, Any]]:
    """Give a line for the default and for each rival, on one table with gross faults."""
    if (faulty := with_gross_faults(seed, family)) is None:
        return []
    shape, (table, fault, share) = FAMILIES[family][0](seed), faulty
    report = report_on_all(table, random_state=seed, **shape.params)[0]
    found = {"default": is_queried(report), **rows_by_rivals(table.target.iloc[:, : shape.width])}
    is_gross, facts = table.kinds == "gross", {"seed": seed, "fault": fault, "share": share}
    return [
        facts | {"method": name, "gross": x[is_gross].mean(), "healthy": x[~is_gross].mean()}
        for name, x in found.items()
    ]


def show_gross(lines: pd.DataFrame) -> None:
    """Print the shares of rows that each method asks about, as means over the tables."""
    methods = lines.assign(misses_some=lines["gross"] < 1).groupby("method")
    shares = methods[["gross", "healthy", "misses_some"]].mean()
    show("Gross faults", shares.assign(tables=methods.size()))
    own = lines[lines["method"] == "default"]
    show("The default, by fault and share", own.pivot_table("gross", "fault", "share"))


def summary(lines: pd.DataFrame) -> pd.DataFrame:
    """Average over all tables, and over those of each kind."""
    ways = {
        "all": np.full(len(lines), "tables"),
        **{name: lines[name] for name in ("sites", "context", "visits", "course") if name in lines},
        "columns": lines["kind"],
        "rows": pd.cut(lines["rows"], [29, 100, 1000, 5000]),
        "width": pd.cut(lines["width"], [0, 40, 150, 1500]),
        "source": lines["source_rows"] > 0,
        "missing cells": lines["missing"] > 0,
    }
    measures = lines[MEASURES].dropna(axis=1, how="all")
    groups = {name: measures.groupby(way, observed=True) for name, way in ways.items()}
    return pd.concat({name: x.mean().assign(tables=x.size()) for name, x in groups.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=400, metavar="N")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, metavar="N")
    faults = parser.add_mutually_exclusive_group()
    faults.add_argument("--faults", action="store_true")
    faults.add_argument("--gross", action="store_true")
    families = parser.add_mutually_exclusive_group()
    for name in ("panels", "wide"):
        families.add_argument(f"--{name}", action="store_const", const=name, dest="family")
    parser.add_argument("--lines", type=Path, metavar="FILE", help="a CSV line for each table")
    options = parser.parse_args()
    family = options.family or "plain"
    if options.gross and family == "panels":
        parser.error("--gross takes no --panels")
    seeds = range(options.first_seed, options.first_seed + options.tables)
    with workers() as pool:
        if options.gross:
            each = partial(gross_study, family=family)
            show_gross(lines := pd.DataFrame(chain(*pool.map(each, seeds))))
        else:
            each = partial(study, FAULTY * options.faults, family=family)
            lines = pd.DataFrame(pool.map(each, seeds))
            show("Tables with faults" if options.faults else "Clean tables", summary(lines))
    if options.lines:
        lines.to_csv(options.lines, index=False)


if __name__ == "__main__":
    main()
