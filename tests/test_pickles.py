"""Pickles: those of the first release, and that today's name no private module."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from support import SAVED

NAMES = ["ph", "salt", "sugar"]
EXPECTED = json.loads((SAVED / "pickled-1.json").read_text())
TABLES = [pd.DataFrame(EXPECTED[name], columns=NAMES) for name in ("source", "target")]


def released(kind):
    return pickle.loads((SAVED / f"{kind}-1.pickle").read_bytes())


def assert_has_columns(frame, expected):
    for name, values in expected.items():
        if frame[name].dtype.kind == "f":
            np.testing.assert_allclose(frame[name], np.array(values, dtype=float), rtol=1e-6)
        else:
            assert frame[name].tolist() == values


@pytest.mark.parametrize("name", ["l1", "chi", "conformal", "pretrained"])
@pytest.mark.filterwarnings("ignore:No p-value can reach")
def test_a_released_pickle_of_a_detector_gives_its_numbers(name):
    report = released("detectors")[name].test(*TABLES)
    assert_has_columns(report.to_frame(), EXPECTED["reports"][name]["frame"])
    assert_has_columns(report.leading_columns(), EXPECTED["reports"][name]["leading"])


def test_a_released_pickle_of_an_unfitted_detector_keeps_its_parameters():
    params = released("detectors")["unfitted"].get_params()
    assert (params["test"], params["level"]) == ("l1", 0.01)


@pytest.mark.parametrize("name", EXPECTED["reports"])
def test_a_released_pickle_of_a_report_opens_whole(name):
    report, expected = released("reports")[name], EXPECTED["reports"][name]
    assert_has_columns(report.to_frame(), expected["frame"])
    assert_has_columns(report.leading_columns(), expected["leading"])
    assert report.to_frame().index.tolist() == expected["index"]
    assert (report.verdict, list(report.warnings)) == (expected["verdict"], expected["warnings"])
    assert "selective p" in repr(report)
    assert "selective p" in report.to_html()
