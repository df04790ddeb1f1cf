"""Groups with their own locations and spreads, and a target that borrows its maps."""

import numpy as np
import pytest

from standda_jax.scaling.fitting import ScalingSettings, normal_scores
from standda_jax.scaling.groups import GroupSettings, fit_groups
from standda_jax.tables.columns import Rows
from standda_jax.tables.records import TrainingRows


def groups_of(values, codes):
    return fit_groups(Rows(values, codes[:, None]), (0,), GroupSettings())


def test_large_groups_keep_their_own_location_and_spread():
    codes = np.arange(3000) % 3
    means, spreads = np.array([[50.0], [1000], [-4]]), np.array([[1.2], [20], [5]])
    values = np.random.default_rng(0).normal(means[codes], spreads[codes])
    step, own = groups_of(values, codes), values.reshape(1000, 3, 1).mean(axis=0)
    np.testing.assert_allclose((step.center[:3] - own) / spreads, 0, atol=0.05)
    np.testing.assert_allclose(step.unit[:3], spreads, rtol=0.1)


def test_small_groups_come_closer_to_the_truth_than_their_own_means():
    rng, codes = np.random.default_rng(0), np.arange(1200) % 300
    means = rng.normal(0, 0.3, (300, 1))
    values = rng.normal(means[codes])
    own, drawn = values.reshape(4, 300, 1).mean(axis=0), groups_of(values, codes).center[:-1]
    assert np.mean((drawn - means) ** 2) < 0.5 * np.mean((own - means) ** 2)


def test_no_small_group_is_narrow_by_chance_and_a_wide_one_stays_wide():
    codes = np.append(np.arange(8000) % 2000, [2000] * 15)
    values = np.random.default_rng(0).normal(size=(len(codes), 1))
    values[8000:] *= 20
    units = groups_of(values, codes).unit[:, 0]
    assert units[:2000].min() > 0.7
    assert units[2000] > 10


def test_a_rare_group_far_from_many_others_keeps_its_place_but_one_wild_row_does_not():
    codes = np.append(np.arange(5000) % 500, [500] * 12 + [501])
    values = np.random.default_rng(0).normal(size=(len(codes), 1)) + 14 * (codes[:, None] >= 500)
    rare, lone = groups_of(values, codes).center[500:502, 0]
    assert (rare, lone) == (pytest.approx(14, abs=1), pytest.approx(0, abs=2))


def test_a_small_target_gets_better_scores_with_its_source_than_without():
    errors, scores, settings = [], np.linspace(-2.5, 2.5, 11)[:, None], ScalingSettings()
    for seed in range(20):
        rng = np.random.default_rng(seed)
        source = TrainingRows.of(Rows.of(rng.lognormal(size=(1000, 1))))
        target = TrainingRows.of(Rows.of(1.5 * rng.lognormal(size=(25, 1))))
        fit_scalers = normal_scores(settings).fit_scalers
        scalers = [fit_scalers(tables)[0] for tables in ([target, source], [target])]
        errors.append([np.abs(x(Rows.of(1.5 * np.exp(scores))) - scores).mean() for x in scalers])
        back = scalers[0].inverse(Rows.of(scores))
        np.testing.assert_allclose(scalers[0](Rows.of(back)), scores, atol=0.1)
    borrowed, alone = np.mean(errors, axis=0)
    assert borrowed < 0.8 * alone
