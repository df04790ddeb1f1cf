"""The conformal test: a flagged row's rank among the calibration rows that would be flagged too."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from standda_jax.inference.flagging import Flags, Problem
from standda_jax.inference.plan import Method
from standda_jax.inference.result import Answer, Result, Status, first_that_applies
from standda_jax.inference.selection import TIE_RTOL
from standda_jax.network.forward import score_rows


@partial(jax.jit, static_argnames="method")
def conformal_answers(problem: Problem, flags: Flags, method: Method) -> Answer:
    """For every target row; only those of flagged rows mean anything."""
    assert problem.calibration is not None
    scores, rounding = score_rows(problem.model, problem.calibration)
    # A score that ties with the row's counts against it, and one that ties with the cut is not
    # above it. Both make the p-value larger.
    slack = TIE_RTOL * scores + 2 * rounding
    selection = flags.selection
    cut = flags.score.max(where=selection.unflagged, initial=-jnp.inf)
    above_cut = (scores - slack > jnp.maximum(cut, selection.source_below)).sum()
    as_high: Array = len(scores) - jnp.searchsorted(jnp.sort(scores + slack), flags.score)

    log_rank = jnp.log1p(as_high.astype(jnp.float64))
    log_naive_p = log_rank - math.log1p(len(scores))
    log_p = {
        "stand-da": log_rank - jnp.log1p(above_cut),
        "naive": log_naive_p,
        "bonferroni": log_naive_p + problem.sizes.sum() * math.log(2),
    }[method]
    status = first_that_applies((~jnp.isfinite(scores).all(), Status.NOT_FINITE))
    return Answer(flags.score, jnp.minimum(log_p, 0.0), log_naive_p, status)


def calibration_complaints(result: Result, calibration_rows: int, level: float) -> list[str]:
    """A warning if too few calibration rows are above the cut for any p-value to reach `level`."""
    tested = np.flatnonzero(np.asarray(result.status) == Status.OK)
    if not len(tested):
        return []
    # The naive and the selective p-value share their numerator.
    ratios = np.asarray(result.naive_p_value)[tested] / np.asarray(result.p_value)[tested]
    above_cut = round(ratios.min() * (1 + calibration_rows)) - 1
    if level == 0 or level * (1 + above_cut) >= 1 - TIE_RTOL:
        return []
    return [
        f"No p-value can reach {level:g}: that takes {math.ceil(1 / level - TIE_RTOL) - 1} "
        f"calibration rows above the cut, and only {above_cut} of the {calibration_rows} are. "
        "Use more calibration rows, or a higher contamination."
    ]
