"""`standda test`: test new rows with a saved detector."""

from argparse import Namespace

import standda_jax as sd
from standda_jax.cli.outputs import INPUTS, check_outputs, deliver, files_of
from standda_jax.cli.steps import load_tables, parameters, plain_warnings, warn
from standda_jax.tables.columns import Columns


def execute(options: Namespace) -> None:
    check_outputs(options, ("output", "report"), (*INPUTS, "model"))
    if options.alone and (options.calibration or options.confidence):
        raise ValueError("--calibration and --confidence need a SOURCE as well as a TARGET.")
    detector = sd.StandDA.load(options.model).set_params(**parameters(options))
    names = getattr(detector, "feature_names_in_", None)
    labels = range(detector.n_features_in_) if names is None else names
    tables = load_tables(options, Columns(tuple(labels), named=names is not None))
    with plain_warnings():
        if tables.source is None:
            report = detector.test_rows(tables.target)
        else:
            report = detector.test(tables.source, tables.target, calibration=tables.calibration)
    for warning in detector.warnings_:
        warn(warning)
    deliver(report, options, tables.target_labels, tables.warnings, files_of(options, tables))
