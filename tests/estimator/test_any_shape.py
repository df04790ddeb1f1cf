"""The default's level on tables of random shape, and on shapes that are hard for its groups."""

import numpy as np
import pandas as pd
import pytest
from random_tables import draw_shape, draw_tables
from scipy.stats import binom

import standda_jax as sd

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WIDTH = 3  # One width, which other tests have too, is compiled for only once.


def frame_of(source, target, seed=0, **params):
    detector = sd.StandDA(random_state=seed, progress=False, **params)
    report = detector.fit_test(source, target)
    stands_out = report.to_frame(correction="holm")["significant"]
    return report.to_frame().assign(stands_out=stands_out)


def noise(count, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(count, WIDTH)), columns=[*"abc"])


def test_a_slice_of_the_sweep_is_quiet_but_for_one_wild_value_in_each_table():
    noisy, found, p_values = [], [], []
    for seed in range(16):
        shape = draw_shape(seed)._replace(width=WIDTH)
        source, target = draw_tables(shape, seed)
        target = target.copy()
        target.loc[0, "x0"] = 1000 * target["x0"].abs().max()
        frame = frame_of(source, target, seed, **shape.params)
        found.append(frame["significant"][0])
        noisy.append(frame["stands_out"][1:].any())
        p_values += frame["p_value"][1:].dropna().tolist()
    assert sum(noisy) <= binom.ppf(0.99, len(noisy), 0.05)
    assert np.mean(np.array(p_values) <= 0.05) < 0.06
    assert 0.4 < np.median(p_values) < 0.7
    assert all(found)


def test_noise_at_a_thousand_sites_of_five_rows_is_quiet():
    frame = frame_of(None, noise(5000).assign(site=np.arange(5000) // 5), by="site")
    assert not frame["stands_out"].any()
    assert 0.03 < frame["flagged"].mean() < 0.07


@pytest.mark.parametrize("jitter", [0, 1e-8])
@pytest.mark.parametrize("share", [0.62, 0.96])
def test_the_two_values_of_a_site_that_hardly_has_others_are_right(share, jitter):
    rng, table = np.random.default_rng(1), noise(1500).assign(site=np.arange(1500) % 5)
    table["a"] = (36.6 + 0.4 * table["a"]).round(2)
    table.loc[table["site"] == 0, "a"] = np.where(rng.random(300) < share, 37.0, 36.89)
    table["a"] *= 1 + jitter * rng.normal(size=1500)
    table.loc[0, "a"] = 98.6
    frame = frame_of(None, table, by="site")[table["site"] == 0]
    assert frame.index[frame["stands_out"]].tolist() == [0]
    assert frame["flagged"].mean() < 0.1


@pytest.mark.parametrize(("rows", "faults"), [(4, 2), (10, 5)])
def test_a_site_with_faults_in_half_of_its_rows_has_those_blamed(rows, faults):
    table = (70 + 10 * noise(300 + rows)).assign(site=[-1] * rows + [*range(10)] * 30)
    table.loc[: faults - 1, "a"] *= 1000
    frame = frame_of(None, table, by="site")[:rows]
    is_blamed = frame["significant"] | (frame.get("set_aside", "") == "a")
    assert is_blamed.tolist() == [True] * faults + [False] * (rows - faults)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_category_far_from_the_others_is_ordinary(seed):
    table = noise(660, seed).assign(kind=[2] * 15 + [0, 1, 1] * 215)
    table.loc[:14, "a"] += 25
    table.loc[15, "a"] += 25
    frame = frame_of(None, table, seed, context="kind")
    assert frame["stands_out"][:16].tolist() == [False] * 15 + [True]
