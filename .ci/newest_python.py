"""Print the path of the newest Python on the PATH or in pyenv, if it is newer than this one."""

import os
import subprocess
import sys
from pathlib import Path


def version_of(python: Path) -> tuple[int, ...]:
    """Ask the interpreter. pyenv's shims fail for versions that are not switched on."""
    ask = "import sys, ensurepip; print(*sys.version_info[:2])"
    done = subprocess.run([python, "-c", ask], capture_output=True, text=True)
    return tuple(map(int, done.stdout.split()))


pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = [(version_of(path), path) for x in folders for path in x.glob("python3.[1-9][0-9]")]
if found and max(found)[0] > sys.version_info[:2]:
    print(max(found)[1])
