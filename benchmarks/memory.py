"""Peak resident memory, in gigabytes."""

import re
import resource
import sys
from pathlib import Path


def _reported(who: int) -> float:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def own_peak() -> float:
    """Of this process. On Linux, `getrusage` would count in the peak of the one that started it."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e9 if found else _reported(resource.RUSAGE_SELF)


def childrens_peak() -> float:
    """Of the largest child so far, and at least this process's own when that child started."""
    return _reported(resource.RUSAGE_CHILDREN)
