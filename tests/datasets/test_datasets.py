"""The generator, and the loaders against local files and a loopback server."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from support import SHARED, needs_shared

import standda_jax as sd
from standda_jax.datasets import uci

# In the format of Heart Disease: a healthy man, an ill woman, and a row with a missing value.
ROWS = np.array([[60, 1, *range(11), 0], [50, 0, *range(11), 2], [40, 0, *range(10), -1, 3]])
TEXT = "\n".join(",".join(map(str, row)) for row in ROWS).replace("-1", "?")


def test_synthetic_rows_have_the_papers_means_covariance_and_anomalies():
    data = sd.datasets.make_synthetic(20_000, 20_000, delta=1.5, correlation=0.5, random_state=0)
    cov = [[0.5 ** abs(i - j) for i in range(10)] for j in range(10)]
    for rows, anomalous, mean in zip(data[:2], data[2:], [0, 2], strict=True):
        assert anomalous.sum() == 1000
        np.testing.assert_allclose(rows[~anomalous].mean(axis=0), mean, atol=0.04)
        np.testing.assert_allclose(rows[anomalous].mean(axis=0), mean + 1.5, atol=0.15)
        np.testing.assert_allclose(np.cov(rows[~anomalous].T), cov, atol=0.05)
    assert not sd.datasets.make_synthetic(random_state=0).target_anomalous.any()


@needs_shared("datasets")
@pytest.mark.parametrize(
    ("load", "rows", "columns", "anomalies"),
    [
        (sd.datasets.load_heart_disease, (201, 96), 12, 137),
        (sd.datasets.load_breast_cancer, (494, 189), 9, 239),
        (sd.datasets.load_cdc_diabetes, (141_974, 111_706), 20, 35_346),
    ],
)
def test_the_published_files_load(load, rows, columns, anomalies):
    data = load(SHARED / "datasets")
    assert (data.source.shape, data.target.shape) == ((rows[0], columns), (rows[1], columns))
    assert data.source_anomalous.sum() + data.target_anomalous.sum() == anomalies
    assert data.target_anomalous.index.equals(data.target.index)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The file that a loopback server offers in UCI's place."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        table = uci.HEART_DISEASE._replace(
            url=f"http://127.0.0.1:{server.server_port}/heart",
            checksum=hashlib.sha256(ROWS.astype("<f8").tobytes()).hexdigest(),
        )
        monkeypatch.setattr(uci, "HEART_DISEASE", table)
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield tmp_path / "heart"
        server.shutdown()


def test_a_download_is_cached(served):
    served.write_text(TEXT)
    first = sd.datasets.load_heart_disease()
    served.unlink()
    for data in (first, sd.datasets.load_heart_disease()):
        assert (data.source["age"].tolist(), data.target["age"].tolist()) == ([60], [50])
        assert (data.source_anomalous.tolist(), data.target_anomalous.tolist()) == ([False], [True])
        assert data.target.columns.intersection(["sex", "num"]).empty


@pytest.mark.parametrize(
    ("text", "message"),
    [(TEXT.replace("60", "61"), "checksum"), (TEXT[:40], "checksum"), ("<html>", "cannot be read")],
)
def test_a_wrong_download_is_refused_and_not_kept(served, text, message):
    served.write_text(text)
    with pytest.raises(ValueError, match=message):
        sd.datasets.load_heart_disease()
    served.write_text(TEXT)
    assert len(sd.datasets.load_heart_disease().target) == 1


def test_a_failed_download_says_how_to_do_without(served):
    with pytest.raises(OSError, match=r"404.*pass that folder"):
        sd.datasets.load_heart_disease()
    assert not list((served.parent / "cache" / "standda-jax").iterdir())


def test_a_folder_is_checked_too_and_never_changed(served, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"processed\.cleveland\.data"):
        sd.datasets.load_heart_disease(tmp_path)
    path = tmp_path / "processed.cleveland.data"
    path.write_text(TEXT.replace("60", "61"))
    with pytest.raises(ValueError, match="checksum"):
        sd.datasets.load_heart_disease(tmp_path)
    assert path.exists()
