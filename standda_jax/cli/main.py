"""The `standda` command. It imports the rest only after parsing, so that help is instant."""

import atexit
import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

import standda_jax
from standda_jax.basics import address_space
from standda_jax.basics.advice import for_command
from standda_jax.basics.atomic import remove_drafts
from standda_jax.basics.text import inert
from standda_jax.cli.flags import PARAMETERS, parse_arguments

INTERRUPTED = 130
OBJECTS_PER_COLLECTION = 1_000_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    if arguments is None:
        _set_up_own_process()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console may lack a letter of a column's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    options = parse_arguments(arguments)
    if options.threads:
        os.environ["STANDDA_THREADS"] = str(options.threads)
    try:
        address_space.check_room(address_space.FOR_IMPORTS * (arguments is None))
        standda_jax.use_cache(not options.no_cache)
        with for_command(PARAMETERS):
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


def _set_up_own_process() -> None:
    """Make the settings that a library must leave to its caller."""
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop_at_once)
    # The fit keeps BLAS to one thread anyway, and each would reserve address space.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Scanning the imports' objects would take a sixth of a short run.
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)


def _stop_at_once(number: int, _: object) -> None:
    """An exception would wait for compiling threads, and within an import become another error."""
    remove_drafts()
    os._exit(128 + number)


def _text_of(error: Exception) -> str:
    if isinstance(error, MemoryError) and "ulimit" not in str(error):
        return "Out of memory. Use fewer rows or columns."
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}."
    return str(error)
