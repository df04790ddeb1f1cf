"""Testing one batch of rows with one trained detector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.fitting import Fitted
from standda_jax.inference.arguments import Inputs, Options
from standda_jax.inference.confidence import confidence_interval
from standda_jax.inference.infer import complaints_about, run_inference
from standda_jax.inference.result import Result, Status
from standda_jax.network.forward import plain_scores


class Findings(NamedTuple):
    """Both frames have the rows' positions in the whole target as their index."""

    frame: pd.DataFrame  # the fields of `Result`, and any confidence intervals
    differences: pd.DataFrame  # of flagged rows from the unflagged rows' mean, in the data's units
    column_sd: np.ndarray  # of the target's training rows
    source_scores: np.ndarray
    complaints: list[str]


class Question(NamedTuple):
    """What is asked of each batch."""

    options: Options
    level: float
    confidence: float | None


class Rows(NamedTuple):
    """One batch, in the data's units."""

    source: np.ndarray
    target: np.ndarray
    positions: np.ndarray  # of the target's rows in the whole table
    row_cov: Any
    calibration: np.ndarray | None


def examine(
    fitted: Fitted, rows: Rows, question: Question, advance: Callable[[float], object]
) -> Findings:
    """Flag and test. `advance` is told each share that is done."""
    options, level, confidence = question
    inputs = fitted.inputs(rows.source, rows.target, rows.calibration)._replace(
        row_cov=rows.row_cov
    )
    result = run_inference(inputs, options, advance)
    frame = pd.DataFrame(result._asdict(), index=rows.positions)
    if confidence is not None:
        frame[["statistic_low", "statistic_high"]] = _intervals(inputs, options, result, confidence)

    flagged = np.asarray(result.flagged)
    # Subtracting one of them first keeps a constant column's differences exactly zero.
    centred = rows.target - rows.target[flagged.argmin()]
    usual = np.nan if flagged.all() else centred[~flagged].mean(axis=0)
    labels = list(fitted.prepared.columns.labels)
    differences = pd.DataFrame(centred[flagged] - usual, rows.positions[flagged], labels)
    complaints = fitted.complaints + complaints_about(result, inputs, options, level)
    source_scores = plain_scores(fitted.model, inputs.source)
    return Findings(frame, differences, fitted.prepared.column_sd, source_scores, complaints)


def _intervals(inputs: Inputs, options: Options, result: Result, confidence: float) -> np.ndarray:
    ends = np.full((len(result.status), 2), np.nan)
    for row in np.flatnonzero(result.status == Status.OK):
        ends[row] = confidence_interval(
            *(inputs.model, inputs.source, inputs.target, inputs.cov, int(row)),
            confidence=confidence,
            row_cov=inputs.row_cov,
            contamination=options.contamination,
            backend=options.backend,
        )
    return ends
