"""The shape annotations of the compiled code, checked while it is traced."""

import os
import subprocess
import sys

from support import ROOT

# The checks go in when a module is imported, so they need a process of their own.
PROGRAM = """
import beartype, jax, jaxtyping, numpy as np

def shapes_only(function):
    hints = function.__annotations__
    function.__annotations__ = {x: y for x, y in hints.items() if "jaxtyping" in repr(y)}
    return beartype.beartype(function)

CHECKED = ["kernels", "network", "inference.search", "inference.methods", "inference.hypotheses"]
jaxtyping.install_import_hook([f"standda_jax.{name}" for name in CHECKED], "__main__.shapes_only")
import standda_jax as sd
from standda_jax.kernels.si_relu import si_relu
from standda_jax.network.forward import score_bounds
from standda_jax.network.structured import Conv
from support import COV, deep_model, draw, mixed_model, squared

jax.config.update("jax_enable_x64", True)
student = {"test": "student", "null": sd.StudentNull(np.zeros(3), COV, 4.0), "missing": "test"}
convolution = Conv(np.ones((1, 2, 1, 1)), [0.1], [[-1, 0], [0, 1], [1, 2]], 3)
for model, options in [
    (mixed_model(0), {"cov": COV}),
    (deep_model(0), {"cov": COV, "test": "chi", "cov_dof": 9, "backend": "pallas"}),
    (sd.Model([], [convolution, sd.ReLU()]), {"cov": COV, "row_cov": np.eye(20), "method": "oc"}),
    (squared(mixed_model(0)), student),
    (mixed_model(0), student | {"method": "inward"}),
]:
    jax.eval_shape(lambda *given: sd.infer(*given, **options), model, *draw(0))
    jax.eval_shape(score_bounds, model, np.zeros(3), COV)
try:
    si_relu(jax.numpy.ones((3, 5)), jax.numpy.zeros(()), backend="xla")
except jaxtyping.TypeCheckError:
    print("checked")
"""


def test_the_shape_annotations_hold():
    paths = os.pathsep.join(str(ROOT / folder) for folder in ("tests", "benchmarks"))
    done = subprocess.run(
        [sys.executable, "-B", "-c", PROGRAM],
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "checked\n", done.stderr[-3000:]
