"""The Student test, and the fitting of its null."""

from functools import partial

import jax
import numpy as np
import oracle
import pytest
from matplotlib.figure import Figure
from reference import EXPECTED, load_case
from scipy.stats import f, kstest, multivariate_t
from support import (
    COV,
    assert_same_log_p,
    draw,
    mixed_model,
    needs_shared,
    random_model,
    squared,
    zigzag_model,
)

import standda_jax as sd

CENTER = np.full(3, 0.3)
NULL = sd.StudentNull(CENTER, COV, 3.0)
infer = partial(sd.infer, test="student", null=NULL, contamination=0.2)


def t_rows(seed, count, dof, scatter=COV):
    return multivariate_t(np.full(len(scatter), 0.3), scatter, dof, seed=seed).rvs(count)


@needs_shared("reference")
@pytest.mark.parametrize("dof", [1.5, 40])
@pytest.mark.parametrize("unit", [1.0, 1e7])
@pytest.mark.parametrize("case", EXPECTED)
def test_reference_answers_are_matched(case, unit, dof):
    inputs, answers = load_case(case, unit), EXPECTED[case][f"student_{dof}"]
    cov, _ = inputs.pop("cov"), inputs.pop("row_cov")
    result = sd.infer(
        **inputs, test="student", null=sd.StudentNull([2 * unit] * len(cov), cov, dof)
    )
    np.testing.assert_allclose(result.statistic[result.flagged], [x["statistic"] for x in answers])
    assert_same_log_p(result.log_p_value[result.flagged], [x["log_p"] for x in answers])


@pytest.mark.parametrize("dof", [0.8, 5.0, 5000.0])
@pytest.mark.parametrize(
    "model", [random_model(0), zigzag_model(1), squared(zigzag_model(0)), mixed_model(0)]
)
def test_p_values_match_a_grid_along_the_ray(model, dof):
    (source, target), null = draw(3), NULL._replace(dof=dof)
    result = infer(model, source, target, null=null)
    cut = np.sort(oracle.scores(model, np.vstack([source, target])))[-11]
    expected = [oracle.student_log_p(model, row, cut, null) for row in target[result.flagged]]
    assert_same_log_p(result.log_p_value[result.flagged], expected)


@pytest.mark.parametrize("size", [1e4, 1e20, 1e200])
def test_a_wild_value_keeps_its_digits(size):
    model, row = random_model(0), np.array([size, 0.0, 1.0])
    result = infer(model, None, row[None], threshold=9.0)
    # The ray is the first axis, and so far out the tail falls as z^-3.
    expected = oracle.student_log_p(
        model, np.array([1e20, 0.0, 1.0]) if size > 1e20 else row, 9.0, NULL
    )
    assert_same_log_p(result.log_p_value, [expected - 3 * np.log(max(size / 1e20, 1))])


@pytest.mark.parametrize("model", [random_model(0), squared(zigzag_model(0))])
def test_p_values_are_uniform_on_rows_from_the_null(model):
    rows = t_rows(0, 8000, 3.0)
    alone = infer(model, None, rows, threshold=np.quantile(oracle.scores(model, rows[:999]), 0.9))
    batches = (infer(model, draw(n)[0], part) for n, part in enumerate(np.split(rows, 400)))
    together = [p for batch in batches for p in batch.p_value[batch.flagged][:1]]
    for p_values in (alone.p_value[alone.flagged], together):
        assert len(p_values) > 300
        assert kstest(p_values, "uniform").pvalue > 0.001


def test_a_threshold_flags_each_row_on_its_own():
    model, rows = random_model(0), t_rows(1, 300, 3.0)
    threshold = np.median(oracle.scores(model, rows))
    rows[0] = 1e308
    whole = infer(model, None, rows, threshold=threshold)
    assert whole.status[0] == sd.Status.NOT_FINITE
    assert whole.flagged[1:].tolist() == (oracle.scores(model, rows[1:]) > threshold).tolist()
    for part in (slice(1, 2), slice(2, 3), slice(7, 100)):
        some = infer(model, rows[100:], rows[part], threshold=threshold)
        np.testing.assert_array_equal(some.log_p_value, whole.log_p_value[part])


def test_jit_and_vmap_give_the_eager_answers_or_a_status():
    model, tables = random_model(0), draw(0)
    nulls = [NULL, NULL._replace(dof=9.0), NULL._replace(dof=-1.0), NULL._replace(scatter=-COV)]
    with jax.enable_x64(True):
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *nulls)
        result = jax.jit(jax.vmap(lambda null: infer(model, *tables, null=null)))(stacked)
        result = jax.device_get(result)
        above = jax.jit(lambda x: infer(model, None, tables[1], threshold=x).log_p_value)(6.0)
        assert_same_log_p(above, infer(model, None, tables[1], threshold=6.0).log_p_value, 1e-9)
    for log_p, null in zip(result.log_p_value, nulls[:2], strict=False):
        assert_same_log_p(log_p, infer(model, *tables, null=null).log_p_value, 1e-9)
    assert set(result.status[2]) == {sd.Status.INVALID_OPTION}
    assert set(result.status[3]) == {sd.Status.INVALID_COVARIANCE}


@pytest.mark.parametrize("threshold", [None, 7.0])
def test_the_region_holds_the_p_value_and_is_drawn(threshold):
    model, (source, target) = zigzag_model(1), draw(3)
    result = infer(model, source, target, threshold=threshold)
    row = np.flatnonzero(result.flagged)[0]
    options = {"test": "student", "null": NULL, "contamination": 0.2, "threshold": threshold}
    region = sd.truncation_region(model, source, target, row=row, **options)
    masses = [
        -np.diff(f.sf(np.maximum(region.intervals, start) ** 2 / 3, 3, 3)).sum()
        for start in (region.statistic, 0)
    ]
    assert_same_log_p(
        [region.log_p_value, np.log(masses[0] / masses[1])], [result.log_p_value[row]] * 2
    )
    centred = target - region.statistic * region.slope
    np.testing.assert_allclose(centred, np.where(np.arange(20)[:, None] == row, CENTER, target))
    for ax in (
        sd.plots.scores_along_line(model, source, target, region, ax=Figure().subplots()),
        sd.plots.truncated_density(region, ax=Figure().subplots()),
    ):
        assert region.statistic < ax.get_xlim()[1] < 3 * region.statistic + 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"null": None}, "needs null"),
        ({"null": (CENTER, COV, 3.0)}, "must be an sd.StudentNull"),
        ({"null": NULL._replace(center=[0.0])}, "null.center needs one number"),
        ({"null": NULL._replace(scatter=np.ones((3, 3)))}, "null.scatter is not positive"),
        ({"null": NULL._replace(dof=0)}, "null.dof must be"),
        ({"threshold": np.nan}, "threshold must be a number"),
        ({"cov": COV}, "takes no cov"),
        ({"method": "oc"}, "no baseline method"),
        ({"test": "l1", "null": None, "cov": COV, "threshold": 1.0}, "for test='student'"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        infer(random_model(0), *draw(0), **changes)


@pytest.mark.parametrize(("dof", "low", "high"), [(2.0, 1.4, 3), (5.0, 3, 8), (1e6, 20, 200)])
def test_fitting_recovers_the_null_in_spite_of_a_few_anomalies(dof, low, high):
    target, source = t_rows(0, 3000, dof), 5 * t_rows(1, 3000, dof)
    target[:10] = 1e5 * t_rows(2, 10, dof)
    null = sd.StudentNull.fit(random_model(0), target, source)
    assert low <= null.dof <= high
    np.testing.assert_allclose(null.center, CENTER, atol=0.1)
    np.testing.assert_allclose(null.scatter, COV, atol=0.2)


def test_a_null_from_fewer_rows_than_columns_keeps_its_level():
    model, scatter = sd.Model([], [sd.Dense(np.zeros((60, 60)))]), 0.3 + 0.7 * np.eye(60)
    p_values = []
    for seed in range(10):
        training, new = np.split(t_rows(seed, 1040, 6.0, scatter), [40])
        null = sd.StudentNull.fit(model, training, t_rows(seed + 10, 400, 6.0, scatter))
        result = infer(model, None, new, null=null, contamination=0.05)
        p_values += list(result.p_value[result.flagged])
    assert np.mean(np.array(p_values) <= 0.05) < 0.09
