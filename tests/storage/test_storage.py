"""Saved detectors."""

import errno
import json
import os
import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
from safetensors import safe_open
from safetensors.numpy import save_file
from support import COV, SAVED, SMALL, assert_same_log_p, draw, mixed_model

import standda_jax as sd
from standda_jax.basics.atomic import write_atomically

NAMES = ["pH", 410, ("salt", "µg")]


def tables(seed, n_source=60, n_target=40):
    return [pd.DataFrame(rows, columns=NAMES) for rows in draw(seed, n_source, n_target)]


@pytest.mark.parametrize(
    "params",
    [
        {"cov": pd.DataFrame(COV, NAMES, NAMES), "level": np.float32(0.25), "correction": "holm"},
        {"test": "chi", "scaling": "normal-scores"},
        {"test": "conformal"},
        {"test": "student"},
    ],
    ids=["l1", "chi", "conformal", "student"],
)
def test_a_loaded_detector_gives_identical_results(tmp_path, params):
    detector = sd.StandDA(**SMALL, contamination=0.2, **params).fit(*tables(0, 200, 600))
    detector.save(tmp_path / "saved")
    loaded = sd.StandDA.load(tmp_path / "saved")
    reports = [each.test(*tables(1)) for each in (detector, loaded)]
    assert reports[0].to_frame()["flagged"].any()
    pd.testing.assert_frame_equal(*(report.to_frame() for report in reports), check_exact=True)
    assert repr(reports[0]) == repr(reports[1])
    assert repr(detector.test_rows(tables(1)[1])) == repr(loaded.test_rows(tables(1)[1]))
    assert loaded.feature_names_in_.tolist() == NAMES
    assert loaded.health_ == detector.health_
    for name, value in detector.get_params().items():
        assert np.array_equal(loaded.get_params()[name], value), name


def test_version_1_of_a_trained_detector_opens():
    detector = sd.StandDA.load(SAVED / "trained-1.safetensors")
    expected = json.loads((SAVED / "expected.json").read_text())
    source, target = (pd.DataFrame(expected[name], columns=NAMES) for name in ("source", "target"))
    frame = detector.test(source, target).to_frame()
    assert_same_log_p(frame["log_p_value"].dropna(), expected["log_p"])
    assert (detector.get_params()["test"], detector.cov_dof_, detector.level) == ("chi", 19, 0.1)
    with pytest.warns(UserWarning, match="1 of the 40 tested target rows are also training rows"):
        detector.test(source, np.vstack([target[1:], expected["a_training_row"]]))
    with pytest.raises(ValueError, match="Fit it again"):
        detector.test_rows(target)


def test_version_1_of_every_kind_of_layer_opens():
    detector = sd.StandDA.load(SAVED / "pretrained-1.safetensors")
    expected = json.loads((SAVED / "expected.json").read_text())
    np.testing.assert_allclose(detector.score_rows(expected["target"]), expected["scores"])
    assert detector.score_gap_ == expected["score_gap"]


def test_pretrained_networks_are_saved_as_layers(tmp_path):
    model, rows = mixed_model(0), draw(1)[1]
    detector = sd.StandDA(extractor=model.extractor, autoencoder=model.autoencoder, cov=COV)
    detector.fit(*draw(0)).save(tmp_path / "saved")
    refitted = sd.StandDA.load(tmp_path / "saved").fit(*draw(2))
    np.testing.assert_array_equal(oracle.scores(refitted.model_, rows), oracle.scores(model, rows))


def test_a_cut_damaged_foreign_or_newer_file_is_refused(tmp_path):
    path, whole = tmp_path / "file", (SAVED / "trained-1.safetensors").read_bytes()
    for content, message in [
        *((whole[:length], "cut short") for length in (0, 5, 200, len(whole) - 1)),
        (b"a,b\n1,2\n" * 9, "not a saved detector"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "checksum"),
        (whole.replace(b'cov_dof\\": 19', b'cov_dof\\": 91'), "checksum"),
        (whole.replace(b'"format_version":"1"', b'"format_version":"9"'), "newer.*Upgrade"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            sd.StandDA.load(path)
    save_file({"weight": np.eye(2)}, path)
    with pytest.raises(ValueError, match="another program"):
        sd.StandDA.load(path)


def test_the_file_is_plain_safetensors(tmp_path):
    detector = sd.StandDA.load(SAVED / "trained-1.safetensors")
    detector.save(tmp_path / "saved")
    with safe_open(tmp_path / "saved", "numpy") as file:
        weight = file.get_tensor("extractor.0.weight")
        assert json.loads(file.metadata()["content"])["columns"][0] == "pH"
    np.testing.assert_array_equal(weight, detector.model_.extractor[0].weight)


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, monkeypatch, fault):
    def fail(_):
        raise fault

    (path := tmp_path / "saved").write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        sd.StandDA.load(SAVED / "trained-1.safetensors").save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"earlier")


def test_a_write_keeps_a_link_and_the_files_permissions(tmp_path):
    (path := tmp_path / "private").touch(mode=0o600)
    (link := tmp_path / "link").symlink_to(path)
    write_atomically(link, b"new")
    assert (link.is_symlink(), path.read_bytes(), path.stat().st_mode & 0o777) == (
        True,
        b"new",
        0o600,
    )


def test_version_2_opens():
    expected = json.loads((SAVED / "expected-2.json").read_text())
    source, target = np.array(expected["source"]), np.array(expected["target"])
    detector = sd.StandDA.load(SAVED / "trained-2.safetensors")
    assert (detector.test_, detector.threshold_) == ("student", expected["threshold"])
    assert detector.verdict_.startswith(expected["verdict"])
    reports = {"log_p": detector.test(source, target), "log_p_alone": detector.test_rows(target)}
    for key, report in reports.items():
        assert_same_log_p(report.to_frame()["log_p_value"].dropna(), expected[key])
    convolutional = sd.StandDA.load(SAVED / "pretrained-2.safetensors")
    np.testing.assert_allclose(convolutional.score_rows(target), expected["scores"])


@pytest.mark.filterwarnings("ignore:Cells are missing")
def test_version_3_opens():
    expected = json.loads((SAVED / "expected-3.json").read_text())
    tables = [pd.DataFrame(expected[name]) for name in ("source", "target")]
    pickled = pickle.loads((SAVED / "objects-3.pickle").read_bytes())
    detectors = sd.StandDA.load(SAVED / "trained-3.safetensors"), pickled["detector"]
    for report in (*(detector.test(*tables) for detector in detectors), pickled["report"]):
        assert_same_log_p(report.to_frame()["log_p_value"].dropna(), expected["log_p"])
        np.testing.assert_allclose(report.leading_columns(1)["expected"], expected["expected"])


@pytest.mark.filterwarnings("ignore:Cells are missing", "ignore:Some columns follow")
def test_version_4_opens():
    expected = json.loads((SAVED / "expected-4.json").read_text())
    rows = pd.DataFrame(expected["rows"])
    pickled = pickle.loads((SAVED / "objects-4.pickle").read_bytes())
    detectors = sd.StandDA.load(SAVED / "trained-4.safetensors"), pickled["detector"]
    for report in (*(detector.test_rows(rows) for detector in detectors), pickled["report"]):
        assert_same_log_p(report.to_frame()["log_p_value"].dropna(), expected["log_p"])
        cells = report.cells()
        assert cells["column"].tolist() == expected["columns"]
        np.testing.assert_allclose(cells["p_value"], expected["cell_p"], rtol=1e-6)
        assert "total = age + weight" in " ".join(report.warnings)
    assert pickled["report"].differences()["group"].tolist() == expected["different"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_version_5_opens():
    expected = json.loads((SAVED / "expected-5.json").read_text())
    rows = pd.DataFrame(expected["rows"])
    pickled = pickle.loads((SAVED / "objects-5.pickle").read_bytes())
    detectors = sd.StandDA.load(SAVED / "trained-5.safetensors"), pickled["detector"]
    for report in (*(detector.test_rows(rows) for detector in detectors), pickled["report"]):
        assert_same_log_p(report.to_frame()["log_p_value"].dropna(), expected["log_p"])
        assert report.cells()["column"].tolist() == expected["columns"]
        assert report.differences().query("since_training")["group"].tolist() == ["Bergen"]
        assert "2 of the site" in report.to_html(site="Oslo")


@pytest.mark.parametrize("name", ["embedding", "wide"])
def test_linear_detectors_of_version_5_open(name):
    expected = json.loads((SAVED / "expected-wide-5.json").read_text())[name]
    report = sd.StandDA.load(SAVED / f"{name}-5.safetensors").test_rows(np.array(expected["rows"]))
    assert_same_log_p(report.to_frame()["log_p_value"].dropna(), expected["log_p"])


def test_a_report_on_embeddings_of_version_5_opens():
    expected = json.loads((SAVED / "expected-wide-5.json").read_text())["queries"]
    report = pickle.loads((SAVED / "embedding-5.pickle").read_bytes())["report"]
    assert report.queries()["text"].tolist() == expected
    assert "A map of all rows" in report.to_html()
