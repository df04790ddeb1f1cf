"""The `standda` command. It imports the rest only after parsing, so that help is instant."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from standda_jax import __version__

INTERRUPTED = 130
SHARE = {"type": float, "metavar": "SHARE"}
TESTS = "l1 is the paper's, chi also finds one bad column, conformal assumes no distribution"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="standda",
        description="Find anomalous rows in a small table with the help of a larger, shifted "
        "one, and say which of them are more than chance.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a later flag shares its prefix.
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.add_argument("--quiet", action="store_true", help="show no progress bar")
        return added

    command("demo", "Run on real data that scikit-learn ships.")
    run = command("run", "Flag and test the target's rows, each with a model that never saw it.")
    run.add_argument(
        "source", type=Path, metavar="SOURCE", help="the large table: CSV with a header"
    )
    run.add_argument("target", type=Path, metavar="TARGET", help="the table to test, same columns")
    run.add_argument("--output", type=Path, metavar="FILE", help="write all target rows as CSV")
    run.add_argument(
        "--ignore",
        action="append",
        default=[],
        metavar="COLUMN",
        help="leave a column out; repeat the flag for more",
    )
    run.add_argument("--calibration", type=Path, metavar="FILE", help="normal rows, for conformal")

    def option(flag: str, default: object, summary: str, *choices: str) -> None:
        kind: dict[str, Any] = {"choices": choices}
        if not choices:
            kind = {"type": int, "metavar": "N"} if flag == "--seed" else SHARE
        note = "" if default is None else " (default: %(default)s)"
        run.add_argument(flag, default=default, help=summary + note, **kind)

    option("--contamination", 0.05, "share of both tables' rows to flag")
    option("--test", "l1", TESTS, "l1", "chi", "conformal")
    option("--holdout", 0.5, "share of training rows that chi and conformal set aside")
    option("--level", 0.05, "the largest p-value that is significant")
    option("--correction", "none", "for testing several rows", "none", "holm", "by", "bh")
    option("--confidence", None, "add an interval for each l1 distance, such as 0.95")
    option("--scaling", "domain", "of the columns", "domain", "shared", "none", "normal-scores")
    option("--error", "absolute", "the reconstruction error", "absolute", "squared")
    option("--seed", 0, "for the folds and training")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = vars(_parser().parse_args(arguments))
    try:
        from standda_jax import commands

        getattr(commands, options.pop("command"))(**options)
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # A reader such as `head` has seen enough.
        return 0
    except (OSError, ValueError) as error:
        is_about_file = isinstance(error, OSError) and error.filename is not None
        message = f"{error.filename}: {error.strerror}." if is_about_file else error  # type: ignore[union-attr]
        print(f"standda: error: {message}", file=sys.stderr)
        return 1
    return 0
