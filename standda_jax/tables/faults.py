"""What is wrong with the files, gathered so that one run shows all of it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from standda_jax.basics.advice import typed_flag

MAX_FAULTS_SHOWN = 30


class Fault(NamedTuple):
    """One problem, and the flags that get past it, each with its value."""

    text: str
    flags: tuple[tuple[str, str], ...] = ()


class FaultyFiles(ValueError):
    """An error with a line for each problem. It ends with the flags."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = list(dict.fromkeys(faults))
        texts = list(dict.fromkeys(fault.text for fault in self.faults))
        self.lines = texts[:MAX_FAULTS_SHOWN]
        if len(texts) > MAX_FAULTS_SHOWN:
            self.lines.append(f"And {len(texts) - MAX_FAULTS_SHOWN} more.")
        if len(texts) > 1:
            self.lines = [f"{len(texts)} problems in the files:", *(f"- {x}" for x in self.lines)]
        if flags := dict.fromkeys(flag for fault in self.faults for flag in fault.flags):
            which = "those that a flag can settle" if not all(x.flags for x in self.faults) else ""
            cure = " ".join(typed_flag(*flag) for flag in flags)
            self.lines.append(
                f"To get past {which or ('them' if texts[1:] else 'it')}, add: {cure}"
            )
        if len(texts) == 1:
            self.lines = [" ".join(self.lines)]
        super().__init__("\n".join(self.lines))


@contextmanager
def noted_in(faults: list[Fault]) -> Iterator[None]:
    """Go on after an error in a file, and keep it for later."""
    try:
        yield
    except FaultyFiles as error:
        faults += error.faults
    except ValueError as error:
        faults.append(Fault(str(error)))
    except OSError as error:
        faults.append(
            Fault(f"{error.filename}: {error.strerror}." if error.filename else str(error))
        )


def raise_any(faults: list[Fault]) -> None:
    """Raise them as one error, if there are any."""
    if faults:
        raise FaultyFiles(faults)
