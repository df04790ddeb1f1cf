"""Testing every row of a table with a detector that never saw it."""

import threading
from typing import Any

import numpy as np

from standda_jax.basics.checks import whole_number
from standda_jax.basics.progress import progress_bar
from standda_jax.basics.threads import side_by_side, stop_if_cancelled, thread_count
from standda_jax.estimator.batch_checks import (
    calibration_overlap_warnings,
    stuck_warnings,
    unseen_warnings,
)
from standda_jax.estimator.choosing import takes_gaps
from standda_jax.estimator.evaluate import Outcome, calibration_rows, evaluate, report_on
from standda_jax.estimator.fitting import finish, prepare
from standda_jax.estimator.folds import assign_folds
from standda_jax.estimator.logs import log_warnings
from standda_jax.estimator.parameters import Parameters, context_of, random_generator
from standda_jax.estimator.plan import make_plan, set_up
from standda_jax.estimator.policies import POLICIES
from standda_jax.estimator.reading import gaps_note, read_rows
from standda_jax.report.report import Report
from standda_jax.tables.columns import Columns, Rows, row_labels

TESTING_SHARE = 0.25  # of a fold's progress


def cross_fit(params: Parameters, source: Any, target: Any, calibration: Any) -> Report:
    """See `StandDA.fit_test`."""
    columns = Columns.of(source, target, context_of(params))
    setup, rng = set_up(params, columns, calibration is not None), random_generator(params)
    others = read_rows(params, columns, source, "source", takes_gaps(params))
    tested = read_rows(params, columns, target, "target", takes_gaps(params))
    values = others.rows.values, tested.rows.values
    warnings = (
        others.warnings
        + tested.warnings
        + log_warnings(tested.rows, columns, row_labels(target)[tested.positions])
    )
    known = calibration_rows(calibration, setup.test, params, columns)
    if known is not None:
        warnings += calibration_overlap_warnings(
            known.values, np.vstack(values), np.empty(0, np.uint64)
        )
    count = whole_number("folds", params.folds, least=2)
    folds = assign_folds(*values, count, rng, POLICIES[setup.test].keeps_copies_together)
    if setup.learns_nothing:
        folds = np.zeros_like(folds[0]), np.zeros_like(folds[1])

    def part(chosen: np.ufunc, fold: int) -> tuple[Rows, Rows]:
        if setup.learns_nothing:
            return others.rows, tested.rows
        return others.rows[chosen(folds[0], fold)], tested.rows[chosen(folds[1], fold)]

    numbers = np.unique(folds[1]).tolist() or [0]
    plan = make_plan(setup, others.rows, tested.rows, [part(np.not_equal, x)[1] for x in numbers])
    # Each fold has random numbers of its own, so that no result depends on which runs first.
    jobs = list(zip(numbers, rng.spawn(len(numbers)), strict=True))
    progress = progress_bar("Training and testing", params.progress, len(jobs))
    preparing = threading.Lock()

    def run_fold(job: tuple[int, np.random.Generator]) -> Outcome:
        def advance(share: float) -> None:
            stop_if_cancelled()
            progress.update(share)

        fold, rng = job
        try:
            # This holds the interpreter. In turns, one fold trains while the next is prepared.
            with preparing:
                stop_if_cancelled()
                prepared = prepare(plan, *part(np.not_equal, fold), rng, keeps=False)
        except ValueError as error:
            share = f"{count - 1}/{count}"
            raise ValueError(f"{error} (Each model trains on about {share} of the rows.)") from None
        per_step = (1 - TESTING_SHARE) / max(setup.recipe.steps, 1)
        fitted = finish(plan.setup, prepared, rng, lambda x: advance(x * per_step))
        batch, positions = part(np.equal, fold), tested.positions[folds[1] == fold]
        outcome = evaluate(
            fitted,
            params,
            *batch,
            positions,
            lambda x: advance(x * TESTING_SHARE),
            calibration=known,
        )
        stuck = stuck_warnings(outcome.findings, batch[1].values, row_labels(target))
        return outcome._replace(warnings=outcome.warnings + stuck)

    with progress:
        # Another framework's network may not be safe to call from several threads.
        outcomes = side_by_side(run_fold, jobs, 1 if setup.pretrained else thread_count())
    warnings += [text for outcome in outcomes for text in outcome.warnings]
    warnings += unseen_warnings([outcome.unseen for outcome in outcomes])
    notes = gaps_note(others.rows, tested.rows, plan.unused)
    return report_on(outcomes, target, params, warnings, notes)
