"""The ends that a user has given for some columns."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from standda_jax.basics.checks import is_number_that
from standda_jax.basics.precision import FLOAT32_RTOL
from standda_jax.basics.text import listed
from standda_jax.screening.queries import NO_QUERIES, queries_at
from standda_jax.tables.columns import Columns


def ends_of(limits: Any, columns: Columns) -> np.ndarray:
    """Check the parameter `limits`. Return each column's low end and its high end, in two lines."""
    ends = np.repeat([[-np.inf], [np.inf]], len(columns.labels), axis=1)
    if limits is not None and not isinstance(limits, Mapping):
        raise ValueError(f"limits must be like {{'weight': (0, 300)}}, not {limits!r}.")
    for label, pair in (limits or {}).items():
        if label not in columns.labels:
            raise ValueError(
                f"There is a limit for {label!r}, but no such column is tested. The tested "
                f"columns are: {listed(columns.labels)}."
            )
        is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
        if not is_pair or not all(x is None or is_number_that(lambda x: x == x, x) for x in pair):
            raise ValueError(
                f"The limits of {label!r} must be two numbers, such as (0, 300), not {pair!r}. "
                "Either may be None."
            )
        low, high = (
            x if x is not None else y for x, y in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if low > high:
            raise ValueError(
                f"The limits of {label!r} are in the wrong order: the low one, {low:g}, is above "
                f"the high one, {high:g}."
            )
        ends[:, columns.labels.index(label)] = low, high
    return ends


def is_outside(values: Any, ends: np.ndarray, xp: ModuleType = np) -> Any:
    """Mark the cells past an end. A value on one is inside, also if it has been through float32."""
    with np.errstate(over="ignore"):
        in_float32 = ends.astype(np.float32).astype(float)
    is_close = np.isclose(in_float32, ends, rtol=FLOAT32_RTOL, atol=0)
    low, high = np.sort([ends, np.where(is_close, in_float32, ends)], axis=0)
    return xp.logical_or(values < low[0], values > high[1])


def limit_queries(values: np.ndarray, ends: np.ndarray) -> pd.DataFrame:
    """List the cells past an end. They count as missing."""
    if np.isinf(ends).all():
        return NO_QUERIES
    rows, columns = np.nonzero(is_outside(values, ends))
    found = values[rows, columns]
    passed = found.clip(*ends[:, columns])
    return queries_at(
        rows, column=columns, reason="limit", value=found, detail=passed, is_set_aside=True
    )
