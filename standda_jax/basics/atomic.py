"""Writing a file so that an interrupt or a full disk leaves the earlier one whole."""

import os
import secrets
import shutil
import sys
from contextlib import suppress
from pathlib import Path

MAX_LINKS = 40
DRAFTS = ".standda-*.tmp"

_drafts: set[Path] = set()


def descriptor_of(path: Path) -> int | None:
    """Return the open descriptor that a name such as /dev/stdout or /dev/fd/3 stands for."""
    folders = {os.path.realpath(folder) for folder in ("/dev/fd", "/proc/self/fd")}
    for _ in range(MAX_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) in folders:
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    for descriptor in (1, 2):
        with suppress(OSError):
            if path.is_file() and os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside `path`, then rename. A link is followed, and a device or pipe written to."""
    path = Path(path)
    if (descriptor := descriptor_of(path)) is not None:
        # Opening its name again would start the file anew, although the shell said to append.
        sys.stdout.flush()
        with open(descriptor, "wb", closefd=False) as stream:
            stream.write(content)
        return
    if path.exists() and not path.is_file():
        path.write_bytes(content)
        return
    final = path.resolve()
    draft = final.with_name(DRAFTS.replace("*", secrets.token_hex(8)))
    _drafts.add(draft)
    try:
        with draft.open("xb") as file:
            if final.exists():
                shutil.copymode(final, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(final)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)
        _drafts.discard(draft)


def remove_drafts() -> None:
    """Remove what any thread is writing just now, before the process ends without unwinding."""
    for draft in list(_drafts):
        with suppress(OSError):
            draft.unlink()
