"""What is settled once for a whole run, before any model is trained."""

from typing import NamedTuple

import numpy as np

from standda_jax.basics.checks import check_choice, check_share
from standda_jax.basics.precision import is_constant
from standda_jax.basics.threads import check_process
from standda_jax.estimator.choosing import Choice, choice_by_options, choice_by_values
from standda_jax.estimator.covariance import dependent_columns
from standda_jax.estimator.normality import violations_in, wild_violations
from standda_jax.estimator.parameters import Parameters, check_ranges, options_for
from standda_jax.estimator.policies import GAUSSIAN, POLICIES, ROBUST
from standda_jax.estimator.pretrained import Pretrained
from standda_jax.estimator.scaling import Scaling, ScalingChoice, fit_scalers
from standda_jax.inference.hypotheses.student_null import MIN_NULL_ROWS
from standda_jax.tables.categories import category_keys
from standda_jax.tables.columns import Columns, Rows
from standda_jax.training.recipe import Recipe

MIN_VALUES = 20  # of a column with gaps, unless it has them in less than half of the rows
MAX_CATEGORY_SHARE = 0.5  # of the rows


class Setup(NamedTuple):
    """The parameters, checked, and what follows from them alone."""

    params: Parameters
    columns: Columns
    test: str  # for "auto", that of the two which it may become that has every option
    recipe: Recipe
    pretrained: Pretrained | None
    holdout: float

    @property
    def scaling(self) -> Scaling:
        """The parameter, with "auto" settled."""
        if self.params.scaling != "auto":
            return self.params.scaling
        if self.pretrained:
            return "none"
        return "normal-scores" if self.test == ROBUST else "domain"

    @property
    def learns_scores(self) -> bool:
        """Whether a row's score depends on the training rows."""
        return not self.pretrained or self.scaling != "none"

    @property
    def learns_nothing(self) -> bool:
        """Whether the user has given all that testing needs."""
        calibrated = self.test == "conformal" and self.holdout == 0
        return not self.learns_scores and (calibrated or self.params.cov is not None)


class Plan(NamedTuple):
    """A setup with its final test, and what the whole tables showed."""

    setup: Setup
    reason: str
    violations: list[str]  # of the Gaussian assumption
    warnings: list[str]
    target_rows: int
    unused: np.ndarray  # marks the columns that have too few values


def set_up(params: Parameters, columns: Columns, calibration_is_given: bool = False) -> Setup:
    """Check every parameter."""
    check_process()
    check_ranges(params)
    choice = choice_by_options(params, has_gaps=False)
    test = options_for(params, choice.test if choice else GAUSSIAN).test
    check_choice("scaling", params.scaling, ScalingChoice)
    check_share("holdout", params.holdout)
    if params.cov is not None and not POLICIES[test].assumes_gaussian:
        raise ValueError(f"test={test!r} takes no cov.")
    recipe = Recipe.from_params(params.get_params())
    pretrained = Pretrained.read(params, len(columns.labels))
    holdout = 0.0 if calibration_is_given else params.holdout
    setup = Setup(params, columns, test, recipe, pretrained, holdout)
    if columns.context and test != ROBUST:
        raise ValueError(f"A context needs the {ROBUST!r} test, but the options ask for {test!r}.")
    if columns.context and setup.scaling == "none":
        raise ValueError("A context is part of the scaling, so it does not go with scaling='none'.")
    return setup


def make_plan(setup: Setup, source: Rows, target: Rows, training_targets: list[Rows]) -> Plan:
    """Settle the test from the whole tables, so that one test serves all folds."""
    columns, values = setup.columns, target.values
    gaps = np.isnan(values)
    if len(values) > 1 and not gaps.any() and is_constant(values).all():
        raise ValueError(
            f"All {len(values)} target rows are equal, so none can stand out. Check the export."
        )
    _check_categories(target, columns)
    unused = (~gaps).sum(axis=0) < min(MIN_VALUES, len(values) / 2)
    if len(values) and unused.all():
        raise ValueError("No column of the target has enough values to learn from.")

    has_gaps = bool(gaps.any() or np.isnan(source.values).any())
    choice: Choice | None = choice_by_options(setup.params, has_gaps)
    violations, seen = [], [source.values, values]
    if POLICIES[choice.test if choice else GAUSSIAN].assumes_gaussian:
        if len(source) and len(target) and setup.scaling == "normal-scores":
            scalers = fit_scalers(source.values, values, setup.scaling)
            seen = [scalers["source"](source), scalers["target"](target)]
        violations = violations_in(seen[1], columns)
        violations += [] if setup.learns_nothing else wild_violations(seen[1], columns)
    parts = [rows.values for rows in training_targets]
    choice = choice or choice_by_values(violations, seen[0], values, parts, columns)

    warnings = []
    if unused.any():
        names = columns.names(unused)
        warnings.append(
            f"Left out columns with too few values in the target to learn from: {names}."
        )
    if choice.test == ROBUST and len(values) >= MIN_NULL_ROWS:
        warnings += _degeneracy_warnings(values, unused, columns)
    return Plan(
        setup._replace(test=choice.test), choice.reason, violations, warnings, len(values), unused
    )


def _check_categories(target: Rows, columns: Columns) -> None:
    for label, cells in zip(columns.context, target.categories.T, strict=True):
        if (count := len(category_keys(cells)[1])) > max(MAX_CATEGORY_SHARE * len(cells), 1):
            raise ValueError(
                f"The context column {label!r} has {count} categories in {len(cells)} target rows, "
                "so most rows have no others to be compared with. Use a column with fewer."
            )


def _degeneracy_warnings(rows: np.ndarray, unused: np.ndarray, columns: Columns) -> list[str]:
    """Name what the Gaussian tests would refuse in the target's rows, and the robust one takes."""
    (count, width), warnings = rows.shape, []
    ordered = [np.sort(column[~np.isnan(column)]) for column in rows.T]
    fixed = ~unused & [len(x) > 1 and (is_constant(x[1:]) or is_constant(x[:-1])) for x in ordered]
    if fixed.any():
        warnings.append(
            "These columns are constant in the target's training rows, or in all but one: "
            f"{columns.names(fixed)}. A row with another value there is likely to be significant."
        )
    complete = rows[~np.isnan(rows[:, ~unused]).any(axis=1)]
    if count <= width:
        warnings.append(
            f"With {width} columns and only {count} target rows, little can be learnt of how the "
            "columns go together."
        )
    elif len(complete) > max(width, count / 2):
        involved = dependent_columns(complete, ~fixed & ~unused & ~is_constant(complete))
        if involved.any():
            warnings.append(
                "These columns follow from one another in the target's training rows: "
                f"{columns.names(involved)}. They weigh more than the others for that."
            )
    return warnings
