"""Advice in terms of the interface in use, which is Python unless the command says otherwise."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

# The parameters that have a flag, while the command runs. All threads must see them.
_flags: set[str] = set()


@contextmanager
def for_command(parameters: Collection[str]) -> Iterator[None]:
    """Word all advice for a command that has a flag for each of these parameters."""
    _flags.update(parameters)
    try:
        yield
    finally:
        _flags.clear()


def setting(name: str, value: object) -> str:
    """Spell a parameter with its value, as `scaling='domain'` or as `--scaling domain`."""
    return f"--{name.replace('_', '-')} {value}" if name in _flags else f"{name}={value!r}"


def is_command() -> bool:
    """Say whether the command is running."""
    return bool(_flags)


def python_only(advice: str) -> str:
    """Return a further sentence, with advice that no flag can follow."""
    return f" In Python, you can also {advice}." if advice and not _flags else ""
