"""What keeps a file's cells from being tested."""

from collections.abc import Iterator, Sequence

import numpy as np

from standda_jax.basics.text import listed
from standda_jax.tables.faults import Fault, FaultyFiles
from standda_jax.tables.formats.grid import UNSAVED
from standda_jax.tables.numbers import EITHER_MARK, TOO_LARGE, WRONG_FLAG
from standda_jax.tables.table import Table, lines_named

MAX_SHOWN = 40  # letters of a cell
MAX_CODES = 5
MAX_COLUMNS_LISTED = 5


def column_faults(table: Table, name: str, takes_gaps: bool) -> Iterator[Fault]:
    """Find what keeps a column from being tested. `takes_gaps` says if a cell may be missing."""
    for_gaps = () if takes_gaps else (("--missing", "drop"),)
    reading, ignore = table.readings[name], (("--ignore", name),)
    if not (reading.is_text.any() or reading.doubts or reading.units[1:] or name in table.unnamed):
        return
    cells = table.cells[name]

    def first(rows: np.ndarray) -> str:
        cell = cells.iloc[rows.argmax()]
        shown = cell if len(cell) <= MAX_SHOWN else f"{cell[:MAX_SHOWN]}..."
        return f"{table.place(cells.index[int(rows.argmax())], name)}: {shown!r}"

    texts = cells[reading.is_text].unique().tolist()
    if UNSAVED in texts:
        yield Fault(
            f"{table.place(cells.index[cells == UNSAVED][0], name)}: a formula has no stored "
            "result. Open the workbook in a spreadsheet and save it, so that the formulas get one.",
            ignore,
        )
    elif texts:
        count, numbers = reading.is_text.sum(), reading.is_number.sum()
        others = f" ({listed(texts[:MAX_CODES])})" if 1 < len(texts) <= MAX_CODES else ""
        are_codes = len(texts) <= MAX_CODES and count < numbers and max(map(len, texts)) < MAX_SHOWN
        codes = (*(("--missing-value", text) for text in texts), *for_gaps)
        yield Fault(
            f"{first(reading.is_text)} is not a number. The column has {numbers} numbers and "
            f"{count} cell{'s' * int(count > 1)} of text{others}.",
            codes if are_codes else ignore,
        )
    elif name in table.unnamed:
        number = name.split()[1]
        yield Fault(f"{table.path}: column {number} has no name.", (("--ignore", number),))
    if len(reading.units) > 1:
        units = listed(unit or "none" for unit in reading.units)
        yield Fault(f"{table.path}: the numbers of {name!r} differ in their unit: {units}.", ignore)
    for cause, rows in reading.doubts.items():
        if cause == TOO_LARGE:
            huge = cells[rows].unique().tolist()
            codes = (*(("--missing-value", text) for text in huge), *for_gaps)
            text = f"{first(rows)} in row {rows.argmax() + 1} {cause} It may stand for no data."
            yield Fault(text, codes if len(huge) <= MAX_CODES else ignore)
        else:
            yield Fault(
                f"{first(rows)} {cause}", () if cause in (EITHER_MARK, WRONG_FLAG) else ignore
            )


def complete_rows(table: Table, names: Sequence[str], rows: np.ndarray, drop: bool) -> np.ndarray:
    """Narrow a mask of `rows` to those that have a value in each of these columns."""
    readings = [table.readings[name] for name in names]
    gaps = np.array([~(x.is_number | x.is_text) & rows for x in readings])
    incomplete, counts = np.asarray(gaps.any(axis=0)), gaps.sum(axis=1)
    if not incomplete.any():
        return rows
    lines = table.cells.index[incomplete].tolist()
    worst = [i for i in np.argsort(-counts, kind="stable")[:MAX_COLUMNS_LISTED] if counts[i]]
    where = ", ".join(f"{counts[i]} in {names[i]!r}" for i in worst)
    if drop and len(lines) < rows.sum():
        table.warnings.append(
            f"{table.path}: dropped {len(lines)} of {rows.sum()} rows for missing values "
            f"({where}): {lines_named(lines)}."
        )
        return rows & ~incomplete
    # Dropping rows for a column that is mostly empty would lose most of the table.
    sparse = counts > rows.sum() / 2
    if gaps[~sparse].any(axis=0)[rows].all():
        sparse = counts > 0
    sparse &= not sparse.all()
    flags = [("--ignore", name) for name, left_out in zip(names, sparse, strict=True) if left_out]
    flags += [("--missing", "drop")] * bool(gaps[~sparse].any() and not drop)
    place = table.place(lines[0], names[int(gaps[:, incomplete.argmax()].argmax())])
    more = f" {len(lines)} of {rows.sum()} rows lack one ({where})." if counts.sum() > 1 else ""
    raise FaultyFiles([Fault(f"{place}: the value is missing.{more}", tuple(flags))])
