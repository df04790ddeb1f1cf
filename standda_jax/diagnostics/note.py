"""What a check returns."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from standda_jax.tables.columns import Columns


class Note(NamedTuple):
    """Something that the user should know. `report/notes.py` has a sentence for each code."""

    code: str
    columns: tuple[Hashable, ...]
    facts: dict[str, Any]


def note(code: str, columns: tuple[Hashable, ...] = (), **facts: Any) -> Note:
    """Make a note."""
    return Note(code, columns, facts)


def note_on(code: str, columns: Columns, chosen: np.ndarray, **facts: Any) -> list[Note]:
    """Make a note on the columns of a mask, if it has any."""
    return [Note(code, columns.picked(chosen), facts)] if chosen.any() else []
