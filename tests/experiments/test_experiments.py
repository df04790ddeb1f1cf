"""The studies, their summaries and their pictures."""

import matplotlib.pyplot as plt
import numpy as np
import oracle
import pandas as pd
import pytest
from scipy.stats import beta, kstwo
from support import COV, SMALL, draw, zigzag_model

import standda_jax as sd
from standda_jax.experiments import real

STUDY = pd.DataFrame(
    {
        "method": "oc",
        "delta": [1, 1, 1, 2, 2, 2],
        "row": [0, 0, 1, 2, 3, 4],
        "anomalous": [False, False, False, True, True, True],
        "p_value": [0.05, 0.5, 0.9, 0.01, 0.6, np.nan],
    }
).assign(log_p_value=lambda study: np.log(study["p_value"]))


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def test_the_null_study_finds_selective_methods_valid_and_the_naive_one_not():
    study = sd.experiments.null_study([50], correlation=0.5, runs=300, **SMALL)
    rates = sd.experiments.rejection_rates(study, "n_source").droplevel("n_source")
    assert rates["tests"].tolist() == [300] * 5
    np.testing.assert_allclose(rates["rate"][["stand-da", "oc"]], 0.05, atol=0.042)  # 3.3 sd
    assert rates["rate"]["naive"] > 0.3
    assert rates["rate"][["bonferroni", "no inference"]].tolist() == [0, 1]


def test_the_power_study_tests_true_anomalies():
    study = sd.experiments.power_study([30.0], runs=20, **SMALL)
    assert (study.query("method == 'bonferroni'")["p_value"] < 1e-100).sum() == 20


def test_a_study_that_can_never_flag_a_row_ends():
    with pytest.raises(ValueError, match="flagged no row"):
        sd.experiments.null_study([50], runs=1, **SMALL, contamination=0.0)


def test_no_copy_of_a_training_row_is_tested_in_a_real_study(monkeypatch):
    rng = np.random.default_rng(0)
    source, target = (pd.DataFrame(rng.normal(size=(n, 10))) for n in (150, 120))
    target = pd.concat([target, target[:60], source[:20]], ignore_index=True)
    data = sd.datasets.Domains(source, target, source[0] > 1, target[0] > 1)
    monkeypatch.setitem(real.DESIGNS, "heart-disease", real.Design(lambda _: data, 0.6, (30, 25)))
    seen, fit = [], sd.StandDA.fit

    def spy(self, *tables):
        seen.append({tuple(row) for row in np.vstack(tables)})
        assert len(tables[1]) == pytest.approx(120, abs=2)
        return fit(self, *tables)

    monkeypatch.setattr(sd.StandDA, "fit", spy)
    study = sd.experiments.real_data_study("heart-disease", runs=40, splits=2, **SMALL)
    assert study["anomalous"].tolist() == (target[0][study["row"]] > 1).tolist()
    for training, (_, rows) in zip(seen, study.groupby("split")["row"], strict=True):
        assert training.isdisjoint(map(tuple, target.loc[rows].to_numpy()))


def test_summaries_count_rows_without_a_p_value_apart():
    rates = sd.experiments.rejection_rates(STUDY, "delta").loc["oc"]
    assert rates[["tests", "untested", "rate"]].to_numpy().tolist() == [[3, 0, 1 / 3], [2, 1, 0.5]]
    assert rates["high"][1] == pytest.approx(beta.ppf(0.975, 2, 2))
    summary = sd.experiments.summarise_real_data(STUDY).loc["oc"]
    fields = ["untested", "healthy_tests", "healthy_rows", "anomalous_rejected", "auc"]
    assert summary[fields].tolist() == pytest.approx([1, 3, 2, 0.5, 4 / 6])


@pytest.mark.parametrize(
    ("plot", "text"),
    [
        (lambda ax: sd.plots.rejection_rates(STUDY, "delta", ax=ax), "oc"),
        (lambda ax: sd.plots.uniformity(STUDY, ax=ax), f"oc: KS p = {kstwo.sf(0.35, 5):.3f}"),
        (lambda ax: sd.plots.roc_curves(STUDY, ax=ax), "oc: AUC 0.67"),
        (lambda ax: sd.plots.p_value_boxes(STUDY, ax=ax), "oc"),
    ],
)
def test_a_studys_picture_is_drawn_on_the_given_axes(ax, plot, text):
    assert plot(ax) is ax
    assert text in [
        *ax.get_legend_handles_labels()[1],
        *(x.get_text() for x in ax.get_xticklabels()),
    ]


def test_a_regions_pictures_show_its_p_value_and_when_the_row_is_flagged(ax):
    model, source, target = inputs = zigzag_model(2), *draw(2, 44, 6)
    row = np.flatnonzero(oracle.flagged(*inputs, 25))[0]
    expected = oracle.answer(*inputs, COV, 25, row)
    region = sd.truncation_region(*inputs, COV, row, contamination=0.5)
    assert sd.plots.scores_along_line(*inputs, region, ax=ax) is ax
    curves = {line.get_label(): line.get_data() for line in ax.lines}
    (z, score), (_, cut) = curves[f"row {row}"], curves["the cut"]
    targets = target + np.multiply.outer(z - expected.statistic, expected.slope)
    np.testing.assert_array_equal(score > cut, oracle.flagged(model, source, targets, 25)[:, row])

    labels = sd.plots.truncated_density(region, ax=ax).get_legend_handles_labels()[1]
    assert f"at least as extreme: p = {np.exp(expected.log_p):.3f}" in labels
