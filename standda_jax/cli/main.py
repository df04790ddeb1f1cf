"""The `standda` command. It imports the rest only after parsing, so that help is instant."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

import standda_jax
from standda_jax.basics.text import inert
from standda_jax.cli.flags import parse_arguments

INTERRUPTED = 130
OBJECTS_PER_COLLECTION = 1_000_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console may lack a letter of a column's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    options = parse_arguments(arguments)
    if arguments is None:
        _collect_garbage_rarely()
    if options.threads:
        os.environ["STANDDA_THREADS"] = str(options.threads)
    try:
        standda_jax.use_cache(not options.no_cache)
        import_module(f"standda_jax.cli.{options.command}").execute(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # A reader such as `head` has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ImportError, MemoryError, OSError, ValueError) as error:
        lines = getattr(error, "lines", None) or [" ".join(_text_of(error).splitlines())]
        print("standda: error:", "\n".join(map(inert, lines)), file=sys.stderr)
        return 1
    return 0


def _collect_garbage_rarely() -> None:
    """Spare our own process the scanning of the imports' objects, a sixth of a short run."""
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)


def _text_of(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer rows or columns."
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}."
    return str(error)
