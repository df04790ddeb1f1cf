"""Embeddings, and measurements with more columns than rows."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from embedded import WIDTH, assays, embeddings, with_defects
from scipy.spatial.distance import cdist
from scipy.stats import f as f_distribution
from support import SHARED, SMALL, assert_same_log_p, needs_shared

import standda_jax as sd

GAPS = "ignore:Cells are missing"


def new(seed=0, **params):
    return sd.StandDA(**{"random_state": seed, "progress": False} | params)


def scaling_of(report):
    return report._settings["scaling"]


@pytest.fixture(scope="module")
def detector():
    return new().fit(embeddings(200, product=1), embeddings(60))


@pytest.fixture(scope="module")
def batch():
    return with_defects(embeddings(40, seed=1), [0, 1, 2])


@pytest.mark.parametrize(("count", "has_source"), [(25, False), (25, True), (120, False)])
def test_new_embeddings_are_flagged_and_confirmed_at_the_stated_rates(count, has_source):
    frames = []
    for seed in range(6):
        source = embeddings(200, seed, product=1) if has_source else None
        rows = embeddings(count + 520, seed)
        fitted = new(seed).fit(source, rows[:count])
        frames.append(fitted.test_rows(with_defects(rows[count:], slice(20))).to_frame())
    frame = pd.concat(frames)
    normal, defects = frame[frame.index >= 20], frame[frame.index < 20]
    assert 0.02 < normal["flagged"].mean() < 0.08
    assert normal["significant"].mean() <= 0.004
    assert defects["significant"].mean() > 0.8


def test_among_rows_of_one_length_one_that_points_elsewhere_is_confirmed():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(2200, WIDTH)) * np.linspace(0.5, 1.5, WIDTH) + 0.6
    rows[-20:] -= 1.2
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    significant = new().fit(rows[:200]).test_rows(rows[200:]).to_frame()["significant"]
    assert significant[:-20].mean() <= 0.004
    assert significant[-20:].mean() > 0.8


@pytest.mark.filterwarnings(GAPS)
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_new_rows_of_a_wide_panel_are_too(missing):
    frames = []
    for seed in range(4):
        rows = assays(600, seed, missing)
        rows.iloc[80::26, :12] *= 5
        frames.append(new(seed).fit(rows[:80]).test_rows(rows[80:]).to_frame())
    frame = pd.concat(frames)
    normal, faulty = frame[frame.index % 26 != 2], frame[frame.index % 26 == 2]
    assert 0.02 < normal["flagged"].mean() < 0.08
    assert normal["significant"].mean() <= 0.004
    assert faulty["significant"].mean() > 0.8


@pytest.mark.filterwarnings("ignore:.* lie apart from the others")
@pytest.mark.parametrize(("count", "width", "lent"), [(25, 40, 0), (25, 40, 300), (300, WIDTH, 0)])
def test_so_are_those_of_a_narrow_table_with_few_rows_and_of_a_wide_one_with_more(
    count, width, lent
):
    frames = []
    for seed in range(6):
        source, target, rows = np.split(assays(1100, seed).to_numpy()[:, :width], [lent, 700])
        fitted = new(seed).fit(source if lent else None, target[:count])
        frames.append(fitted.test_rows(np.vstack([rows[:1] * 5, rows[1:]])).to_frame())
    frame = pd.concat(frames)
    assert 0.02 < frame["flagged"].mean() < 0.1
    assert frame["significant"].drop(0).mean() <= 0.004
    assert frame["flagged"][0].all()


@needs_shared("embeddings")
@pytest.mark.filterwarnings("ignore:.* rows are flagged")
def test_the_level_holds_on_real_embeddings_and_defects_are_confirmed():
    data = np.load(SHARED / "embeddings" / "bottle-resnet.npz")
    rows = np.random.default_rng(0).permutation(data["target"])
    fitted = new().fit(data["source"], rows[:100])
    normal, defects = (fitted.test_rows(x).to_frame() for x in (rows[100:], data["anomalies"]))
    assert normal["flagged"].mean() <= 0.12
    assert normal["significant"].sum() <= 1
    assert defects["significant"].mean() > 0.45


def test_the_p_value_is_the_tail_of_the_radius_over_that_of_the_cut(detector, batch):
    frame, (center, scatter, dof) = detector.test_rows(batch).to_frame(), detector.null_
    offsets = detector.infer_inputs(batch, batch)[2] - center
    squares = (offsets * np.linalg.solve(scatter, offsets.T).T).sum(axis=1)
    tail = f_distribution(WIDTH, dof).logsf
    expected = tail(squares / WIDTH) - tail(detector.threshold_ / WIDTH)
    np.testing.assert_allclose(frame["score"], squares)
    assert_same_log_p(frame["log_p_value"], np.where(expected < 0, expected, np.nan))


@pytest.mark.filterwarnings(GAPS)
@pytest.mark.parametrize("kind", ["embedding", "assays"])
def test_every_way_to_test_a_row_gives_one_p_value(kind, detector, batch, tmp_path):
    rows = batch.copy()
    if kind == "assays":
        detector, rows = new().fit(assays(80)), assays(40, 1).to_numpy(copy=True)
        rows[:3, :12] *= 5
    rows[1, 20::3] = np.nan
    expected = detector.test_rows(rows).to_frame()["log_p_value"]
    assert expected[:3].notna().all()
    detector.save(tmp_path / "m")
    for twin in (sd.StandDA.load(tmp_path / "m"), pickle.loads(pickle.dumps(detector))):
        assert twin.test_rows(rows).to_frame()["log_p_value"].equals(expected)
    assert_same_log_p(detector.test_rows(rows[1]).to_frame()["log_p_value"], expected[1:2])
    with jax.enable_x64(True):
        assert_same_log_p(jax.jit(detector.as_function())(rows).log_p_value, expected)
    whole_ray = pickle.loads(pickle.dumps(detector)).set_params(method="stand-da")
    assert_same_log_p(whole_ray.test_rows(rows).to_frame()["log_p_value"], expected, 1e-4)


def test_a_batch_with_a_source_is_flagged_by_the_targets_threshold(detector, batch):
    together = detector.test(embeddings(100, 1, product=1), batch).to_frame()
    assert_same_log_p(together["log_p_value"], detector.test_rows(batch).to_frame()["log_p_value"])


@pytest.mark.parametrize("kind", ["float16", "bfloat16"])
@pytest.mark.parametrize("framework", ["jax", "torch"])
def test_half_precision_is_read_as_its_exact_values(framework, kind, batch):
    tables = [jnp.asarray(x, kind) for x in (embeddings(60), batch)]
    exact = [np.asarray(x, np.float64) for x in tables]
    if framework == "torch":
        import torch

        tables = [torch.tensor(x, dtype=getattr(torch, kind), requires_grad=True) for x in exact]
    expected = new().fit(exact[0]).test_rows(exact[1]).to_frame()["log_p_value"]
    fitted = new().fit(tables[0])
    assert_same_log_p(fitted.test_rows(tables[1]).to_frame()["log_p_value"], expected)
    assert_same_log_p(fitted.test_rows(tables[1][0]).to_frame()["log_p_value"], expected[:1])
    assert_same_log_p(fitted.as_function()(tables[1]).log_p_value, expected)


def test_neither_the_embeddings_unit_nor_a_rotation_changes_a_flag(batch):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(WIDTH, WIDTH)))[0]
    frames = [
        new(scaling="embedding").fit(embeddings(60) @ x).test_rows(batch @ x).to_frame()
        for x in (np.eye(WIDTH), 1e-6 * turn)
    ]
    assert_same_log_p(*(x["log_p_value"] for x in frames), tolerance=0.05)


@pytest.mark.filterwarnings(GAPS)
@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (embeddings(40), "embedding"),
        (pd.DataFrame(embeddings(40)).add_prefix("dim_"), "embedding"),
        (embeddings(40).clip(min=0), "embedding"),
        (embeddings(40) * np.r_[1e9, np.ones(39)][:, None], "embedding"),
        (assays(40), "normal-scores"),
        (pd.DataFrame(embeddings(40)).rename(columns={0: "age"}), "normal-scores"),
        (embeddings(40).round().clip(0, 4), "normal-scores"),
        (np.where(np.eye(40, WIDTH), np.nan, embeddings(40)), "normal-scores"),
    ],
    ids=["array", "numbered", "cut off", "a wild row", "units", "named", "answers", "gaps"],
)
def test_auto_takes_numbered_columns_of_one_unit_for_an_embedding(table, expected):
    assert scaling_of(new().fit_test(table)) == expected


def test_a_finding_says_how_far_out_its_row_lies_and_names_the_nearest_normal_ones():
    rows = with_defects(embeddings(100), [7, 50])
    names = pd.Index([f"photo-{x}.png" for x in range(100)], name="file")
    report = new().fit_test(pd.DataFrame(rows, names))
    frame = report.to_frame(correction="holm")
    assert frame.index[frame["significant"]].tolist() == ["photo-7.png", "photo-50.png"]
    assert frame["times_usual"].median() == pytest.approx(1, abs=0.1)
    normal = np.flatnonzero(~frame["flagged"])
    nearest = names[normal[cdist(rows[7:8], rows[normal])[0].argsort()[:3]]].tolist()
    assert frame["nearest"]["photo-7.png"] == nearest
    said = (
        f"it lies {frame['times_usual']['photo-7.png']:.1f} times as far out as a usual row. "
        f"Its nearest normal rows are {nearest[0]}, {nearest[1]} and {nearest[2]}."
    )
    for own in (report, pickle.loads(pickle.dumps(report))):
        assert said in " ".join(str(own).split())
        assert any(said in text for text in own.queries()["text"])
        assert "A map of all rows" in own.to_html()


@pytest.mark.parametrize("size", [1e3, 1e12, 1e290])
def test_one_wild_value_of_an_embedding_is_named_and_hides_no_defect(size):
    rows = with_defects(embeddings(100), [7])
    rows[3, 35] = size
    report = new().fit_test(rows)
    assert "mostly because column 35 is 1" in " ".join(str(report).split())
    assert np.flatnonzero(report.to_frame()["significant"]).tolist() == [3, 7]
    assert report.to_frame()["flagged"].sum() < 12


def test_rows_without_any_value_get_a_status(detector):
    with pytest.warns(UserWarning, match="Dropped 2 of 2"):
        report = detector.test_rows(np.full((2, WIDTH), np.nan))
    assert report.to_frame()["status"].tolist() == ["missing_values"] * 2
    assert "Dropped 2 of 2" in report.to_html()


def test_a_column_of_vectors_is_told_how_to_become_rows():
    with pytest.raises(ValueError, match=r"np.stack\(table\['e'\]\)"):
        new().fit(pd.DataFrame({"e": list(embeddings(20))}))


@pytest.mark.parametrize("count", [0, 4])
def test_like_defects_do_not_hide_one_another(count):
    rows = embeddings(100)
    rows[:count] += 2 * np.random.default_rng(5).normal(size=WIDTH)
    frame = new().fit_test(rows).to_frame(correction="holm")
    assert np.flatnonzero(frame["significant"]).tolist() == [*range(count)]


@needs_shared("embeddings")
def test_nor_does_one_real_defect_that_recurs():
    data = np.load(SHARED / "embeddings" / "bottle-vit.npz")
    for defect in data["anomalies"][:4]:
        rows = data["target"][:150].astype(float)
        rows[:6] = defect + 0.3 * (rows[:6] - rows.mean(axis=0))
        assert new().fit_test(rows).to_frame()["significant"][0]


@pytest.mark.filterwarnings("ignore:.* counts? as missing")
def test_a_gross_fault_in_a_wide_panel_gets_a_query_and_little_else_does():
    rows = assays(80)
    rows.iloc[5, 17] *= 1000
    queries = new().fit_test(rows).queries()
    assert [5, "assay 17"] in queries[["row", "column"]].to_numpy().tolist()
    assert len(queries) <= 2


def test_rows_of_another_product_get_a_warning(detector):
    with pytest.warns(UserWarning, match="20 of these 20 rows are flagged.*same network"):
        detector.test_rows(embeddings(20, product=2))


def test_the_frames_of_a_film_get_a_warning():
    with pytest.warns(UserWarning, match="follow their neighbours"):
        new(scaling="embedding").fit(
            (embeddings(200) - embeddings(200).mean(axis=0)).cumsum(axis=0)
        )


@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_trained_networks_flag_new_embeddings_at_the_stated_rate_too():
    rows = embeddings(1000)
    fitted = new(**SMALL).fit(embeddings(200, product=1), rows[:150])
    assert any(isinstance(x, sd.ReLU) for x in fitted.model_.autoencoder)
    frame = fitted.test_rows(rows[150:]).to_frame()
    assert 0.01 < frame["flagged"].mean() < 0.12
    assert frame["significant"].mean() < 0.01


@pytest.mark.parametrize("width", [1, 3])
def test_a_narrow_table_can_have_the_linear_autoencoder(width):
    rows = np.random.default_rng(0).normal(size=(600, width))
    rows[0, 0] = 7
    frame = new(networks="linear").fit_test(rows).to_frame(correction="holm")
    assert np.flatnonzero(frame["significant"]).tolist() == [0]
    assert 0.03 < frame["flagged"].mean() < 0.07


@pytest.mark.parametrize(
    ("params", "count", "text"),
    [
        ({"scaling": "embedding", "by": "site"}, 40, "do not go with scaling='embedding'"),
        ({"scaling": "embedding", "subject": "site"}, 40, "does not go with a subject"),
        ({"networks": "linear", "test": "conformal"}, 40, "needs the 'student' test"),
        ({"networks": "deep"}, 40, "networks must be"),
        ({}, 4, "at least 5"),
    ],
)
def test_what_cannot_work_is_refused(params, count, text):
    table = pd.DataFrame(embeddings(count)).add_prefix("e")
    if "site" in params.values():
        table = table.assign(site=np.arange(count) % 2)
    with pytest.raises(ValueError, match=text):
        new(**params).fit(table)
