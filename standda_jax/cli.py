"""The `standda` command. It imports the rest only after parsing, so that help is instant."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from standda_jax import __version__

INTERRUPTED = 130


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
    run.add_argument(
        "--contamination",
        type=float,
        default=0.05,
        metavar="SHARE",
        help="share of both tables' rows to flag (default: %(default)s)",
    )
    run.add_argument(
        "--seed", type=int, default=0, help="for the folds and training (default: %(default)s)"
    )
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
