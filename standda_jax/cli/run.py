"""`standda run`: test the target's rows, each with a model that never saw it."""

from argparse import Namespace

from standda_jax.cli.outputs import INPUTS, check_outputs, deliver, files_of
from standda_jax.cli.steps import load_tables, new_detector, plain_warnings


def execute(options: Namespace) -> None:
    check_outputs(options, ("output", "report"), INPUTS)
    tables = load_tables(options)
    assert tables.source is not None
    with plain_warnings():
        report = new_detector(options).fit_test(
            tables.source, tables.target, calibration=tables.calibration
        )
    deliver(report, options, files_of(options, tables), tables)
