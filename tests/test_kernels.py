"""siReLU: both implementations against its definition, and the kernel's lowering for CUDA."""

from functools import partial

import jax
import numpy as np
import oracle
import pytest
from support import COV, assert_same_log_p, draw, zigzag_model

import standda_jax as sd
from standda_jax.kernels.si_relu import si_relu

TRITON_CALL = "__gpu$xla.gpu.triton"


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def lowered_for(platform, function, *arguments):
    # Newer versions of JAX ask the mesh which GPU to compile for.
    device = jax.sharding.AbstractDevice("NVIDIA H100", None, "cuda")
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=device)):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("backend", ["xla", "pallas"])
@pytest.mark.parametrize("leak", [0.0, -1.0])
@pytest.mark.parametrize("width", [1, 37, 500, 1500])
def test_the_masked_lines_hold_exactly_on_the_interval(backend, leak, width):
    rng = np.random.default_rng(width)
    lines, at = rng.normal(size=(3, 2, width)), rng.normal(size=3)
    lines[:, 1, 1::5] = 0.0
    function = jax.jit(jax.vmap(partial(si_relu, backend=backend, leak=leak)))
    outputs = jax.device_get(function(lines, at))
    for (value, slope), t, masked, lower, upper in zip(lines, at, *outputs, strict=True):
        np.testing.assert_array_equal(
            masked, [value, slope] * np.where(value + t * slope > 0, 1, leak)
        )
        roots = -value[slope != 0] / slope[slope != 0]
        assert lower == roots.max(where=roots < t, initial=-np.inf)
        assert upper == roots.min(where=roots > t, initial=np.inf)


@pytest.mark.parametrize("backend", ["xla", "pallas"])
def test_a_unit_on_its_knot_takes_the_side_its_slope_points_to(backend):
    lines = np.array([[-2.0, 2.0, 0.0], [1.0, -1.0, 0.0]])
    masked, lower, upper = jax.jit(partial(si_relu, backend=backend))(lines, np.float64(2.0))
    np.testing.assert_array_equal(masked, [[-2, 0, 0], [1, 0, 0]])
    assert (lower, upper) == (2.0, np.inf)


def test_the_whole_search_runs_through_the_kernel():
    model, (source, target) = zigzag_model(0), draw(0)
    infer = partial(sd.infer, contamination=0.2, backend="pallas")
    assert "pallas_call" in str(jax.make_jaxpr(infer)(model, source, target, COV))
    result = jax.device_get(infer(model, source, target, COV))
    rows = np.flatnonzero(result.flagged)
    expected = [oracle.answer(model, source, target, COV, 10, row).log_p for row in rows]
    assert_same_log_p(result.log_p_value[rows], expected)


@pytest.mark.parametrize("width", [2, 100, 500, 1500])
def test_the_kernel_lowers_for_cuda(width):
    kernel = jax.vmap(partial(si_relu, backend="pallas"))
    assert TRITON_CALL in lowered_for("cuda", kernel, np.ones((4, 2, width)), np.ones(4))


def test_the_whole_search_lowers_for_cuda():
    infer = partial(sd.infer, backend="pallas")
    assert TRITON_CALL in lowered_for("cuda", infer, zigzag_model(0), *draw(0), COV)


@pytest.mark.parametrize(
    ("backend", "platform", "uses_kernel"),
    [
        ("auto", "cuda", True),
        ("auto", "cpu", False),
        ("auto", "rocm", False),
        ("xla", "cuda", False),
    ],
)
def test_beside_a_gpu_auto_picks_the_kernel_for_cuda_only(
    monkeypatch, backend, platform, uses_kernel
):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    text = lowered_for(platform, partial(si_relu, backend=backend), np.ones((2, 5)), np.float64(0))
    assert (TRITON_CALL in text) == uses_kernel
