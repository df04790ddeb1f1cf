"""Running under `ulimit -v`, as on a cluster's login node.

The limit counts what libraries reserve, which is several times what they use. Where it is reached,
OpenBLAS tries again for ever and XLA aborts, so it is checked before either starts.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

# In bytes: what the libraries take when they are imported, a small run, and each core's threads.
FOR_IMPORTS, FOR_A_RUN, FOR_A_CORE = 0.8e9, 0.8e9, 0.04e9
M_ARENA_MAX = -8  # of glibc's mallopt


def limit() -> int | None:
    """Return the limit in bytes, if there is one. Only Linux enforces it."""
    if sys.platform != "linux":
        return None
    import resource

    soft = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if soft == resource.RLIM_INFINITY else soft


def reserve_less() -> None:
    """Under a limit, keep malloc from reserving 64 MB for each thread, and Arrow 1 GB at once."""
    if limit() is not None:
        import ctypes

        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        with suppress(AttributeError):  # Other C libraries have no arenas.
            ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


def check_room(to_import: float = 0.0) -> None:
    """Raise unless a small run fits beside what the process holds, and has yet `to_import`."""
    if (most := limit()) is None:
        return
    held = int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    needed = held + to_import + FOR_A_RUN + FOR_A_CORE * len(os.sched_getaffinity(0))
    if needed > most:
        raise MemoryError(
            f"This process may use {most / 1e9:.1f} GB of address space, and even a small run "
            f"needs {needed / 1e9:.1f} GB. Raise the limit, with ulimit -v {needed / 1000:.0f} "
            "or more."
        )
