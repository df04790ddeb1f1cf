"""Pickles: those of the first release, and that today's name no private module."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from support import SAVED, SMALL, assert_same_log_p

import standda_jax as sd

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


class Subclass(sd.StandDA):
    pass


def names_in(thing):
    """Of this package's classes and functions, those that a pickle of `thing` refers to."""
    found = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(thing))).load()
    return {name for name in found if name.startswith("standda_jax")}


@pytest.mark.parametrize("kind", ["detectors", "reports"])
def test_a_new_pickle_names_one_function_of_the_package(kind):
    assert names_in(released(kind)) == {"standda_jax.pickles.blank"}


def test_a_report_survives_a_pickle():
    report = released("reports")["folds"]
    assert pickle.loads(pickle.dumps(report)).to_html() == report.to_html()


def test_a_pickle_keeps_what_a_file_cannot_hold(tmp_path):
    columns = pd.interval_range(0, 3)
    tables = [table.set_axis(columns, axis=1) for table in TABLES]
    detector = Subclass(**SMALL | {"random_state": np.random.RandomState(0)}).fit(*tables)
    detector.owner = "lab"
    copy = pickle.loads(pickle.dumps(detector))
    assert (type(copy), copy.owner) == (Subclass, "lab")
    assert copy.random_state.randint(10**9) == detector.random_state.randint(10**9)
    np.testing.assert_array_equal(copy.score_rows(tables[1]), detector.score_rows(tables[1]))
    with pytest.raises(ValueError, match="cannot be saved"):
        detector.save(tmp_path / "saved")


def test_the_second_releases_pickles_open_with_their_numbers():
    expected = json.loads((SAVED / "expected-2.json").read_text())
    stored = pickle.loads((SAVED / "objects-2.pickle").read_bytes())
    detector, tables = stored["detector"], (np.array(expected[x]) for x in ("source", "target"))
    assert (detector.method, detector.missing, detector.training_anomalies) == (
        "stand-da",
        "error",
        0,
    )
    for report in (detector.test(*tables), stored["report"]):
        assert_same_log_p(report.to_frame()["log_p_value"].dropna(), expected["log_p"])
        assert "flagged" in repr(report)
        assert "flagged" in report.to_html()
    assert_same_log_p(stored["result"].to_frame()["log_p_value"].dropna(), expected["log_p"])
    np.testing.assert_allclose(stored["model"].score(np.ones(3)), detector.model_.score(np.ones(3)))
    assert (stored["region"].dof, stored["region"].cells) == (stored["null"].dof, None)
