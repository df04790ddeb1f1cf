"""From training rows to a `Fitted`: `prepare` needs no networks, and `finish` adds them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.distributions.conditional import fill_missing
from standda_jax.distributions.scatter import ROUGH_RTOL, fit_scatter
from standda_jax.estimator.covariance import covariance_if_any, given_covariance, sample_covariance
from standda_jax.estimator.fitted import Fitted
from standda_jax.estimator.folds import fingerprints, split_rows
from standda_jax.estimator.normality import FEW_ROWS, few_rows_violations
from standda_jax.estimator.null_fit import MAX_ROWS, Sample, fit_null, measure_as_new
from standda_jax.estimator.parameters import requested_test
from standda_jax.estimator.plan import Plan, Setup
from standda_jax.estimator.policies import POLICIES, ROBUST
from standda_jax.estimator.scaling import (
    Domain,
    Scaler,
    fit_scalers,
    mean_and_spread,
    robust_scaler,
)
from standda_jax.estimator.suspects import find_suspects
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS
from standda_jax.network.forward import plain_scores
from standda_jax.tables.columns import Rows

QUANTILES = 256
# Of each domain, for the Student test without a context. More would only cost time.
MAX_TRAINING_ROWS = 20_000
# Wild values, which robust scaling keeps far out, must not dominate a minibatch.
TRAINING_LIMIT = 8.0
OTHER: dict[Domain, Domain] = {"source": "target", "target": "source"}
ROUGH_COVARIANCE = (
    f"The covariance comes from fewer than {FEW_ROWS} target rows but is treated as exact, so "
    "p-values tend to be too small. Use more target rows or the 'chi' test, or give the covariance."
)


class Prepared(NamedTuple):
    """A detector without networks, and the rows that are left for them."""

    fitted: Fitted
    rows: dict[Domain, Rows]
    kept: dict[Domain, np.ndarray]  # marks the rows that are no suspects
    samples: dict[Domain, Sample]  # for the null, the target's first; empty if it needs none


def prepare(
    plan: Plan, source: Rows, target: Rows, rng: np.random.Generator, keeps: bool
) -> Prepared:
    """Check the training rows, and learn the scaling and any covariance from them.

    A detector that one `keeps` needs a null for single rows, whatever its test.
    """
    setup, params = plan.setup, plan.setup.params
    source, target = source.without_columns(plan.unused), target.without_columns(plan.unused)
    whole_target, aside = target, target[:0]
    sets_rows_aside = POLICIES[setup.test].sets_rows_aside and params.cov is None
    if sets_rows_aside:
        source, target, aside = _set_aside(setup, source, target, rng)
    least = MIN_NULL_ROWS if setup.test == ROBUST else 2
    if len(source) < 2 and setup.learns_scores:
        raise ValueError(f"Training needs at least 2 source rows, but has {len(source)}.")
    if len(target) < least:
        raise ValueError(f"Training needs at least {least} target rows, but has {len(target)}.")

    learns_in_sample = params.cov is None and not sets_rows_aside
    learnt_from = target.values if learns_in_sample else target.values[:0]
    if setup.learns_scores:
        learnt_from = np.vstack([source.values, target.values])
    repeated = _repeated_share(source.values, whole_target.values)

    rows: dict[Domain, Rows] = {"source": source, "target": target}
    if setup.test == ROBUST and not setup.columns.context:
        rows = {domain: _sampled(table, rng) for domain, table in rows.items()}
        whole_target = rows["target"]
    share = params.training_anomalies
    kept = {x: ~find_suspects(rows[x], rows[OTHER[x]], share) for x in rows}
    scalers = _scalers(setup, rows, kept)
    arguments = _arguments(setup, scalers["target"], aside if sets_rows_aside else rows["target"])
    is_rough = learns_in_sample and setup.test != ROBUST and len(target) < FEW_ROWS
    usual = rows["target"][kept["target"]] if setup.test == ROBUST else whole_target
    rows_for_cov = len(target) if learns_in_sample else None
    fitted = Fitted(
        test=setup.test,
        columns=setup.columns,
        unused=plan.unused,
        scalers=scalers,
        arguments=arguments,
        column_sd=mean_and_spread(usual.values)[1],
        learnt_from=np.unique(fingerprints(learnt_from)),
        set_aside=np.unique(fingerprints(aside.values)),
        repeated=repeated,
        violations=few_rows_violations(plan.target_rows, rows_for_cov) + plan.violations,
        reason=plan.reason,
        training_warnings=plan.warnings + [ROUGH_COVARIANCE] * is_rough,
        quantiles={
            "source": _quantiles(rows["source"].values),
            "target": _quantiles(whole_target.values),
        },
        scores={},
    )
    prepared = Prepared(fitted, rows, kept, {})
    if len(rows["target"]) < MIN_NULL_ROWS or not (keeps or setup.test == ROBUST):
        return prepared
    domains = [x for x in OTHER.values() if rows[x].has_cells.sum() >= MIN_NULL_ROWS]
    return prepared._replace(samples={x: _as_new(setup, prepared, x) for x in domains})


def finish(
    setup: Setup, prepared: Prepared, rng: np.random.Generator, advance: Callable[[int], object]
) -> Fitted:
    """Add the networks and the null."""
    fitted, (source, target) = prepared.fitted, (_for_networks(setup, prepared, x) for x in OTHER)
    if setup.pretrained:
        fitted = setup.pretrained.adopt(fitted, source, target)
    else:
        from standda_jax.training.train import train  # Flax and Optax take a second to import.

        is_standard = setup.test == ROBUST and setup.scaling in ("normal-scores", "domain")
        model, health = train(source, target, setup.recipe, rng, advance, decorrelate=is_standard)
        fitted = fitted._replace(model=model, health=health)
    if not prepared.samples:
        return fitted

    domains, samples = list(prepared.samples), list(prepared.samples.values())
    scores = [plain_scores(fitted.model, sample.rows) for sample in samples]
    null = fit_null(fitted.model, samples, scores, setup.params.training_anomalies)
    # The source's scores can raise `threshold_` only where they show the networks' optimism.
    counts = {x: rows.has_cells.sum() for x, rows in prepared.rows.items()}
    shows_optimism = not setup.pretrained and counts["source"] > counts["target"]
    ranked = {x: np.sort(y) for x, y in zip(domains[: 1 + shows_optimism], scores, strict=False)}
    return fitted._replace(arguments=fitted.arguments | {"null": null}, scores=ranked)


def _scalers(
    setup: Setup, rows: dict[Domain, Rows], kept: dict[Domain, np.ndarray]
) -> dict[Domain, Scaler]:
    if setup.test != ROBUST:
        return fit_scalers(rows["source"].values, rows["target"].values, setup.scaling)
    if setup.scaling == "normal-scores":
        return {x: robust_scaler(rows[x], kept[x], rows[OTHER[x]]) for x in rows}
    source, target = (rows[x].values[kept[x]] for x in OTHER)
    scalers = fit_scalers(source, target, setup.scaling)
    return {x: scalers[x].with_context(rows[x], kept[x]) for x in rows}


def _arguments(setup: Setup, scale: Scaler, rows: Rows) -> dict[str, Any]:
    """Learn the test's arguments that need no networks."""
    if setup.params.cov is not None:
        return {"cov": given_covariance(setup.params.cov, setup.columns, scale)}
    if setup.test == "conformal":
        return {"calibration": scale(rows)}
    if setup.test == ROBUST:
        # With "auto", a later call may bring an option that only the Gaussian test has.
        is_auto = requested_test(setup.params) == "auto" and not setup.columns.context
        cov = covariance_if_any(scale(rows), setup.columns) if is_auto else None
        return {} if cov is None else {"cov": cov}
    cov = sample_covariance(scale(rows), setup.columns)
    return {"cov": cov} | ({"cov_dof": len(rows) - 1} if setup.test == "chi" else {})


def _for_networks(setup: Setup, prepared: Prepared, domain: Domain) -> np.ndarray:
    """Return one domain's scaled rows. The Student test drops the suspects, and fills the gaps."""
    scaled = prepared.fitted.scalers[domain](prepared.rows[domain])
    if setup.test != ROBUST:
        return scaled
    scaled = scaled[prepared.kept[domain]]
    if np.isnan(scaled).any():
        fit = fit_scatter(scaled[:: math.ceil(len(scaled) / MAX_ROWS)], ROUGH_RTOL)
        scaled = fill_missing(scaled, fit.center, fit.shape)
    is_raw = setup.scaling == "none" or setup.pretrained
    return scaled if is_raw else scaled.clip(-TRAINING_LIMIT, TRAINING_LIMIT)


def _as_new(setup: Setup, prepared: Prepared, domain: Domain) -> Sample:
    """Measure one domain's rows with maps from as many rows as the target has."""

    def scaler_from(rows: Rows, kept: np.ndarray) -> Scaler:
        if setup.scaling != "normal-scores":
            return prepared.fitted.scalers[domain].with_context(rows, kept)
        if setup.test == ROBUST:
            return robust_scaler(rows, kept, prepared.rows[OTHER[domain]])
        return fit_scalers(rows.values, rows.values, setup.scaling)["target"]

    size = len(prepared.rows["target"])
    return measure_as_new(prepared.rows[domain], prepared.kept[domain], size, scaler_from)


def _set_aside(
    setup: Setup, source: Rows, target: Rows, rng: np.random.Generator
) -> tuple[Rows, Rows, Rows]:
    """Return the source and target rows that remain, and the target rows for the test alone."""
    share = setup.holdout if setup.learns_scores or not setup.holdout else 1.0
    together = POLICIES[setup.test].keeps_copies_together
    is_aside = split_rows(source.values, target.values, share, rng, together)[1]
    aside, width = target[is_aside], target.values.shape[1]
    if setup.test == "chi" and len(aside) <= width:
        needed = f"at least {math.ceil((width + 1) / share)}" if share else "a holdout, and more"
        raise ValueError(
            f"The chi test sets target rows aside for the covariance, and {width} columns need "
            f"{width + 1} of them. A holdout of {share:g} leaves {len(aside)} of {len(target)}: "
            f"training needs {needed} distinct target rows. Use more rows or fewer columns, or "
            "give the covariance."
        )
    if not setup.learns_scores:
        return source, target, aside
    if together:
        source = source[~np.isin(fingerprints(source.values), fingerprints(aside.values))]
    return source, target[~is_aside], aside


def _sampled(rows: Rows, rng: np.random.Generator) -> Rows:
    if len(rows) <= MAX_TRAINING_ROWS:
        return rows
    return rows[rng.choice(len(rows), MAX_TRAINING_ROWS, replace=False)]


def _quantiles(rows: np.ndarray) -> np.ndarray:
    """Return each column's values at evenly spaced ranks. A column without any gives NaN."""
    count, known = min(len(rows), QUANTILES), (~np.isnan(rows)).sum(axis=0)
    ranks = ((np.arange(count)[:, None] + 0.5) * known / max(count, 1)).astype(int)
    return np.take_along_axis(np.sort(rows, axis=0), ranks, axis=0)


def _repeated_share(source: np.ndarray, target: np.ndarray) -> float:
    rows = pd.Series(fingerprints(np.vstack([target, source])))
    return float(rows.duplicated(keep=False)[: len(target)].mean())
