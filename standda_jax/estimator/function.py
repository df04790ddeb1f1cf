"""A fitted detector as one pure function."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from standda_jax.basics.precision import as_float64, in_float64, is_traced
from standda_jax.estimator.choosing import for_single_rows
from standda_jax.estimator.parameters import Parameters
from standda_jax.estimator.reading import as_table
from standda_jax.fitted import Fitted
from standda_jax.inference.algorithm import run_traced
from standda_jax.inference.checks import checked
from standda_jax.inference.result import Result
from standda_jax.screening.limits import ends_of, is_outside
from standda_jax.tables.categories import with_codes
from standda_jax.tables.columns import Rows, as_pandas


def as_function(fitted: Fitted, params: Parameters) -> Callable[..., Result]:
    """See `StandDA.as_function`."""
    if fitted.columns.subject is not None:
        raise ValueError(
            "as_function tests each row alone, but this detector judges a row by its subject's "
            "other visits, whose number differs from row to row. Use test_rows with all those "
            "visits, or fit a detector without a subject."
        )
    fitted, options = for_single_rows(fitted, params)
    width, categories = len(fitted.columns.labels), len(fitted.columns.context)
    blank = Rows(np.zeros((1, width)), np.zeros((1, categories), int))
    threshold, takes_gaps = fitted.threshold(params.contamination), params.missing == "test"
    ends = ends_of(params.limits, fitted.columns)
    problem, options = checked(
        fitted.problem(blank[:0], blank)._replace(threshold=threshold, rtol=params.rtol), options
    )

    @jax.jit
    def test_table(rows: Any, codes: Any) -> Result:
        if np.isfinite(ends).any():
            rows = jnp.where(is_outside(rows, ends, jnp) & jnp.isfinite(rows), jnp.nan, rows)
        if not takes_gaps:
            rows = jnp.where(jnp.isnan(rows).any(axis=1, keepdims=True), jnp.nan, rows)
        scaled = fitted.scaled(Rows(rows, codes), "target", jnp)
        # Scaling would hide that a value is infinite.
        scaled = jnp.where(jnp.isinf(rows).any(axis=1, keepdims=True), jnp.inf, scaled)
        return run_traced(problem._replace(target=scaled), options)

    def test(rows: Any, codes: Any) -> Result:
        if rows.ndim != 2:
            flat = test(rows.reshape(-1, width), codes.reshape(rows.size // width, categories))
            return jax.tree.map(lambda x: x.reshape(rows.shape[:-1]), flat)
        sharding = jax.typeof(rows).sharding
        if not sharding.spec or sharding.spec[0] is None:
            return test_table(rows, codes)
        # Each device tests its own rows, since none depends on another.
        split = jax.P(sharding.spec[0])
        codes = jax.sharding.reshard(codes, jax.NamedSharding(sharding.mesh, split))
        return jax.shard_map(test_table, mesh=sharding.mesh, in_specs=split, out_specs=split)(
            rows, codes
        )

    def test_rows(rows: Any, codes: Any = None) -> Result:
        """Flag and test unscaled rows. `codes` are their categories, if the detector has any."""
        rows, codes = _by_name(fitted, as_pandas(rows), as_pandas(codes))
        with in_float64((rows, codes)) as returned:
            rows = as_float64(rows, "rows")
            return returned(test(rows, _checked_codes(rows.shape, codes, width, categories)))

    return test_rows


def _by_name(fitted: Fitted, rows: Any, codes: Any) -> tuple[Any, Any]:
    """Put the columns of whatever has names in the order of training."""
    columns = fitted.columns
    if not columns.named:
        return rows, codes
    if isinstance(codes, pd.DataFrame) and _has_names(codes, columns.context):
        codes = columns._replace(labels=columns.context).rows(codes, "codes").astype(int)
    if not _has_names(rows, columns.labels):
        return rows, codes
    cells = rows.values() if isinstance(rows, Mapping) else ()
    if is_traced(list(cells)):
        raise TypeError("Under a transformation, give rows as one array in the order of training.")
    is_one = isinstance(rows, pd.Series) or (len(cells) > 0 and not any(map(np.ndim, cells)))
    frame = as_table(rows, columns)
    has_categories = codes is None and any(label in frame for label in columns.context)
    if has_categories:
        read = columns.read(frame, "rows", gaps_allowed=True)
        rows, codes = read.values, with_codes(read.categories, fitted.categories)[0]
    else:
        rows = columns.rows(frame, "rows", gaps_allowed=True)
    return (rows[0], codes[0] if has_categories else codes) if is_one else (rows, codes)


def _has_names(table: Any, labels: tuple[Any, ...]) -> bool:
    """pandas numbers the columns of a table that has no names."""
    if not isinstance(table, pd.DataFrame | pd.Series | Mapping):
        return False
    names = list(table.keys())
    return names != list(range(len(names))) or set(labels) <= set(names)


def _checked_codes(shape: tuple[int, ...], codes: Any, width: int, categories: int) -> Any:
    if shape[-1:] != (width,) or not all(shape):
        raise ValueError(f"rows must have {width} columns of numbers, but have the shape {shape}.")
    if (codes is None) != (not categories):
        raise ValueError(
            f"The detector has {categories} column(s) of categories, and takes their codes as a "
            "second argument if it has any. See its attribute categories_."
        )
    wanted = (*shape[:-1], categories)
    if codes is None:
        return np.zeros(wanted, int)
    codes = codes if isinstance(codes, jax.Array) else np.asarray(codes)
    if codes.dtype.kind not in "iu" or codes.shape not in (
        wanted,
        wanted[: -1 if categories == 1 else None],
    ):
        raise ValueError(
            f"codes must be integers of the shape {wanted}, not {codes.dtype} of {codes.shape}."
        )
    return codes.reshape(wanted).astype(np.int64)
