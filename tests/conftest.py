import os
from pathlib import Path

# Compiling takes most of the suite's time. Workers, notebooks and subprocesses share the results.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("KERAS_BACKEND", "jax")

import jax
import pytest


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        try:
            jax.devices("cuda")
        except RuntimeError:
            pytest.skip("needs an NVIDIA GPU")
