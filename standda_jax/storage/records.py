"""Records as plain values. The names here, and the records' fields, are part of the format."""

from datetime import datetime
from typing import Any

import pandas as pd

from standda_jax.diagnostics.differences import Difference
from standda_jax.diagnostics.note import Note
from standda_jax.distributions.scatter import Scatter
from standda_jax.fitted import Approximation, Profile
from standda_jax.inference.hypotheses.student_null import StudentNull
from standda_jax.inference.problem import CellTail
from standda_jax.nulls.conformal import Calibration
from standda_jax.nulls.gaussian import Covariance
from standda_jax.nulls.student import StudentRecord
from standda_jax.nulls.threshold import Threshold
from standda_jax.scaling.groups import Groups
from standda_jax.scaling.normal_scores import NormalScores, Tempered
from standda_jax.scaling.relations import Relations
from standda_jax.scaling.scaler import Affine, Blend, Scaler
from standda_jax.storage import old_records
from standda_jax.tables.rounding import Rounding
from standda_jax.training.collapse import Health
from standda_jax.visits.comparing import Comparison
from standda_jax.visits.variation import Levels, Variation

RECORD = "$record"
RECORDS: dict[str, type] = {
    "affine": Affine,
    "approximation": Approximation,
    "blend": Blend,
    "calibration": Calibration,
    "cell-tail": CellTail,
    "comparison": Comparison,
    "covariance": Covariance,
    "difference": Difference,
    "effects": old_records.Effects,
    "groups": Groups,
    "health": Health,
    "levels": Levels,
    "normal-scores": NormalScores,
    "note": Note,
    "null": StudentNull,
    "profile": Profile,
    "relations": Relations,
    "rounding": Rounding,
    "scaler": Scaler,
    "scatter": Scatter,
    "student": StudentRecord,
    "tempered": Tempered,
    "threshold": Threshold,
    "variation": Variation,
}
NAMES = {record: name for name, record in RECORDS.items()}
NAMES[old_records.BoundedThreshold] = "threshold"
READERS: dict[str, Any] = RECORDS | {
    "relations": old_records.relations,
    "threshold": old_records.threshold,
}


def encode(value: Any) -> Any:
    """A column's name of any other type stays: a pickle can hold it, and a file refuses it."""
    if type(value) in NAMES:
        return {RECORD: NAMES[type(value)]} | encode(value._asdict())
    if isinstance(value, dict):
        return {key: encode(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(encode, value))
    return {"timestamp": value.isoformat()} if isinstance(value, datetime) else value


def decode(value: Any) -> Any:
    """Undo the encoding above. All sequences come back as tuples."""
    if isinstance(value, list | tuple):
        return tuple(map(decode, value))
    if not isinstance(value, dict):
        return value
    if "timestamp" in value:
        return pd.Timestamp(value["timestamp"])
    fields = {key: decode(part) for key, part in value.items() if key != RECORD}
    return READERS[value[RECORD]](**fields) if RECORD in value else fields
