"""Answers of an independent implementation, where its files are at hand."""

import json

import numpy as np
import pytest
from support import SHARED, assert_same_log_p, in_other_units, needs_shared

import standda_jax as sd

pytestmark = needs_shared("reference")

FOLDER = SHARED / "reference"
EXPECTED = json.loads((FOLDER / "expected.json").read_text()) if FOLDER.exists() else {"": None}

OPTIONS = {
    "l1": {},
    "oc": {"method": "oc"},
    "chi": {"test": "chi"},
    "chi_dof_59": {"test": "chi", "cov_dof": 59},
}


def load_model(name):
    arrays = np.load(FOLDER / "networks" / f"{name}.npz")

    def layers(part):
        for index, has_relu in enumerate(arrays[f"{part}.relu"]):
            yield sd.Dense(arrays[f"{part}.{index}.weight"], arrays[f"{part}.{index}.bias"])
            if has_relu:
                yield sd.ReLU()

    return sd.Model(layers("extractor"), layers("autoencoder"))


def load_case(case, unit=1.0):
    """The arguments of `infer`, by name."""
    expected, inputs = EXPECTED[case], np.load(FOLDER / "inputs.npz")
    return {
        "model": in_other_units(load_model(expected["network"]), unit),
        "source": inputs[f"{case}.source"] * unit,
        "target": inputs[f"{case}.target"] * unit,
        "cov": inputs[f"{case}.cov"] * unit**2,
        "row_cov": inputs.get(f"{case}.row_cov"),
        "contamination": expected["contamination"],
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
