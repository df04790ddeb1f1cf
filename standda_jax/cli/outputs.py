"""Where the results go."""

import os
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import standda_jax as sd
from standda_jax.basics.atomic import descriptor_of, write_atomically
from standda_jax.cli.advice import with_flags
from standda_jax.tables.loading import Loaded
from standda_jax.tables.output import as_csv

INPUTS = ("source", "target", "calibration", "extractor", "autoencoder")
STANDARD_OUTPUT = Path("-")


def check_outputs(options: Namespace, outputs: tuple[str, ...], inputs: tuple[str, ...]) -> None:
    """Refuse before training what could not, or must not, be written after it."""
    taken = [(path, "an input file") for name in inputs if (path := getattr(options, name, None))]
    taken = [pair for pair in taken if pair[0] != STANDARD_OUTPUT]
    problems = []
    for flag in outputs:
        if (path := getattr(options, flag)) is None:
            continue
        if problem := _problem_with(path, taken, may_be_stream=flag != "model"):
            problems.append(f"--{flag} {path} {problem}")
        taken.append((path, f"the file of --{flag} too"))
    if problems:
        raise ValueError(" ".join(problems))


def _problem_with(path: Path, taken: list[tuple[Path, str]], may_be_stream: bool) -> str | None:
    is_device = path.exists() and not path.is_file() and not path.is_dir()
    for other, role in taken:
        if not is_device and _is_same_file(path, other):
            return f"is {role}. Choose another name."
    if path == STANDARD_OUTPUT and may_be_stream:
        return None
    if path.is_dir():
        return "is a folder. Give the name of a file."
    if (descriptor := descriptor_of(path)) is not None:
        try:
            os.write(descriptor, b"")
        except OSError:
            return "is not open for writing."
        return None
    folder = path.resolve().parent
    may_create = is_device or (folder.is_dir() and os.access(folder, os.W_OK))
    if not may_create or (path.exists() and not os.access(path, os.W_OK)):
        return "cannot be written: no such folder, or no permission."
    return None


def _is_same_file(one: Path, other: Path) -> bool:
    both_exist = one.exists() and other.exists()
    return one.samefile(other) if both_exist else one.resolve() == other.resolve()


def files_of(options: Namespace, tables: Loaded) -> dict[str, str]:
    """Say what a report's page records of the command's input."""
    names = {"source": "Source", "target": "Target", "calibration": "Calibration rows"}
    names |= {"model": "Saved detector", "extractor": "Extractor", "autoencoder": "Autoencoder"}
    paths = {name: getattr(options, name, None) for name in names}
    if options.alone or options.split_by is not None:
        paths["target"], paths["source"] = options.source, None if options.alone else options.source
    # Without their folders, which are the author's own business.
    details = {
        names[name]: "standard input" if path == STANDARD_OUTPUT else path.name
        for name, path in paths.items()
        if path
    }
    if options.split_by is not None:
        details["Target"] += f", where {options.split_by} is {' or '.join(options.target_value)}"
    return details | {"Columns left out": ", ".join(tables.left_out) or "none"}


def deliver(
    report: "sd.Report",
    options: Namespace,
    details: dict[str, str],
    tables: Loaded | None = None,
) -> None:
    """Whatever fails to be written, the rest is tried, and the results are printed."""
    labels, lines = report._index, None
    report.warnings = tuple(map(with_flags, report.warnings))
    report._notes = tuple(map(with_flags, report._notes))
    if tables is not None:
        labels, lines = tables.target_labels, tables.lines
        report.warnings = (*tables.warnings, *report.warnings)
        report._notes += tuple(tables.notes)
        if lines is not None:
            report._lines = lines[tables.target.index.get_level_values("row")].to_numpy()

    def table() -> bytes:
        path = options.output
        on_screen = path == STANDARD_OUTPUT or descriptor_of(path) or path.is_char_device()
        return as_csv(report.to_frame(), report.leading_columns(1), labels, lines, bool(on_screen))

    failures = []
    for path, content in (
        (options.output, table),
        (options.report, lambda: report.to_html(details=details).encode()),
    ):
        try:
            if path == STANDARD_OUTPUT:
                sys.stdout.flush()
                sys.stdout.buffer.write(content())
                sys.stdout.buffer.flush()
            elif path is not None:
                write_atomically(path, content())
        except BrokenPipeError:  # Its reader has seen enough.
            pass
        except OSError as error:
            failures.append(f"{path}: {error.strerror or error}.")
    is_taken = STANDARD_OUTPUT in (options.output, options.report)
    with suppress(*[BrokenPipeError] * bool(failures)):
        print(report.to_text(), file=sys.stderr if is_taken else sys.stdout)
    if failures:
        raise OSError(" ".join(failures))
