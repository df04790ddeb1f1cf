"""Every kernel that the paper's networks use compiles for real GPUs. Run by `make kernels`."""

import jax
import networks
import numpy as np
import pytest
from support import lowered_for

import standda_jax as sd

pytestmark = pytest.mark.machine_code

# The most that one block may use on an A100 and on an H100.
SHARED_MEMORY = {80: 163 * 1024, 90: 227 * 1024}
WARP_SIZE = 32
OPTIONS = "num_warps", "num_stages"


def kernels_in(lowered):
    """Each distinct kernel's name, Triton module and options."""
    from jax._src.lib.mlir import ir
    from jax._src.pallas.triton.lowering import _new_ir_context

    found = set()

    def visit(operation):
        if "mhlo.backend_config" in operation.attributes:
            config = ir.DictAttr(operation.attributes["mhlo.backend_config"])
            if "num_warps" in config:
                module = ir.Module.parse(config["ir"].value_bytes, context=_new_ir_context())
                text = module.operation.get_asm(enable_debug_info=False)
                found.add((config["name"].value, text, *(config[x].value for x in OPTIONS)))
        return ir.WalkResult.ADVANCE

    lowered.compiler_ir().operation.walk(visit)
    return found


@pytest.fixture(scope="module")
def kernels():
    rng = np.random.default_rng(0)
    narrow, wide = rng.normal(size=(200, 10)), rng.normal(size=(200, 128))
    paper = networks.living_model([500, 100], [100, *networks.FUNNEL, 100], narrow, rng)
    found = set()
    with pytest.MonkeyPatch.context() as patch, jax.enable_x64(True):
        patch.setattr(jax, "default_backend", lambda: "gpu")  # for a GPU's number of lanes
        for model, rows in [(paper, narrow), (networks.deep_model(50, wide, rng), wide)]:
            inputs = model, rows[:150], rows[150:], np.eye(rows.shape[1])
            found |= kernels_in(lowered_for("cuda", sd.infer, *inputs))
    return sorted(found)


@pytest.mark.parametrize("capability", SHARED_MEMORY)
def test_every_kernel_compiles_and_fits_in_shared_memory(
    kernels, capability, tmp_path, monkeypatch
):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("TRITON_DEFAULT_FP_FUSION", "1")
    import triton
    from triton.backends.compiler import GPUTarget

    assert {name for name, *_ in kernels} == {"si_relu", "dense_si_relu"}
    shared = []
    for number, (name, text, *options) in enumerate(kernels):
        path = tmp_path / f"{name}_{number}.ttir"
        path.write_text(text)
        target = GPUTarget("cuda", capability, WARP_SIZE)
        compiled = triton.compile(str(path), target, dict(zip(OPTIONS, options, strict=True)))
        assert compiled.asm["cubin"].startswith(b"\x7fELF")
        assert f".target sm_{capability}" in compiled.asm["ptx"]
        assert "tf32" not in compiled.asm["ptx"]
        shared.append(compiled.metadata.shared)
    print(
        f"\nsm_{capability}: {len(kernels)} kernels, at most {max(shared)} bytes of shared memory"
    )
    assert 0 < max(shared) <= SHARED_MEMORY[capability]
