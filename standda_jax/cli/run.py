"""`standda run`: test the target's rows, each with a model that never saw it."""

from argparse import Namespace

from standda_jax.cli.steps import (
    INPUTS,
    check_outputs,
    deliver,
    load_tables,
    new_detector,
    plain_warnings,
)


def execute(options: Namespace) -> None:
    check_outputs(options, ("output", "report"), INPUTS)
    tables = load_tables(options)
    with plain_warnings():
        report = new_detector(options).fit_test(*tables[:2], calibration=tables.calibration)
    deliver(report, options, tables.target_labels, tables.warnings)
