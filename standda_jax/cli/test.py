"""`standda test`: test new rows with a saved detector."""

from argparse import Namespace

import standda_jax as sd
from standda_jax.cli.outputs import INPUTS, check_outputs, deliver, files_of
from standda_jax.cli.steps import load_tables, missing_rule, parameters, plain_warnings, warn


def execute(options: Namespace) -> None:
    check_outputs(options, ("output", "report"), (*INPUTS, "model"))
    if options.alone and (options.calibration or options.confidence):
        raise ValueError("--calibration and --confidence need a SOURCE as well as a TARGET.")
    detector = sd.StandDA.load(options.model).set_params(**parameters(options))
    if detector._fitted.columns.context and not detector._fitted.columns.named:
        raise ValueError(
            f"{options.model} knows its context by position only. Fit it on DataFrames, or with "
            "`standda fit`, to use it on files."
        )
    params = detector.get_params()
    # Single rows always get the Student test.
    test = (None, None) if options.alone else (params["test"], params["confidence"])
    tables = load_tables(options, detector._fitted.columns, missing_rule(params["missing"], *test))
    with plain_warnings():
        if tables.source is None:
            report = detector.test_rows(tables.target)
        else:
            report = detector.test(tables.source, tables.target, calibration=tables.calibration)
    for warning in detector.warnings_:
        warn(warning)
    deliver(report, options, files_of(options, tables), tables)
