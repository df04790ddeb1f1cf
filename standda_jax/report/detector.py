"""What a report says of the detectors behind it: their promise, their faults, and their source."""

from collections.abc import Sequence

import numpy as np

from standda_jax.diagnostics.note import Note, note
from standda_jax.fitted import Approximation, Fitted
from standda_jax.nulls.student import StudentRecord
from standda_jax.report.notes import ABOUT_THE_FIT, worded
from standda_jax.report.rules import stated

NAIVE = (
    "Do not read these p-values as error rates: the 'naive' method ignores that the rows were "
    "picked for their high scores."
)
PROMISES = {
    "student": "These p-values allow for heavy tails. They are exact for the distribution that was "
    "fitted to the training rows. Real rows only resemble it, so the error rate is measured, not "
    "proved, and on some tables it is higher than stated: see docs/choosing.md.",
    "conformal": "These p-values assume no distribution, only that normal target rows are like the "
    "calibration rows.",
}
OF_VISITS = (
    "Neighbouring visits are judged by one another, so their p-values are not independent: see "
    "docs/visits.md."
)
GAUSSIAN_PROMISE = (
    "These p-values assume Gaussian target rows. A check found no sign against that. They are "
    "exact for such rows, given their covariance."
)
DOUBTED_PROMISE = (
    "Do not read these p-values as error rates: they assume Gaussian target rows with a known "
    "covariance, and may be far too small here. {} The 'student' test is made for such tables: "
    "see docs/choosing.md."
)
FEW_TARGET_ROWS, FEW_ROWS = 15, 100  # the second in both tables together


def verdict_of(fitted: Fitted, assumes_gaussian: bool, method: str = "") -> str:
    """Say which test ran and why, and what its p-values are worth."""
    if method == "naive":
        return NAIVE
    promise = PROMISES.get(fitted.test, GAUSSIAN_PROMISE)
    if fitted.compared_with == "visits":
        promise += f" {OF_VISITS}"
    if assumes_gaussian and fitted.doubts:
        promise = DOUBTED_PROMISE.format(" ".join(map(worded, fitted.doubts)))
    return f"{worded(fitted.reason)} {promise} {worded_approximation(fitted.approximation)}".strip()


def worded_approximation(found: Approximation | None) -> str:
    """Say what replacing smooth activations did, if any were."""
    if found is None:
        return ""
    return (
        f"The flags and p-values are those of an approximated detector, in which "
        f"{' and '.join(found.replaced)} became piecewise linear, within {found.tolerance:g}. On "
        f"the rows that it was fitted on, its scores differ from the original's by at most "
        f"{found.gap:.2g}, beside a median score of {found.median_score:.3g}."
    )


def _common_notes(fits: Sequence[Fitted]) -> list[Note]:
    notes = [x for fit in fits for x in fit.notes]
    return [
        x
        for place, x in enumerate(notes)
        if notes.index(x) == place and 2 * notes.count(x) >= len(fits)
    ]


def notes_of(fits: Sequence[Fitted]) -> list[Note]:
    """List what most of the folds' fits have noted, any collapse, and each exact rule, once."""
    notes = [x for x in _common_notes(fits) if x.code not in ABOUT_THE_FIT]
    healths = [fit.health for fit in fits if fit.health and not fit.is_linear]
    if kept := [health.extractor for health in healths if health.has_collapsed[0]]:
        notes.append(note("extractor collapsed", kept=min(kept)))
    if any(health.has_collapsed[1] for health in healths):
        notes.append(note("autoencoder collapsed"))
    tables = [fit.relations.table for fit in fits if fit.relations]
    if rules := {tuple(rule[:-1] != 0): rule for table in tables for rule in table}:
        columns = fits[0].columns
        texts = ", and ".join(stated(rule, columns.labels).text for rule in rules.values())
        notes.append(note("rules", columns.picked(np.any(list(rules), axis=0)), rules=texts))
    return notes


def notes_of_detector(fitted: Fitted) -> list[Note]:
    """List the same for a detector that is kept."""
    notes = [x for own in fitted.detectors for x in notes_of([own])]
    return [x for place, x in enumerate(notes) if notes.index(x) == place]


def about_fits(fits: Sequence[Fitted]) -> list[str]:
    """Say how much the Student test took from the source, and whether the tables are too small."""
    students = [x.record for x in fits if isinstance(x.record, StudentRecord)]
    if not students or fits[0].profile.rows is None:
        return []
    (source, target), sentences = fits[0].profile.rows, []
    shape, scatter = np.mean([(1 - x.own_share, x.lent_scatter) for x in students], axis=0)
    if fits[0].columns.has_sites:
        sentences.append(
            "Each site is judged by its own typical values and spreads. The fewer rows it has, the "
            "more of those it borrows from the other sites, and all sites share the rest."
        )
    elif shape and fits[0].scalers["target"].is_plain:
        sentences.append(
            f"With {target:,} target rows, the source gave {scatter:.0%} of how the columns go "
            "together, and helped to say how far out normal rows lie."
        )
    elif shape:
        sentences.append(
            f"With {target:,} target rows, the fit took {shape:.0%} of the columns' shapes from "
            f"the source, and {scatter:.0%} of how the columns go together."
        )
    elif source:
        is_trained = fits[0].health is not None and not fits[0].is_linear
        taken = ": only the networks took anything from the source" * is_trained
        sentences.append(f"The target is large enough to stand alone{taken}.")
    if count := students[0].suspects:
        rows = f"{count:,} rows lay far out, and" if count > 1 else "One row lay far out, and"
        sentences.append(f"{rows} had no say in what a normal row is like.")
    if target < FEW_TARGET_ROWS or source + target < FEW_ROWS:
        sentences.append("With so few rows, only gross faults can be confirmed.")
    return sentences + [worded(x) for x in _common_notes(fits) if x.code in ABOUT_THE_FIT]
