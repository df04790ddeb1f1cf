"""The columns that REDCap adds to an export for its own bookkeeping."""

import re

import pandas as pd

from standda_jax.tables.non_measurements import ID_NAME
from standda_jax.tables.table import Table

# An export names its columns by their variables, or by their labels.
PLACES = re.compile(
    r"redcap_(event_name|repeat_instrument|repeat_instance)"
    r"|Event Name|Repeat Instrument|Repeat Instance"
)
OTHERS = re.compile(
    r"redcap_\w+|\w+_timestamp|Data Access Group|Survey (Identifier|Timestamp)( \d+)?"
)
STATUS = re.compile(r"\w+_complete|Complete\?( \d+)?")
STATUSES = {"", "0", "1", "2", "Incomplete", "Unverified", "Complete"}


def bookkeeping_columns(table: Table) -> list[str]:
    """List them, if this is such an export. Its first column names the record."""
    record, *names = table.names
    statuses = [
        x for x in names if STATUS.fullmatch(x) and set(pd.unique(table.cells[x])) <= STATUSES
    ]
    has_places = any(
        x.startswith("redcap_") or (statuses and PLACES.fullmatch(x)) for x in table.names
    )
    is_named = bool(ID_NAME.fullmatch(record))
    if not has_places and not (statuses and is_named):
        return []
    others = [x for x in table.names if x in statuses or PLACES.fullmatch(x) or OTHERS.fullmatch(x)]
    # An export may have been made without its records' names.
    has_record = is_named or (record not in others and any(map(PLACES.fullmatch, names[:1])))
    return [record] * has_record + others


def identifier_columns(table: Table) -> list[str]:
    """List those of them that say which row is which."""
    own = bookkeeping_columns(table)
    return [
        x
        for x in own
        if (x == table.names[0] or PLACES.fullmatch(x)) and (table.cells[x] != "").any()
    ]
