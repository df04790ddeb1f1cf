import jax
import pytest


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        try:
            jax.devices("cuda")
        except RuntimeError:
            pytest.skip("needs an NVIDIA GPU")
