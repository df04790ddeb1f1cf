"""Writing a file so that an interrupt or a full disk leaves the earlier one whole."""

import os
import secrets
import shutil
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside `path`, then rename. A link is followed, and a device or pipe written to."""
    path = Path(path)
    if path.exists() and not path.is_file():
        path.write_bytes(content)
        return
    final = path.resolve()
    draft = final.with_name(f".standda-{secrets.token_hex(8)}.tmp")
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
