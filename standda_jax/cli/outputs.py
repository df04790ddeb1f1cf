"""Where the results go."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import standda_jax as sd
from standda_jax.basics.atomic import descriptor_of, write_atomically
from standda_jax.basics.text import listed
from standda_jax.cli.steps import warn
from standda_jax.tables.loading import Loaded
from standda_jax.tables.output import cells_as_csv, queries_as_csv, queries_as_xlsx, rows_as_csv

if TYPE_CHECKING:
    import pandas as pd

    from standda_jax.report.contents import Contents

INPUTS = ("source", "target", "calibration", "extractor", "autoencoder")
OUTPUTS = ("output", "report", "queries", "cells")
OTHER_FORMATS = (".xls", ".xlsm", ".xlsb", ".ods", ".parquet")
STANDARD_OUTPUT = Path("-")


def check_outputs(options: Namespace, outputs: tuple[str, ...], inputs: tuple[str, ...]) -> None:
    """Refuse before training what could not, or must not, be written after it."""
    taken = [(path, "an input file") for name in inputs if (path := getattr(options, name, None))]
    taken += [(path, "an earlier list") for path in getattr(options, "answered", None) or ()]
    taken = [pair for pair in taken if pair[0] != STANDARD_OUTPUT]
    problems = []
    for flag in outputs:
        if (path := getattr(options, flag)) is None:
            continue
        if problem := _problem_with(path, taken, may_be_stream=flag != "model"):
            problems.append(f"--{flag} {path} {problem}")
        taken.append((path, f"the file of --{flag} too"))
    if (path := getattr(options, "queries", None)) and path.suffix.lower() in OTHER_FORMATS:
        problems.append(f"--queries writes CSV or xlsx, so {path} would have the wrong ending.")
    if (folder := getattr(options, "site_reports", None)) is not None:
        place = folder if folder.exists() else folder.resolve().parent
        if not place.is_dir() or not os.access(place, os.W_OK):
            problems.append(f"--site-reports {folder} is no folder that can be written to.")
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
    from standda_jax.report.answered import open_queries
    from standda_jax.report.queries import as_frame
    from standda_jax.report.terminal import describe

    warn(report.warnings)
    contents, lines = (
        cache(partial(_contents, report, tables, options.answered)),
        tables.lines if tables else None,
    )

    def is_on_screen(path: Path) -> bool:
        return bool(path == STANDARD_OUTPUT or descriptor_of(path) or path.is_char_device())

    def rows() -> bytes:
        frame, leading = report.to_frame(), report.leading_columns(1)
        labels = tables.target_labels if tables else frame.index
        sites = tables.categories.iloc[:, 0] if tables and "site" in frame else None
        own = lines
        if lines is not None and len(leading):
            own, flagged = lines.copy(), leading.index.get_level_values("row")
            own[flagged] = lines_of(flagged, leading["column"])
        return rows_as_csv(frame, leading, labels, own, sites, is_on_screen(options.output))

    def lines_of(rows: "pd.Index", columns: "pd.Series") -> list[int | None]:
        positions = contents().index.get_level_values("row").get_indexer(rows).tolist()
        return list(map(contents().line_of, positions, map(contents().columns.index, columns)))

    def cells() -> bytes:
        table = report.cells()
        own = None if lines is None else lines_of(table.set_index("row").index, table["column"])
        return cells_as_csv(table, own, is_on_screen(options.cells))

    def queries() -> bytes:
        table = as_frame(contents(), open_queries(contents())[0])
        if options.queries.suffix.lower() == ".xlsx":
            return queries_as_xlsx(table)
        return queries_as_csv(table, is_on_screen(options.queries))

    def page(site: str | None = None) -> bytes:
        from standda_jax.report.page import render  # Matplotlib takes a second to import.

        shown = contents() if site is None else contents().for_site(site)
        return render(shown, details, whole_page=True).encode()

    files: list[tuple[Path | None, Callable[[], bytes]]] = [
        (options.output, rows),
        (options.queries, queries),
        (options.cells, cells),
        (options.report, page),
    ]
    failures: list[str] = []
    for path, content in files:
        if path is not None:
            with _noted_if_it_fails(path, failures):
                _write(path, content())
    if options.site_reports is not None:
        with _noted_if_it_fails(options.site_reports, failures):
            _write_site_pages(sorted(contents().frame["site"].unique()), page, options, failures)
    with suppress(*[BrokenPipeError] * bool(failures)):
        print(describe(contents()), file=screen_of(options))
    if failures:
        raise OSError(" ".join(failures))


def screen_of(options: Namespace) -> TextIO:
    """Return where text for the reader goes, which is not among a file's content."""
    is_taken = any(getattr(options, name) == STANDARD_OUTPUT for name in OUTPUTS)
    return sys.stderr if is_taken else sys.stdout


def _contents(
    report: "sd.Report", tables: Loaded | None, answered: list[Path] | None
) -> "Contents":
    """Add what only the command knows: the rows' lines, and its notes on the files."""
    from standda_jax.report.notes import Message
    from standda_jax.report.report import contents_of

    contents = contents_of(report, answered)
    if tables is None:
        return contents
    if tables.lines is not None:
        rows = tables.target.index.get_level_values("row")
        contents = contents._replace(lines=tables.lines[rows].to_numpy())
    on_files = [*map(Message, tables.cautions), *(Message(x, True) for x in tables.notes)]
    contents = contents._replace(cell_lines=tables.cell_lines, descriptions=tables.descriptions)
    return contents._replace(messages=[*on_files, *contents.messages])


@contextmanager
def _noted_if_it_fails(path: Path, failures: list[str]) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:  # Its reader has seen enough.
        pass
    except OSError as error:
        failures.append(f"{path}: {error.strerror or error}.")
    except Exception as error:  # Even a fault of ours must not cost the other results.
        failures.append(f"{path} could not be made: {error!r}.")


def _write(path: Path, content: bytes) -> None:
    if path != STANDARD_OUTPUT:
        write_atomically(path, content)
        return
    sys.stdout.flush()
    sys.stdout.buffer.write(content)
    sys.stdout.buffer.flush()


def _write_site_pages(
    sites: list[str], page: Callable[[str], bytes], options: Namespace, failures: list[str]
) -> None:
    from standda_jax.cli.site_pages import page_paths

    folder = options.site_reports
    others = [getattr(options, name, None) for name in (*INPUTS, *OUTPUTS, "model")]
    reserved = [path.name for path in others if path and _is_same_file(path.parent, folder)]
    folder.mkdir(exist_ok=True)
    paths, left = page_paths(sites, folder, reserved)
    for site, path in paths.items():
        with _noted_if_it_fails(path, failures):
            _write(path, page(site))
    if left:
        text = f"{folder} still holds pages of an earlier run, which this one did not replace"
        warn([f"{text}: {listed(left)}. Remove them before you send the pages."])
