"""What the generator and the loaders return."""

from typing import Any, NamedTuple


class Domains(NamedTuple):
    """Two tables, and which of their rows are anomalous: arrays, or DataFrames and Series."""

    source: Any
    target: Any
    source_anomalous: Any
    target_anomalous: Any
