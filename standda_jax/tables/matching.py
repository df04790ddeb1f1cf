"""Which column of each file is which."""

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import combinations

from standda_jax.basics.text import listed
from standda_jax.tables.columns import Columns
from standda_jax.tables.faults import Fault, FaultyFiles
from standda_jax.tables.header import CURE
from standda_jax.tables.table import Table, is_position


def share_names(tables: Sequence[Table]) -> None:
    """Give each file without a header the names of one that has one."""
    named = next((table for table in tables if table.has_header), None)
    bare = [table for table in tables if not table.has_header]
    for one, other in combinations(bare, 2):
        first, second = (table.cells.head(2).to_numpy().tolist() for table in (one, other))
        if first[0] == second[0] and first != second and _may_have_header(other):
            raise ValueError(
                f"{one.path} and {other.path} start with the same line of numbers, which may be "
                f"their header. {CURE}"
            )
    for table in bare:
        if named is None:
            if _may_have_header(table):
                table.warnings.append(f"{table.path} has no header. Its columns go by number.")
            continue
        if len(table.names) != len(named.names):
            raise ValueError(
                f"{table.path} has no header, and {len(table.names)} columns, but {named.path} has "
                f"{len(named.names)}. Add a line that names its columns."
            )
        table.cells = table.cells.set_axis(named.names, axis=1)
        table.warnings.append(
            f"{table.path} has no header. Its columns are taken in the order of {named.path}."
        )


def _may_have_header(table: Table) -> bool:
    return table.form.header is None and table.grid.names is None


def check_named(flag: str, names: Collection[str], tables: Sequence[Table]) -> None:
    """Raise unless each of a flag's columns is in at least one of the files."""
    if unknown := [name for name in names if not any(table.find(name) for table in tables)]:
        present = dict.fromkeys(name for table in tables for name in table.names)
        files = " or ".join(dict.fromkeys(str(table.path) for table in tables))
        raise ValueError(
            f"{flag} names {listed(unknown)}, but there is no such column in {files}. The columns "
            f"are: {listed(present)}."
        )


def data_columns(table: Table, set_aside: Collection[str]) -> list[str]:
    """Return the columns that are not `set_aside`, such as labels."""
    aside = {table.find(name) for name in set_aside}
    if names := [name for name in table.names if name not in aside]:
        return names
    raise ValueError(f"{table.path} has no columns of numbers, besides any that are left out.")


def match_file(table: Table, leader: Table, set_aside: Collection[str]) -> list[str]:
    """Return the file's names for the data columns of `leader`. It must have no others."""
    wanted, own = data_columns(leader, set_aside), data_columns(table, set_aside)
    found = _by_name(table, wanted, own)
    extra = [name for name in own if name not in found]
    absent = [name for name, match in zip(wanted, found, strict=True) if match is None]
    if not extra and not absent:
        return list(filter(None, found))
    garbled = "" if "".join(absent + extra).isascii() else ", or set --encoding"
    raise FaultyFiles(
        Fault(
            f"{lacks.path} has no column {listed(names)}, which {has.path} has. Its columns are: "
            f"{listed(lacks.names)}. Rename it, or leave it out{garbled}.",
            tuple(("--ignore", name) for name in names),
        )
        for lacks, has, names in ((table, leader, absent), (leader, table, extra))
        if names
    )


def match_model(table: Table, columns: Columns, set_aside: Collection[str]) -> list[str]:
    """Return the file's names for the columns that a model was fitted on. Others are left out."""
    wanted, own = [str(label) for label in columns.labels], data_columns(table, set_aside)
    found = _by_name(table, wanted, own)
    if columns.named and None not in found:
        if extra := [name for name in own if name not in found]:
            table.warnings.append(f"{table.path}: the model does not use {listed(extra)}.")
        return list(filter(None, found))

    if columns.named and table.has_header and not all(map(is_position, wanted)):
        absent = [name for name, match in zip(wanted, found, strict=True) if match is None]
        raise ValueError(
            f"{table.path} has no column {listed(absent)}, which the model was fitted on. Its "
            f"columns are: {listed(own)}."
        )
    if len(own) != len(wanted):
        raise ValueError(
            f"The columns of {table.path} can be matched to the model's by position only, but it "
            f"has {len(own)} and the model {len(wanted)}. Leave others out with --ignore."
        )
    if columns.named or not all(map(is_position, own)) or _may_have_header(table):
        table.warnings.append(
            f"The columns of {table.path} were matched to the model's by position."
        )
    return own


def _by_name(table: Table, wanted: list[str], own: list[str]) -> list[str | None]:
    """No column serves twice, as one called 'T' would for both 't' and 'T'."""
    found = [table.find(name) for name in wanted]
    uses, allowed = Counter(found), set(own)
    return [
        match if match in allowed and (match == name or uses[match] == 1) else None
        for name, match in zip(wanted, found, strict=True)
    ]
