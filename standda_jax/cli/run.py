"""`standda run`: test the target's rows, each with a model that never saw it."""

from argparse import Namespace

from standda_jax.cli.outputs import INPUTS, OUTPUTS, check_outputs, deliver, files_of
from standda_jax.cli.steps import load_tables, new_detector


def execute(options: Namespace) -> None:
    check_outputs(options, OUTPUTS, INPUTS)
    tables = load_tables(options)
    from standda_jax.estimator.cross_fitting import fit_and_test

    report = fit_and_test(new_detector(options), tables.source, tables.target, tables.calibration)
    deliver(report, options, files_of(options, tables), tables)
