"""Advice in terms of the interface in use, which is Python unless the command says otherwise."""

import shlex
from collections.abc import Collection, Iterator, Mapping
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


def settings(values: Mapping[str, object]) -> str:
    """Spell parameters that name columns, so that they can be pasted into a call or a shell."""
    if not _flags:
        return ", ".join(setting(*pair) for pair in values.items())
    return " ".join(typed_flag(f"--{name}", str(value)) for name, value in values.items())


def typed_flag(flag: str, value: str) -> str:
    """Spell a flag so that a shell and the parser take it."""
    quoted = shlex.quote(value)
    if flag in ("--ignore", "--id") and quoted == value:
        quoted = f"'{value}'"
    return f"{flag}={quoted}" if value.startswith("-") else f"{flag} {quoted}"


def is_command() -> bool:
    """Say whether the command is running."""
    return bool(_flags)


def python_only(advice: str) -> str:
    """Return a further sentence, with advice that no flag can follow."""
    return f" In Python, you can also {advice}." if advice and not _flags else ""
