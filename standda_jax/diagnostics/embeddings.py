"""Notes on embeddings. They concern whole rows, since no column means anything alone."""

import numpy as np

from standda_jax.diagnostics.logs import DEPENDENT_BELOW, FAR_LAG, MAX_LOG_ROWS, MIN_LOG_ROWS
from standda_jax.diagnostics.note import Note, note
from standda_jax.distributions.conditional import norms

MIN_BATCH = 10  # rows


def sequence_notes(rows: np.ndarray) -> list[Note]:
    """Note if rows follow their neighbours, as the frames of a film do."""
    if len(rows) < MIN_LOG_ROWS:
        return []
    rows = np.nan_to_num(rows[:MAX_LOG_ROWS])
    near, far = (np.median(norms(rows[lag:] - rows[:-lag])) for lag in (1, FAR_LAG))
    return [note("sequence")] * bool(near < DEPENDENT_BELOW * far)


def moved_notes(flagged: np.ndarray, contamination: float) -> list[Note]:
    """Note if most rows of a batch are flagged, and far more than were asked for."""
    has_moved = len(flagged) >= MIN_BATCH and flagged.mean() > (1 + contamination) / 2
    return [note("embeddings moved", count=int(flagged.sum()), rows=len(flagged))] * bool(has_moved)
