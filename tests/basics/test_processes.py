"""Signals, limits, forks, threads and devices, each in a process of its own."""

import os
import re
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits and signals")
MODEL = "sd.Model([], [sd.Dense(np.eye(2) / 2)])"


def output_of(code, **variables):
    command = [sys.executable, "-c", f"import numpy as np, standda_jax as sd\n{code}"]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | variables, timeout=200
    )
    assert done.stdout, done.stderr
    return done.stdout


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_within_an_import_ends_the_command_quietly(number):
    code = f"""
import signal, sys
from standda_jax.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(event, details):
    if event == "import" and details[0] == "jaxlib":
        signal.raise_signal({number})
sys.addaudithook(interrupt)
main()"""
    done = subprocess.run([sys.executable, "-c", code, "demo"], capture_output=True, timeout=60)
    assert (done.returncode, done.stderr) == (128 + number, b"")


def test_too_little_address_space_is_refused_with_a_limit_that_works():
    def demo(kilobytes):
        command = f"ulimit -v {kilobytes}; exec {sys.executable} -m standda_jax demo --quiet"
        return subprocess.run(command, shell=True, capture_output=True, text=True, timeout=200)

    needed = re.search(r"ulimit -v (\d+)", demo(700_000).stderr)[1]
    assert "significant" in demo(int(needed) + 10_000).stdout


def test_a_thread_gets_its_answer_after_the_main_one_has_returned():
    code = f"""
import threading
def work():
    threading.main_thread().join()
    rows = np.random.default_rng(0).normal(size=(400, 2))
    null = sd.StudentNull(np.zeros(2), np.eye(2), 4.0)
    result = sd.infer({MODEL}, None, rows, test="student", null=null, method="inward")
    print(np.isfinite(result.p_value).sum())
threading.Thread(target=work).start()"""
    assert output_of(code, STANDDA_THREADS="2") == "20\n"


def test_a_fork_after_scoring_raises():
    code = f"""
import multiprocessing
model = {MODEL}
model.score([1.0, 2.0])
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.apply_async(model.score, [np.ones((3, 2))]).get(60)
    except RuntimeError as error:
        print(error)"""
    assert "spawn" in output_of(code)


def test_one_program_serves_arguments_on_any_device():
    code = """
import jax
from standda_jax.basics.compiling import Program
double = Program(lambda x: 2 * x)
print([double(jax.device_put(np.ones(2), x)).device.id for x in jax.devices() * 2])"""
    assert output_of(code, JAX_NUM_CPU_DEVICES="2") == "[0, 1, 0, 1]\n"
