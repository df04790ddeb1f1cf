"""What the commands do, once their arguments are parsed."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from standda_jax.datasets.demo import breast_cancer_demo
from standda_jax.estimator import StandDA
from standda_jax.report import Report, paragraph
from standda_jax.tables import read_tables
from standda_jax.terminal import describe


def run(
    source: Path,
    target: Path,
    output: Path | None,
    ignore: list[str],
    calibration: Path | None,
    seed: int,
    quiet: bool,
    **params: Any,
) -> None:
    """Test the target's rows, cross-fitted. `params` are the estimator's."""
    paths = [source, target] if calibration is None else [source, target, calibration]
    tables = read_tables(paths, ignore)
    if output is not None:
        _check_output(output, paths)
    for name in _row_counters(tables[1]):
        _warn(f"Column {name!r} only counts the rows. Leave it out with --ignore {name!r}.")
    detector = StandDA(random_state=seed, progress=not quiet, **params)
    report = _fit_test(detector, *tables)
    try:
        if output is not None:
            report.to_frame().to_csv(output)
    finally:
        print(describe(report))


def demo(quiet: bool) -> None:
    """`run` on real data whose anomalies are known."""
    source, target, diagnosis = breast_cancer_demo()
    introduction = (
        f"Breast Cancer Wisconsin: {target.shape[1]} measurements of cell nuclei. The source has "
        f"{len(source)} samples of fine texture, the target {len(target)} of coarse texture, "
        f"{(diagnosis == 'malignant').sum()} of them malignant. The detector sees no diagnosis."
    )
    print(paragraph(introduction), end="\n\n", flush=True)
    report = _fit_test(StandDA(random_state=0, progress=not quiet), source, target)
    print(describe(report, beside=diagnosis))


def _fit_test(
    detector: StandDA,
    source: pd.DataFrame,
    target: pd.DataFrame,
    calibration: pd.DataFrame | None = None,
) -> Report:
    with warnings.catch_warnings():
        # They are in the report, and read better without a file name and a line of code.
        warnings.filterwarnings("ignore", category=UserWarning, module=__name__)
        report = detector.fit_test(source, target, calibration=calibration)
    for warning in report.warnings:
        _warn(warning)
    return report


def _warn(text: str) -> None:
    print(f"standda: warning: {text}", file=sys.stderr)


def _row_counters(table: pd.DataFrame) -> list[str]:
    return [str(name) for name, column in table.items() if (column.diff().iloc[1:] == 1).all()]


def _check_output(output: Path, inputs: list[Path]) -> None:
    """Refuse before training what could not, or must not, be written after it."""
    if output.exists() and any(output.samefile(path) for path in inputs):
        raise ValueError(f"--output {output} is an input file. Choose another name.")
    if output.is_dir():
        raise ValueError(f"--output {output} is a folder. Give the name of a file.")
    if not os.access(output if output.exists() else output.parent, os.W_OK):
        raise ValueError(f"--output {output} cannot be written: no such folder, or no permission.")
