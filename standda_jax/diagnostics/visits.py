"""Notes on subjects and times, and on tables that seem to have them."""

import numpy as np
import pandas as pd

from standda_jax.basics.advice import is_command
from standda_jax.diagnostics.note import Note, note
from standda_jax.tables.columns import Columns
from standda_jax.tables.likely_roles import SAMPLED_ROWS, likely_visits
from standda_jax.tables.visits import Remarks, Visits, usual_step

OTHER_STEP = 5.0  # times the usual one, or a fraction of it


def visit_notes(remarks: Remarks, columns: Columns, index: pd.Index, table: str) -> list[Note]:
    """Note what was assumed in reading the subjects and the times."""
    notes = []
    if labels := tuple(index[remarks.alone].tolist()):
        notes.append(note("no subject", count=len(labels), table=table, labels=labels))
    if len(remarks.order) > 1:
        notes.append(note("order of times", (columns.time,), labels=tuple(remarks.order)))
    if remarks.at_several_sites:
        notes.append(note("at several sites", labels=tuple(remarks.at_several_sites)))
    return notes


def repeat_notes(values: np.ndarray, index: pd.Index, columns: Columns) -> list[Note]:
    """Note if a column, or a level of the index, seems to name subjects who have several rows."""
    if is_command():  # It has looked at all columns of the file.
        return []
    numbers = pd.DataFrame(
        values[:SAMPLED_ROWS], columns=pd.Index(columns.labels, tupleize_cols=False)
    )
    named = [level for level, name in enumerate(index.names) if name is not None]
    labels = pd.DataFrame({index.names[x]: index[:SAMPLED_ROWS].get_level_values(x) for x in named})
    roles = likely_visits(labels, numbers)
    return [note("repeated visits", (roles["subject"],), roles=roles)] if roles else []


def step_notes(visits: Visits | None, step: float, columns: Columns) -> list[Note]:
    """Note if new visits lie much further apart than those of training, or much closer."""
    now = visits and usual_step(visits)
    if not now or 1 / OTHER_STEP < now / step < OTHER_STEP:
        return []
    return [note("other steps", (columns.time,), now=now, before=step)]
