"""What the commands do, once their arguments are parsed.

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
from standda_jax.atomic import write_atomically
from standda_jax.columns import Columns
from standda_jax.flags import FORMAT_FLAGS
from standda_jax.tables.grid import Format
from standda_jax.tables.loading import Loaded, Roles, load
from standda_jax.tables.output import as_csv
from standda_jax.tables.table import read_table
from standda_jax.views.terminal import describe
from standda_jax.views.wording import inert, paragraph

PARAMETERS = (
    *("contamination", "level", "correction", "confidence", "test", "holdout", "scaling"),
    *("error", "extractor", "autoencoder", "approximate"),
)
INPUTS = ("source", "target", "calibration", "extractor", "autoencoder")


def run(options: Namespace) -> None:
    """Test the target's rows, cross-fitted."""
    _check_outputs(options, ("output", "report"), INPUTS)
    tables = _load(options)
    with _plain_warnings():
        report = _new_detector(options).fit_test(*tables[:2], calibration=tables.calibration)
    _deliver(report, options, tables.target_labels, tables.warnings)


def fit(options: Namespace) -> None:
    """Train a detector, and save it."""
    _check_outputs(options, ("model",), INPUTS)
    source, target, *_ = _load(options)
    with _plain_warnings():
        detector = _new_detector(options).fit(source, target)
    detector.set_params(progress=True).save(options.model)
    print(
        paragraph(
            f"Fitted on {len(source)} source rows and {len(target)} target rows of "
            f"{target.shape[1]} columns, and saved to {options.model}. Test other rows than these."
        ),
        paragraph(detector._fitted.verdict),
        sep="\n\n",
    )


def test(options: Namespace) -> None:
    """Test new rows with a saved detector."""
    _check_outputs(options, ("output", "report"), (*INPUTS, "model"))
    detector = sd.StandDA.load(options.model).set_params(**_parameters(options))
    tables = _load(options, detector._fitted.prepared.columns)
    with _plain_warnings():
        report = detector.test(*tables[:2], calibration=tables.calibration)
    for warning in detector._fitted.complaints:
        _warn(warning)
    _deliver(report, options, tables.target_labels, tables.warnings)


def demo(options: Namespace) -> None:
    """`run` on real data whose anomalies are known."""
    _check_outputs(options, ("output", "report"), ())
    from standda_jax.datasets.demo import breast_cancer_demo

    source, target, diagnosis = breast_cancer_demo()
    introduction = (
        f"Breast Cancer Wisconsin: {target.shape[1]} measurements of cell nuclei. The source has "
        f"{len(source)} samples of fine texture, the target {len(target)} of coarse texture, "
        f"{(diagnosis == 'malignant').sum()} of them malignant. The detector sees no diagnosis."
    )
    print(paragraph(introduction), end="\n\n", flush=True)
    labels = pd.MultiIndex.from_arrays([target.index, diagnosis], names=["row", "diagnosis"])
    with _plain_warnings():
        detector = sd.StandDA(random_state=0, **_parameters(options))
        report = detector.fit_test(source, target.set_axis(labels))
    _deliver(report, options, labels, [])


def _parameters(options: Namespace) -> dict[str, Any]:
    given = {
        name: value for name in PARAMETERS if (value := getattr(options, name, None)) is not None
    }
    return given | {"progress": not options.quiet}


def _new_detector(options: Namespace) -> "sd.StandDA":
    return sd.StandDA(random_state=options.seed, sort_columns=True, **_parameters(options))


def _load(options: Namespace, fitted_on: Columns | None = None) -> Loaded:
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
        _warn(warning)
    return tables


def _deliver(report: "sd.Report", options: Namespace, labels: pd.Index, notes: list[str]) -> None:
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
        print(describe(report._contents()))


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """They read better without a file name and a line of code."""
    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, module=__name__)
        warnings.showwarning = lambda message, *_, **__: _warn(str(message))
        yield


def _warn(text: str) -> None:
    print(f"standda: warning: {inert(text)}", file=sys.stderr)


def _check_outputs(options: Namespace, outputs: tuple[str, ...], inputs: tuple[str, ...]) -> None:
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
