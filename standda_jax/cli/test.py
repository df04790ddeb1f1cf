"""`standda test`: test new rows with a saved detector."""

from argparse import Namespace

from standda_jax.cli.outputs import INPUTS, OUTPUTS, check_outputs, deliver, files_of
from standda_jax.cli.steps import load_tables, missing_rule, parameters
from standda_jax.estimator.choosing import batch_takes_gaps
from standda_jax.estimator.new_rows import evaluate_new
from standda_jax.estimator.parameters import Parameters
from standda_jax.storage.detectors import load_detector


def execute(options: Namespace) -> None:
    check_outputs(options, OUTPUTS, (*INPUTS, "model"))
    if options.alone and (options.calibration or options.confidence or options.flagging == "rank"):
        raise ValueError(
            "--calibration, --confidence and --flagging rank need a SOURCE as well as a TARGET."
        )
    settings, fitted = load_detector(options.model)
    if (fitted.columns.context or fitted.columns.of_visits) and not fitted.columns.named:
        raise ValueError(
            f"{options.model} knows its context or its subjects by position only. Fit it on "
            "DataFrames, or with `standda fit`, to use it on files."
        )
    if options.site_reports and not fitted.columns.has_sites:
        raise ValueError("--site-reports needs a detector that was fitted with --by.")
    params = Parameters().set_params(**settings | parameters(options))
    missing = missing_rule(params, batch_takes_gaps(fitted, params, options.alone))
    tables = load_tables(options, fitted.columns, missing)
    params.limits = {**(params.limits or {}), **options.limit}
    report = evaluate_new(fitted, params, tables.source, tables.target, None, tables.calibration)[0]
    deliver(report, options, files_of(options, tables), tables)
