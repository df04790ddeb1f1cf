"""The conformal test: a flagged row's rank among the calibration rows that would be flagged too."""

import math
from types import ModuleType

import numpy as np

from standda_jax.inference.hypotheses.base import DirectTest
from standda_jax.inference.problem import Method, Options, Problem
from standda_jax.inference.result import Answer, Result, Status, first_that_applies
from standda_jax.inference.selection import TIE_RTOL, Selection
from standda_jax.network.forward import scores_and_rounding


class Conformal(DirectTest):
    """Valid if normal target rows and calibration rows are exchangeable."""

    name = "conformal"
    arguments = ("calibration",)

    def check_options(self, options: Options) -> None:
        super().check_options(options)
        if options.method == "oc" or options.alternative == "two-sided":
            raise ValueError("test='conformal' has no method='oc' and no two-sided form.")

    def answer(
        self, problem: Problem, selection: Selection, method: Method, xp: ModuleType
    ) -> Answer:
        scores, rounding = scores_and_rounding(problem.model, problem.calibration, xp)
        # A score that ties with the row's counts against it, and one that ties with the cut is not
        # above it. Both make the p-value larger.
        slack = TIE_RTOL * scores + 2 * rounding
        with np.errstate(invalid="ignore"):
            above_cut = (scores - slack > selection.cut).sum()
        as_high = len(scores) - xp.searchsorted(xp.sort(scores + slack), selection.score)

        log_rank = xp.log1p(as_high.astype(xp.float64))
        log_naive_p = log_rank - math.log1p(len(scores))
        log_p = {
            "stand-da": log_rank - xp.log1p(above_cut),
            "naive": log_naive_p,
            "bonferroni": log_naive_p + selection.n * math.log(2),
        }[method]
        status = first_that_applies((~xp.isfinite(scores).all(), Status.NOT_FINITE), xp=xp)
        return Answer(selection.score, xp.minimum(log_p, 0.0), log_naive_p, status)

    def warnings(
        self, problem: Problem, result: Result, options: Options, level: float
    ) -> list[str]:
        """Warn if too few calibration rows are above the cut for a p-value of `level`."""
        count = len(problem.calibration)
        tested = np.flatnonzero(np.asarray(result.status) == Status.OK)
        if not len(tested) or options.method != "stand-da":
            return []
        # The naive and the selective p-value share their numerator.
        ratios = np.asarray(result.naive_p_value)[tested] / np.asarray(result.p_value)[tested]
        above_cut = round(ratios.min() * (1 + count)) - 1
        if level == 0 or level * (1 + above_cut) >= 1 - TIE_RTOL:
            return []
        return [
            f"No p-value can reach {level:g}: that takes {math.ceil(1 / level - TIE_RTOL) - 1} "
            f"calibration rows above the cut, and only {above_cut} of the {count} are. "
            "Use more calibration rows, or a higher contamination."
        ]


TEST = Conformal()
