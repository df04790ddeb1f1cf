"""Answers of an independent implementation, where its files are at hand."""

import numpy as np
import pytest
from reference import EXPECTED, load_case
from support import assert_same_log_p, needs_shared

import standda_jax as sd

pytestmark = needs_shared("reference")

OPTIONS = {
    "l1": {},
    "oc": {"method": "oc"},
    "chi": {"test": "chi"},
    "chi_dof_59": {"test": "chi", "cov_dof": 59},
}


@pytest.mark.parametrize("key", OPTIONS)
@pytest.mark.parametrize("unit", [1.0, 1e7, 1e-7])
@pytest.mark.parametrize("case", EXPECTED)
def test_reference_answers_are_matched_in_any_units(case, unit, key):
    result, answers = sd.infer(**load_case(case, unit), **OPTIONS[key]), EXPECTED[case][key]
    assert np.flatnonzero(result.flagged).tolist() == EXPECTED[case]["flagged"]
    statistic = result.statistic[result.flagged] / (1 if "chi" in key else unit)
    np.testing.assert_allclose(statistic, [answer["statistic"] for answer in answers])
    assert_same_log_p(result.log_p_value[result.flagged], [answer["log_p"] for answer in answers])


@pytest.mark.parametrize("case", EXPECTED)
def test_reference_intervals_are_matched(case):
    for row, answer in zip(EXPECTED[case]["flagged"], EXPECTED[case]["l1"], strict=True):
        region = sd.truncation_region(**load_case(case), row=row)
        np.testing.assert_allclose(region.searched, answer["searched"], rtol=1e-9)
        np.testing.assert_allclose(region.intervals, answer["intervals"], rtol=1e-8)
