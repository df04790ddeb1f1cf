"""Changes to the input that must leave the p-values as they are."""

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import COV, assert_same_log_p, draw, in_other_units, random_model, zigzag_model

import standda_jax as sd

seeded = settings(max_examples=30, derandomize=True, deadline=None, database=None)


@st.composite
def problems(pick):
    seed = pick(st.integers(0, 10_000))
    model = pick(st.sampled_from([random_model, zigzag_model]))(seed)
    source, target = draw(seed, pick(st.integers(0, 40)), pick(st.integers(6, 30)))
    contamination = pick(st.sampled_from([0.1, 0.2, 0.4]))
    result = sd.infer(model, source, target, COV, contamination=contamination)
    assume(0 < result.flagged.sum() < len(target))
    return model, source, target, contamination, result


@seeded
@given(problems())
def test_exactly_the_flagged_rows_get_a_probability(problem):
    result = problem[-1]
    np.testing.assert_array_equal(result.status == sd.Status.OK, result.flagged)
    np.testing.assert_array_equal((result.p_value > 0) & (result.p_value <= 1), result.flagged)


@seeded
@given(problems(), st.integers(0, 100))
def test_p_values_ignore_row_order(problem, seed):
    model, source, target, contamination, result = problem
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(target))
    again = sd.infer(
        model, rng.permutation(source), target[order], COV, contamination=contamination
    )
    assert_same_log_p(again.log_p_value, result.log_p_value[order])


@seeded
@given(problems(), st.permutations(range(3)))
def test_p_values_ignore_column_order(problem, order):
    model, source, target, contamination, result = problem
    first, *rest = model.extractor
    model = sd.Model([sd.Dense(first.weight[order], first.bias), *rest], model.autoencoder)
    cov = COV[np.ix_(order, order)]
    again = sd.infer(model, source[:, order], target[:, order], cov, contamination=contamination)
    assert_same_log_p(again.log_p_value, result.log_p_value)


@seeded
@given(problems(), st.sampled_from([1e-7, 1e7, 1e-100, 1e100]))
def test_p_values_ignore_the_units(problem, unit):
    model, source, target, contamination, result = problem
    scaled = in_other_units(model, unit), source * unit, target * unit, COV * unit**2
    again = sd.infer(*scaled, contamination=contamination)
    assert_same_log_p(again.log_p_value, result.log_p_value)


@seeded
@given(problems(), st.floats(-1e4, 1e4))
def test_p_values_ignore_the_origin(problem, offset):
    model, source, target, contamination, result = problem
    first, *rest = model.extractor
    moved = sd.Dense(first.weight, first.bias - offset * first.weight.sum(axis=0))
    model = sd.Model([moved, *rest], model.autoencoder)
    again = sd.infer(model, source + offset, target + offset, COV, contamination=contamination)
    assert_same_log_p(again.log_p_value, result.log_p_value)
