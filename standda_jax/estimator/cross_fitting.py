"""Testing every row of a table with a detector that never saw it."""

import threading
from typing import Any

import numpy as np

from standda_jax.basics.checks import whole_number
from standda_jax.basics.progress import progress_bar
from standda_jax.basics.threads import side_by_side, stop_if_cancelled, thread_count
from standda_jax.diagnostics.batches import calibration_overlap_notes
from standda_jax.diagnostics.note import Note
from standda_jax.estimator.choosing import flags_by_threshold, options_for
from standda_jax.estimator.evaluate import (
    Batch,
    Outcome,
    batch_notes,
    calibration_rows,
    evaluate,
    report_on,
)
from standda_jax.estimator.fitting import finish, learn
from standda_jax.estimator.parameters import Parameters, random_generator
from standda_jax.estimator.plan import Plan, make_plan
from standda_jax.report.report import Report
from standda_jax.tables.records import assign_folds

TESTING_SHARE = 0.25  # of a fold's progress
# With more folds, a small target's models see more of its rows, and two seeds agree more.
FOLDS, MANY_FOLDS = 3, 8
SMALL_ROWS, SMALL_CELLS = 600, 20_000


def cross_fit(params: Parameters, source: Any, target: Any, calibration: Any) -> Report:
    """See `StandDA.fit_test`."""
    plan = make_plan(params, source, target, keeps=False, has_calibration=calibration is not None)
    return report_on_folds(plan, *run_folds(plan, calibration))


def report_on_folds(plan: Plan, outcomes: list[Outcome], notes: list[Note]) -> Report:
    """Make the report from what `run_folds` returns."""
    notes = notes + batch_notes(outcomes, plan.target, plan.params.level)
    return report_on(outcomes, notes, plan.target, plan.differences, plan.params)


def run_folds(plan: Plan, calibration: Any = None) -> tuple[list[Outcome], list[Note]]:
    """Return each fold's detector with what it found, and the notes on the tables."""
    params, others, tested = plan.params, plan.source.rows, plan.target.rows
    rng, notes = random_generator(params), plan.table_notes()
    known = calibration_rows(calibration, plan.test, params, plan.request.columns)
    if known is not None:
        every = np.vstack([others.values, tested.values])
        notes += calibration_overlap_notes(known.values, every, np.empty(0, np.uint64))
    options = options_for(params, plan.test)
    by_threshold = flags_by_threshold(params, plan.test, True)
    count = _fold_count(params.folds, tested.values, by_threshold)
    folds = assign_folds(
        others.values, tested.values, tested.groups, count, rng, plan.fitter.keeps_copies_together
    )
    if plan.learns_nothing:
        folds = np.zeros_like(folds[0]), np.zeros_like(folds[1])

    # Each fold has random numbers of its own, so that no result depends on which runs first.
    numbers = np.unique(folds[1]).tolist() or [0]
    jobs = list(zip(numbers, rng.spawn(len(numbers)), strict=True))
    progress = progress_bar("Training and testing", params.progress, len(jobs))
    learning = threading.Lock()

    def advance(share: float) -> None:
        stop_if_cancelled()
        progress.update(share)

    def run_fold(job: tuple[int, np.random.Generator]) -> Outcome:
        fold, rng = job
        trains = [(own != fold) | plan.learns_nothing for own in folds]
        try:
            # This holds the interpreter. In turns, one fold trains while the next is prepared.
            with learning:
                stop_if_cancelled()
                learnt = learn(plan, others[trains[0]], tested[trains[1]], rng)
        except ValueError as error:
            share = f"{count - 1}/{count}"
            raise ValueError(f"{error} (Each model trains on about {share} of the rows.)") from None
        per_step = (1 - TESTING_SHARE) / max(plan.recipe.steps, 1)
        fitted = finish(plan, learnt, rng, lambda x: advance(x * per_step))
        target = plan.target.only(folds[1] == fold)
        batch = Batch(others[folds[0] == fold], target, by_threshold, calibration=known)
        return evaluate(fitted, params, options, batch, lambda x: advance(x * TESTING_SHARE))

    with progress:
        # Another framework's network may not be safe to call from several threads.
        return side_by_side(run_fold, jobs, 1 if plan.pretrained else thread_count()), notes


def _fold_count(folds: Any, target: np.ndarray, by_threshold: bool) -> int:
    if not isinstance(folds, str) or folds != "auto":
        return whole_number("folds", folds, least=2)
    # Ranks need large folds, since each rounds its share of flags down.
    is_small = by_threshold and len(target) <= SMALL_ROWS and target.size <= SMALL_CELLS
    return MANY_FOLDS if is_small else FOLDS
