"""Columns' names as plain values."""

from datetime import datetime
from typing import Any

import pandas as pd


def encode_label(label: Any) -> Any:
    """A name of any other type stays as it is: a pickle can hold it, and a file refuses it."""
    if isinstance(label, tuple):
        return [encode_label(part) for part in label]
    return {"timestamp": label.isoformat()} if isinstance(label, datetime) else label


def decode_label(label: Any) -> Any:
    """Undo the encoding above."""
    if isinstance(label, dict):
        return pd.Timestamp(label["timestamp"])
    return tuple(map(decode_label, label)) if isinstance(label, list) else label
