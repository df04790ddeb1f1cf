"""The steps that the commands share.

The estimator takes seconds to import, so it is loaded only once the files have been read.
"""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

import standda_jax as sd
from standda_jax.basics.atomic import write_atomically
from standda_jax.basics.text import inert
from standda_jax.cli.flags import FORMAT_FLAGS
from standda_jax.tables.columns import Columns
from standda_jax.tables.grid import Format
from standda_jax.tables.loading import Loaded, Roles, load
from standda_jax.tables.output import as_csv
from standda_jax.tables.table import read_table

PARAMETERS = (
    *("contamination", "level", "correction", "confidence", "test", "holdout", "scaling"),
    *("error", "extractor", "autoencoder", "approximate", "backend"),
)
INPUTS = ("source", "target", "calibration", "extractor", "autoencoder")


def parameters(options: Namespace) -> dict[str, Any]:
    given = {
        name: value for name in PARAMETERS if (value := getattr(options, name, None)) is not None
    }
    return given | {"progress": not options.quiet}


def new_detector(options: Namespace) -> "sd.StandDA":
    return sd.StandDA(random_state=options.seed, sort_columns=True, **parameters(options))


def load_tables(options: Namespace, fitted_on: Columns | None = None) -> Loaded:
    others = options.target, getattr(options, "calibration", None)
    formats = (
        Format(**dict(zip(FORMAT_FLAGS, values, strict=True)))
        for values in zip(*(getattr(options, flag) for flag in FORMAT_FLAGS), strict=True)
    )
    source = read_table(options.source, next(formats))
    target, calibration = (path and read_table(path, next(formats)) for path in others)
    roles = Roles(
        options.ignore, options.id, options.split_by, options.target_value, options.missing
    )
    order_matters = getattr(options, "autoencoder", None) is not None
    tables = load(source, target, calibration, roles, fitted_on, order_matters)
    for warning in tables.warnings:
        warn(warning)
    return tables


def deliver(report: "sd.Report", options: Namespace, labels: pd.Index, notes: list[str]) -> None:
    """Whatever fails to be written, the rest is tried, and the results are printed."""
    report.warnings = (*notes, *report.warnings)
    try:
        try:
            if options.output is not None:
                write_atomically(options.output, as_csv(report.to_frame(), labels))
        finally:
            if options.report is not None:
                report.to_html(options.report)
    finally:
        print(report.to_text())


@contextmanager
def plain_warnings() -> Iterator[None]:
    """They read better without a file name and a line of code."""
    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, module=r"standda_jax\.cli")
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        yield


def warn(text: str) -> None:
    print(f"standda: warning: {inert(text)}", file=sys.stderr)


def check_outputs(options: Namespace, outputs: tuple[str, ...], inputs: tuple[str, ...]) -> None:
    """Refuse before training what could not, or must not, be written after it."""
    taken = [(path, "an input file") for name in inputs if (path := getattr(options, name, None))]
    for flag in outputs:
        if (path := getattr(options, flag)) is None:
            continue
        for other, role in taken:
            if _is_same_file(path, other):
                raise ValueError(f"--{flag} {path} is {role}. Choose another name.")
        if path.is_dir():
            raise ValueError(f"--{flag} {path} is a folder. Give the name of a file.")
        folder, is_device = path.resolve().parent, path.exists() and not path.is_file()
        may_create = is_device or (folder.is_dir() and os.access(folder, os.W_OK))
        if not may_create or (path.exists() and not os.access(path, os.W_OK)):
            raise ValueError(
                f"--{flag} {path} cannot be written: no such folder, or no permission."
            )
        taken.append((path, f"the file of --{flag} too"))


def _is_same_file(one: Path, other: Path) -> bool:
    both_exist = one.exists() and other.exists()
    return one.samefile(other) if both_exist else one.resolve() == other.resolve()
