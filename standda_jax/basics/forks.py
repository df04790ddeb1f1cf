"""Refusing to compute in a forked process, where JAX would wait forever."""

import os

_first_user: list[int] = []


def check_not_forked() -> None:
    """Call before using JAX. A fork copies its locks, but not the threads that would open them."""
    if not _first_user:
        _first_user.append(os.getpid())
    if _first_user[0] != os.getpid():
        raise RuntimeError(
            "This process was made by fork after JAX had run, and JAX would hang in it. Start "
            "workers with multiprocessing.get_context('spawn'), or with joblib."
        )
