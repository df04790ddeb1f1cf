"""From training rows to a `Fitted`: the test's fitter needs no networks, and `finish` adds them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from standda_jax.basics.progress import progress_bar
from standda_jax.basics.threads import one_blas_thread
from standda_jax.diagnostics.note import Note
from standda_jax.estimator.parameters import Parameters, random_generator, requested_test
from standda_jax.estimator.plan import Plan, make_plan
from standda_jax.fitted import Fitted, Profile
from standda_jax.network.forward import plain_scores
from standda_jax.nulls.base import Learnt
from standda_jax.nulls.gaussian import with_covariance
from standda_jax.nulls.student import with_student
from standda_jax.nulls.threshold import Threshold
from standda_jax.scaling.fitting import mean_and_spread
from standda_jax.tables.columns import Rows
from standda_jax.tables.records import fingerprints

QUANTILES = 256


def fit_detector(params: Parameters, source: Any, target: Any) -> tuple[Fitted, list[Note]]:
    """See `StandDA.fit`. The notes are those on the tables, which the detector does not keep."""
    plan = make_plan(params, source, target, keeps=True)
    return fit_plan(plan), plan.table_notes()


def fit_plan(plan: Plan) -> Fitted:
    """Fit one detector to all rows."""
    params, rng = plan.params, random_generator(plan.params)
    shown = params.progress and not plan.pretrained
    with one_blas_thread(), progress_bar("Training", shown, plan.recipe.steps) as bar:
        learnt = learn(plan, plan.source.rows, plan.target.rows, rng)
        # Single rows need a null, and with "auto" a later call may ask for the paper's test.
        if not learnt.samples:
            learnt = with_student(learnt, plan.request, rng)
        elif requested_test(params) == "auto":
            learnt = with_covariance(learnt, plan.request)
        return finish(plan, learnt, rng, bar.update)


def learn(plan: Plan, source: Rows, target: Rows, rng: np.random.Generator) -> Learnt:
    """Learn all that needs no networks."""
    source, target = source.without_columns(plan.unused), target.without_columns(plan.unused)
    return plan.fitter.learn(source, target, plan.request, rng)


def finish(
    plan: Plan, learnt: Learnt, rng: np.random.Generator, advance: Callable[[int], object]
) -> Fitted:
    """Add the networks, and the threshold of their scores."""
    rows = learnt.prepared or {
        "source": learnt.scalers["source"](learnt.source.values, None),
        "target": learnt.scalers["target"](learnt.target.values, None),
    }
    health = approximation = None
    if plan.pretrained:
        model, approximation = plan.pretrained.adopt(np.vstack(list(rows.values())))
    else:
        from standda_jax.training.train import train  # Flax and Optax take a second to import.

        is_standard = learnt.prepared is not None and plan.request.scaling in (
            "normal-scores",
            "domain",
        )
        model, health = train(
            rows["source"], rows["target"], plan.recipe, rng, advance, is_standard
        )
    fitted = Fitted(
        test=plan.test,
        reason=plan.reason,
        scaling=plan.request.scaling,
        columns=plan.request.columns,
        categories=plan.target.categories,
        unused=plan.unused,
        scalers=learnt.scalers,
        records=learnt.records,
        profile=_profile(plan, learnt),
        doubts=learnt.doubts + plan.doubts,
        notes=plan.notes + learnt.notes,
        model=model,
        health=health,
        approximation=approximation,
    )
    if fitted.student is None:
        return fitted
    scores = [plain_scores(model, sample.rows[sample.kept]) for sample in learnt.samples]
    student = fitted.student._replace(threshold=Threshold.of(scores, fitted.student.own_share))
    return fitted._replace(records=learnt.records | {"student": student})


def _profile(plan: Plan, learnt: Learnt) -> Profile:
    source, target, aside = learnt.source.values, learnt.target.values, learnt.aside.values
    whole = np.vstack([target, aside]) if plan.request.learns_scores else target
    prints = fingerprints(np.vstack([whole, source]))
    learnt_from = prints[: len(target) * (plan.request.cov is None and not len(aside))]
    if plan.request.learns_scores:
        learnt_from = np.delete(prints, np.s_[len(target) : len(whole)])
    return Profile(
        column_sd=mean_and_spread(whole if learnt.kept is None else target[learnt.kept])[1],
        quantiles={"source": _quantiles(source), "target": _quantiles(whole)},
        learnt_from=np.unique(learnt_from),
        set_aside=np.unique(fingerprints(aside)),
        repeated=float(pd.Series(prints).duplicated(keep=False)[: len(whole)].mean()),
        seen=tuple(map(np.unique, learnt.target.categories.T)),
        rows=(len(plan.source.rows), len(plan.target.rows)),
        differences=plan.differences,
    )


def _quantiles(rows: np.ndarray) -> np.ndarray:
    """Return each column's values at evenly spaced ranks. A column without any gives NaN."""
    count, known = min(len(rows), QUANTILES), (~np.isnan(rows)).sum(axis=0)
    ranks = ((np.arange(count)[:, None] + 0.5) * known / max(count, 1)).astype(int)
    return np.take_along_axis(np.sort(rows, axis=0), ranks, axis=0)
