"""Sharing calls of compiled code between the CPU's cores. One call keeps only one of them busy."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import jax
import joblib

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

# The first that is set counts. joblib sets the second in its workers.
LIMITS = ("STANDDA_THREADS", "OMP_NUM_THREADS")

_first_user: list[int] = []
_cores = cache(joblib.cpu_count)  # It knows of affinity, and of containers' quotas.


def check_not_forked() -> None:
    """Call before using JAX. A fork copies its locks, but not the threads that would open them."""
    if not _first_user:
        _first_user.append(os.getpid())
    if _first_user[0] != os.getpid():
        raise RuntimeError(
            "This process was made by fork after JAX had run, and JAX would hang in it. Start "
            "workers with multiprocessing.get_context('spawn'), or with joblib."
        )


def default_device() -> Any:
    """What `jax.default_device` has set for this thread, if anything."""
    return getattr(jax.config, "jax_default_device", None)


def platform() -> str:
    """Return the kind of device that computes at this point, such as "cpu" or "gpu"."""
    device = default_device()
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def thread_count() -> int:
    """How many calls to run at once."""
    if platform() != "cpu":
        return 1
    limits = (os.environ.get(name, "") for name in LIMITS)
    return next((int(limit) for limit in limits if limit.isdecimal() and int(limit)), _cores())


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "standda")


def in_parallel(work: Callable[[Job], Outcome], jobs: Sequence[Job]) -> Iterator[Outcome]:
    """`work` on each job, in float64, and in order. Ctrl-C drops the jobs that have not begun."""
    device, threads = default_device(), thread_count()

    def run(job: Job) -> Outcome:
        # Both settings belong to a thread.
        with jax.enable_x64(True), jax.default_device(device):
            return work(job)

    return map(run, jobs) if min(threads, len(jobs)) < 2 else _pool(threads).map(run, jobs)
