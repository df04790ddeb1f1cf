"""Several devices, and several processes, give the p-values of one device."""

import os
import socket
import subprocess
import sys

import numpy as np
import on_devices
import pytest
from support import COV, ROOT, assert_same_log_p, draw

import standda_jax as sd


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize("processes", [1, 2])
def test_a_mesh_changes_no_p_value(processes, tmp_path):
    outputs, port = [tmp_path / f"{number}.npz" for number in range(processes)], free_port()
    environment = os.environ | {"PYTHONPATH": str(ROOT / "benchmarks")}
    running = [
        subprocess.Popen(
            [sys.executable, on_devices.__file__, output, *[str(port), str(n)] * (processes > 1)],
            env=environment,
        )
        for n, output in enumerate(outputs)
    ]
    try:
        assert [process.wait(timeout=400) for process in running] == [0] * processes
    finally:
        for process in running:
            process.kill()

    def alone(tables):
        return sd.infer(on_devices.MODEL, *tables, COV, contamination=0.3).log_p_value

    for saved in map(np.load, outputs):
        assert_same_log_p(saved["screened"], alone(on_devices.LARGE), 1e-10)
        assert_same_log_p(saved["traced"], alone(on_devices.DATA_SETS[0]), 1e-10)
        assert_same_log_p(saved["data_sets"], list(map(alone, on_devices.DATA_SETS)), 1e-10)


def test_devices_in_place_of_a_mesh_are_refused():
    with pytest.raises(TypeError, match=r"jax\.sharding\.Mesh"):
        sd.infer(on_devices.MODEL, *draw(0), COV, mesh=[0, 1])
