"""The check of the Gaussian assumption, and the map to normal scores."""

import numpy as np
import pytest
from scipy.stats import norm, rankdata
from support import SHARED, needs_shared
from wines import read_wines

import standda_jax as sd
from standda_jax.diagnostics.normality import violations_in
from standda_jax.report.notes import worded
from standda_jax.scaling.column_maps import MapSettings, fit_ranks
from standda_jax.tables.columns import Columns, Rows


def doubts(rows):
    return " ".join(map(worded, violations_in(np.asarray(rows), Columns.of(rows, rows))))


@pytest.mark.parametrize("delta", [0.0, 2.0])
@pytest.mark.parametrize(("rows", "columns"), [(30, 3), (40, 30), (100, 10), (3000, 10)])
def test_nine_in_ten_gaussian_tables_raise_no_doubt(rows, columns, delta):
    options = {"columns": columns, "delta": delta, "correlation": 0.5}
    tables = (sd.datasets.make_synthetic(0, rows, **options, random_state=n) for n in range(150))
    assert np.mean([not doubts(data.target) for data in tables]) >= 0.9


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (np.exp, "Skewed columns: 2."),
        (np.sign, "few values, or often the same one: 2."),
        (lambda x: x.clip(min=0), "few values, or often the same one: 2."),
        (lambda x: x * np.abs(x), "Heavy-tailed columns: 2."),
    ],
)
def test_a_column_that_is_not_gaussian_is_named(spoil, message):
    rows = np.random.default_rng(0).normal(size=(400, 5))
    rows[:, 2] = spoil(rows[:, 2])
    assert message in doubts(rows)


def test_heavy_tails_that_columns_share_and_too_few_rows_are_doubted():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 10))
    assert "far out" in doubts(rows / np.sqrt(rng.chisquare(5, size=(200, 1))))
    assert "too few to check" in doubts(rows[:8])


@needs_shared("datasets")
@pytest.mark.parametrize("size", [200, 1500])
def test_the_real_tables_are_doubted(size):
    paths = sorted((SHARED / "datasets" / "wine-quality").glob("*.csv"))
    cdc = sd.datasets.load_cdc_diabetes(SHARED / "datasets").target
    for table in [*read_wines(paths), cdc]:
        assert all(doubts(table.sample(size, random_state=seed)) for seed in range(10))


def test_normal_scores_follow_ranks_and_keep_rising_past_the_training_rows():
    rows = np.random.default_rng(0).lognormal(size=(500, 3)).round(1)
    rows[:, 2] = 7.0

    def to_scores(values):
        return fit_ranks(rows, MapSettings())(Rows.of(values))

    np.testing.assert_allclose(to_scores(rows), norm.ppf((rankdata(rows, axis=0) - 0.5) / 500))
    ladder = np.linspace(-50, 500, 2000)[:, None] * np.ones(3)
    assert (np.diff(to_scores(ladder), axis=0) > 0).all()
    np.testing.assert_allclose(
        to_scores(rows.max(axis=0)[None] + 1e-9), to_scores(rows).max(axis=0)[None], atol=1e-6
    )


def test_a_few_far_anomalies_are_no_evidence():
    for seed in range(10):
        rows = np.random.default_rng(seed).normal(size=(200, 2))
        rows[:2] += [[12, -12], [12, 12]]
        assert not doubts(rows)
