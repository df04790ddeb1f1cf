"""The steps that the commands share.

The estimator takes seconds to import, so it is loaded only once the files have been read.
"""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import standda_jax as sd
from standda_jax.basics.text import inert
from standda_jax.cli.flags import FORMAT_FLAGS
from standda_jax.tables.columns import Columns
from standda_jax.tables.faults import Fault, noted_in, raise_any
from standda_jax.tables.formats.grid import Format
from standda_jax.tables.loading import Loaded, load
from standda_jax.tables.roles import Roles
from standda_jax.tables.table import Table, read_table

PARAMETERS = (
    *("contamination", "level", "correction", "confidence", "test", "holdout", "scaling"),
    *("error", "extractor", "autoencoder", "approximate", "input_shape", "backend"),
)


def parameters(options: Namespace) -> dict[str, Any]:
    given = {
        name: value for name in PARAMETERS if (value := getattr(options, name, None)) is not None
    }
    if (output := getattr(options, "network_output", None)) is not None:
        given["output"] = int(output) if output.isdecimal() else output
    return given | {"progress": not options.quiet}


def new_detector(options: Namespace) -> "sd.StandDA":
    return sd.StandDA(random_state=options.seed, sort_columns=True, **parameters(options))


def load_tables(options: Namespace, fitted_on: Columns | None = None) -> Loaded:
    """All files of the command line, or one error that names all that is wrong with them."""
    paths = [options.source, options.target, getattr(options, "calibration", None)]
    if options.alone:
        paths[:2] = None, options.source
    formats = (
        Format(**dict(zip(FORMAT_FLAGS, values, strict=True)))
        for values in zip(*(getattr(options, flag) for flag in FORMAT_FLAGS), strict=True)
    )
    faults: list[Fault] = []
    tables: list[Table | None] = [None, None, None]
    for place, path in enumerate(paths):
        with noted_in(faults):
            tables[place] = path and read_table(path, next(formats))
    if not any(tables):
        raise_any(faults)
    roles = Roles(
        *(options.ignore, options.id, options.split_by, options.target_value, options.missing),
        missing_values=options.missing_value,
        columns=options.columns,
    )
    order_matters = getattr(options, "autoencoder", None) is not None
    loaded = load(tables[0], tables[1], tables[2], roles, fitted_on, order_matters, faults)
    for warning in loaded.warnings:
        warn(warning)
    return loaded


@contextmanager
def plain_warnings() -> Iterator[None]:
    """They read better without a file name and a line of code."""
    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, module=r"standda_jax\.cli")
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        yield


def warn(text: str) -> None:
    print(f"standda: warning: {inert(text)}", file=sys.stderr)
