"""The command line's arguments."""

import argparse
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from standda_jax import __version__
from standda_jax.basics.text import inert
from standda_jax.inference.hypotheses import TESTS

FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}
SHARE: dict[str, Any] = {"type": float, "metavar": "SHARE"}
# The estimator's parameters that have a flag of their name.
PARAMETERS = (
    *("contamination", "level", "correction", "confidence", "test", "holdout", "scaling"),
    *("error", "extractor", "autoencoder", "approximate", "input_shape", "backend"),
    *("missing", "training_anomalies", "flagging", "networks"),
)
FORMAT_FLAGS = ("encoding", "delimiter", "decimal", "header", "sheet", "array")
DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its prefix.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"standda: error: {inert(message)}. See `{self.prog} --help`.\n")


def parse_arguments(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Return the options. An estimator's parameter is None unless its flag is given."""
    parser = _Parser(
        prog="standda",
        description="Find anomalous rows in a table, and say which of them are more than chance. "
        "A small table borrows from a larger, shifted one, and a site from the other sites.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, *groups: Callable[[Any], None]) -> Any:
        tables = "" if name == "demo" else " [SOURCE] TARGET"
        model = " --model FILE" if name in ("fit", "test") else ""
        usage = f"%(prog)s{tables}{model} [options]"
        added = commands.add_parser(name, help=summary, description=summary, usage=usage)
        added.add_argument("--quiet", action="store_true", help="show no progress bar")
        for add_group in (*groups, _computing):
            add_group(added)
        return added

    command("demo", "Find three slips in real data that scikit-learn ships.", _results)
    summary = "Flag and test the target's rows, each with a model that never saw it."
    command("run", summary, _results, _tables, _calibration, _testing, _training, _formats)
    fit = command("fit", "Train a detector, and save it.", _tables, _testing, _training, _formats)
    fit.add_argument("--model", required=True, help="where to save it", **FILE)
    summary = "Flag and test new rows with a saved detector. Without a SOURCE, each on its own."
    test = command("test", summary, _results, _tables, _calibration, _testing, _formats)
    test.add_argument("--model", required=True, help="what `standda fit` saved", **FILE)

    options, rest = parser.parse_known_args(arguments)
    chosen = commands.choices[options.command]
    # argparse settles an optional positional argument at the first flag.
    if rest and getattr(options, "target", "") is None and not re.match("-.", rest[0]):
        options.target = Path(rest.pop(0))
    if rest:
        chosen.error(f"unknown arguments: {' '.join(map(repr, rest))}")
    if (
        getattr(options, "site_reports", None)
        and options.command != "test"
        and not getattr(options, "by", None)
    ):
        chosen.error("--site-reports needs --by")
    if options.command != "demo":
        _check_tables(chosen, options)
    return options


def _tables(parser: Any) -> None:
    parser.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help="a larger, related table, if any: CSV, xlsx, npy, ...; - is standard input",
    )
    parser.add_argument(
        "target", type=Path, nargs="?", metavar="TARGET", help="the table of interest"
    )
    group = parser.add_argument_group("columns and rows")
    for flag, metavar, summary in (
        ("--id", "COLUMN", "carry a column through to the results"),
        ("--ignore", "COLUMN", "leave a column out"),
        ("--columns", "A,B,...", "test only these columns"),
        ("--missing-value", "CODE", "one more spelling of a missing value, such as -999 or age=99"),
        ("--target-value", "VALUE", "with --split-by, what marks the target's rows"),
    ):
        summary += "; repeat for more"
        group.add_argument(flag, action="append", default=[], metavar=metavar, help=summary)
    group.add_argument(
        "--limit",
        action="append",
        default=[],
        type=_limit,
        metavar="COLUMN=LOW:HIGH",
        help="query the values outside, as in weight=0:300 or age=18:; repeat for more",
    )
    group.add_argument(
        "--names-from",
        action="append",
        default=[],
        metavar="COLUMN",
        help="in a long table, what each line has measured; repeat to join several",
    )
    group.add_argument("--values-from", metavar="COLUMN", help="in a long table, each line's value")
    group.add_argument("--split-by", metavar="COLUMN", help="take both tables from SOURCE")
    group.add_argument(
        "--missing",
        choices=("test", "drop", "error"),
        help="for rows with missing values (default: test each on the cells that it has)",
    )


def _results(parser: Any) -> None:
    parser.add_argument(
        "--output", help="write all target rows as CSV; - is standard output", **FILE
    )
    parser.add_argument("--report", help="write a report as one HTML page", **FILE)
    parser.add_argument("--queries", help="write what to look up, as CSV or xlsx", **FILE)
    parser.add_argument(
        "--answered",
        action="append",
        help="leave out the queries of this earlier list; repeat for more",
        **FILE,
    )
    parser.add_argument("--cells", help="write each flagged row's unusual cells as CSV", **FILE)
    parser.add_argument(
        "--site-reports", type=Path, metavar="FOLDER", help="write a page for each site of --by"
    )


def _calibration(parser: Any) -> None:
    parser.add_argument("--calibration", help="normal target rows, for conformal", **FILE)


def _testing(parser: Any) -> None:
    add = parser.add_argument_group("testing").add_argument
    add("--contamination", help="share of rows to flag (default: 0.05)", **SHARE)
    add(
        "--flagging",
        choices=("auto", "rank", "threshold"),
        help="flag that share of the tested rows, or all that score higher than that share of "
        "normal rows would (default: threshold for `run` with the student test, else rank)",
    )
    add("--level", help="the largest p-value that is significant (default: 0.05)", **SHARE)
    add("--correction", choices=("none", "holm", "by", "bh"), help="for testing several rows")
    add("--confidence", help="add an interval for each l1 distance, such as 0.95", **SHARE)


def _training(parser: Any) -> None:
    add = parser.add_argument_group("fitting").add_argument
    add(
        "--test",
        choices=("auto", *TESTS),
        help=", ".join(f"{name} {summary}" for name, summary in TESTS.items())
        + " (default: auto, which is student unless a flag needs l1)",
    )
    add("--by", metavar="COLUMN", help="check each site of this column, beside all other sites")
    add("--subject", metavar="COLUMN", help="judge each value by its subject's other visits")
    add("--time", metavar="COLUMN", help="when each visit was (default: in the order of the rows)")
    add(
        "--context",
        action="append",
        metavar="COLUMN",
        help="judge each row beside those of its own category in this column; repeat for more",
    )
    add(
        "--training-anomalies",
        help="the largest share of anomalies in the rows; 0 vouches for them (default: 0.05)",
        **SHARE,
    )
    add("--holdout", help="share of rows that chi and conformal set aside (default: 0.5)", **SHARE)
    add(
        "--scaling",
        choices=("domain", "shared", "none", "normal-scores", "embedding"),
        help="of the columns (default: embedding or normal-scores for student, else domain; with "
        "--autoencoder, none)",
    )
    add(
        "--networks",
        choices=("auto", "linear", "trained"),
        help="a linear autoencoder, or trained networks (default: linear for a wide table)",
    )
    add("--error", choices=("absolute", "squared"), help="of reconstruction (default: absolute)")
    add("--seed", type=int, default=0, metavar="N", help="for the folds and training (default: 0)")
    add("--autoencoder", help="a trained one, as ONNX; nothing is trained then", **FILE)
    add("--extractor", help="the ONNX network before it, if there is one", **FILE)
    add(
        "--input-shape",
        type=_shape,
        metavar="C,H,W",
        help="of one row, where a file leaves it open",
    )
    add("--network-output", metavar="NAME", help="which of the autoencoder's, by name or from 0")
    add(
        "--approximate",
        type=float,
        metavar="ERROR",
        help="replace their smooth activations within this error, such as 0.001",
    )


def _computing(parser: Any) -> None:
    add = parser.add_argument_group("computing").add_argument
    add(
        "--backend", choices=("auto", "xla", "pallas"), help="what runs the network (default: auto)"
    )
    add("--threads", type=_count, metavar="N", help="cores to use (default: all)")
    add("--no-cache", action="store_true", help="neither read nor keep compiled code on disk")


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"takes a whole number above 0, not {text!r}")
    return int(text)


def _limit(text: str) -> tuple[str, tuple[float | None, ...]]:
    name, _, ends = text.rpartition("=")
    with suppress(ValueError):
        low, high = (float(end) if end.strip() else None for end in ends.split(":"))
        if name.strip():
            return name.strip(), (low, high)
    raise argparse.ArgumentTypeError(
        f"takes COLUMN=LOW:HIGH with decimal points, such as weight=0.5:300, not {text!r}"
    )


def _shape(text: str) -> tuple[int, ...]:
    return tuple(_count(size.strip()) for size in re.split("[,x]", text))


def _formats(parser: Any) -> None:
    group = parser.add_argument_group(
        "file formats", "Read off each file. Give a flag once for all files, or once for each."
    )

    def add(flag: str, metavar: str, summary: str, read: Callable[[str], Any] = str) -> None:
        def convert(text: str) -> Any:
            try:
                return None if text == "auto" else read(text)
            except (KeyError, ValueError):
                raise argparse.ArgumentTypeError(f"takes {summary}, not {text!r}") from None

        group.add_argument(flag, action="append", type=convert, metavar=metavar, help=summary)

    add("--encoding", "NAME", "a code page such as cp1250")
    add("--delimiter", "MARK", "comma, semicolon, tab, space or one character", _delimiter)
    add("--decimal", "MARK", "point or comma", DECIMALS.__getitem__)
    add("--header", "LINE", "the header's line number, or none", _header)
    add("--sheet", "NAME", "a workbook's sheet")
    add("--array", "NAME", "one of a file's arrays, or of its columns of lists")


def _delimiter(text: str) -> str:
    return text if len(text) == 1 and text not in '"\r\n' else DELIMITERS[text]


def _header(text: str) -> int | str:
    return text if text == "none" else int(text)


def _check_tables(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    options.alone = options.target is None and options.split_by is None
    if options.target is not None and options.split_by is not None:
        parser.error("give either SOURCE and TARGET, or one file and --split-by COLUMN")
    if getattr(options, "by", None) is not None and not options.alone:
        parser.error("--by takes one file that has all sites, without a SOURCE or --split-by")
    if getattr(options, "time", None) is not None and options.subject is None:
        parser.error("--time needs --subject")
    if bool(options.names_from) != (options.values_from is not None):
        parser.error("--names-from and --values-from need each other")
    if options.target_value and options.split_by is None:
        parser.error("--target-value needs --split-by")
    if not 0 <= getattr(options, "seed", 0) < 2**32:
        parser.error(f"--seed must be from 0 to {2**32 - 1}")
    paths = [options.source, options.target, getattr(options, "calibration", None)]
    if paths.count(Path("-")) > 1:
        parser.error("standard input can serve one file only")
    files = 1 + (options.target is not None) + (getattr(options, "calibration", None) is not None)
    for flag in FORMAT_FLAGS:
        values = getattr(options, flag) or [None]
        if len(values) not in (1, files):
            parser.error(f"give --{flag} once, or once for each of the {files} files")
        setattr(options, flag, values * (files // len(values)))
