"""`infer` as a JAX function: under jit and vmap, in float64, compiled once."""

import subprocess
import sys
from functools import partial

import chex
import jax
import numpy as np
import oracle
import pytest
from support import COV, assert_same_log_p, draw, random_model

import standda_jax as sd

MODEL = random_model(0)
infer = partial(sd.infer, contamination=0.2)


class VariantsTest(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_results_have_the_right_shapes_types_and_values(self):
        source, target = draw(0)
        with jax.enable_x64(True):
            result = self.variant(infer)(MODEL, source, target, COV)
        chex.assert_shape(list(result), (20,))
        chex.assert_type(list(result), [np.bool_, *[np.float64] * 5, *[np.int32] * 2])
        assert all(isinstance(field, jax.Array) for field in result)
        result = jax.device_get(result)
        row = np.flatnonzero(result.flagged)[0]
        expected = oracle.answer(MODEL, source, target, COV, 10, row)
        assert_same_log_p(result.log_p_value[row], expected.log_p)


def test_vmap_over_models_data_and_contamination_matches_single_calls():
    cases = [(random_model(seed), *draw(seed), 0.1 * (seed + 2)) for seed in range(3)]

    def test(model, source, target, contamination):
        return sd.infer(model, source, target, COV, contamination=contamination)

    with jax.enable_x64(True):
        stacked = jax.device_get(jax.vmap(test)(*jax.tree.map(lambda *x: np.stack(x), *cases)))
    for index, case in enumerate(cases):
        single = test(*case)
        np.testing.assert_array_equal(stacked.status[index], single.status)
        assert_same_log_p(stacked.log_p_value[index], single.log_p_value, 1e-9)


def test_new_values_do_not_retrace_under_jit():
    chex.clear_trace_counter()
    compiled = jax.jit(chex.assert_max_traces(sd.infer, n=1))
    with jax.enable_x64(True):
        counts = {
            int(compiled(random_model(seed), *draw(seed), COV, contamination=share).flagged.sum())
            for seed, share in enumerate([0.05, 0.2, 0.5])
        }
    assert len(counts) > 1


def test_eager_calls_share_a_compilation_across_sizes_options_and_counts(caplog):
    with jax.log_compiles():
        own_shape = sd.Model([sd.ReLU()], [sd.Dense(np.zeros((3, 3)))])
        few = sd.infer(own_shape, *draw(0), COV, contamination=0.1)
        assert "Compiling" in caplog.text
        caplog.clear()
        many = sd.infer(own_shape, *draw(1, 11, 63), 2 * COV, contamination=0.7, rtol=1e-3)
        assert "Compiling" not in caplog.text
    assert 0 < few.flagged.sum() < 32 < many.flagged.sum()


def test_eager_calls_use_float64_with_x64_off():
    assert not jax.config.jax_enable_x64
    source, target = draw(0)
    result = infer(MODEL, source, target, COV)
    np.testing.assert_allclose(result.score, oracle.scores(MODEL, target), rtol=1e-13)
    assert result.p_value.dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "call",
    [
        lambda source, target: jax.jit(infer)(MODEL, source, target, COV),
        lambda source, target: jax.jit(lambda: infer(MODEL, source, target, COV))(),
        lambda source, target: jax.vmap(lambda rows: infer(MODEL, source, rows, COV))(target[None]),
    ],
)
def test_a_trace_with_x64_off_is_refused(call):
    with pytest.raises(RuntimeError, match="jax_enable_x64"):
        call(*draw(0))


def test_building_a_layer_keeps_its_weights_exact_and_its_own():
    weight = np.array([[0.1]])
    layer = sd.Dense(weight)
    weight[0, 0] = 2.0
    assert float(layer.weight[0, 0]) == 0.1


def test_importing_changes_no_jax_setting():
    program = """
import jax, standda_jax as sd
before = dict(jax.config.values)
[getattr(sd, name) for name in sd.__all__]
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", program], check=True)
