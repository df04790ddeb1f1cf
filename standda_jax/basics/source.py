"""Which version of this package's files the running process has imported."""

import hashlib
from contextlib import suppress
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]


def _stamps() -> dict[Path, tuple[int, int, int]]:
    stamps = {}
    for path in PACKAGE.rglob("*.py"):
        with suppress(OSError):  # It is being replaced just now.
            about = path.stat()
            stamps[path] = about.st_size, about.st_mtime_ns, about.st_ctime_ns
    return stamps


_at_import = _stamps()


def is_as_imported() -> bool:
    """Say whether no file has changed since the package was imported.

    Modules load on first use, so after a change the process may hold a mix of two versions.
    """
    return _stamps() == _at_import


@cache
def digest() -> str:
    """Hash the files. That describes the running code only while it `is_as_imported`."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_at_import))).hexdigest()
