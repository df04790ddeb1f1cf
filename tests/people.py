"""A table of four measurements that go together, one of them skewed."""

import numpy as np
import pandas as pd

NAMES = ["age", "weight", "calories", "pulse"]


def people(count, seed=0, shift=0.0):
    rng = np.random.default_rng(seed)
    scores = shift + 0.7 * rng.normal(size=(count, 1)) + 0.7 * rng.normal(size=(count, 4))
    rows = [60, 75, 0, 70] + scores * [9, 12, 0, 8]
    rows[:, 2] = 900 * np.exp(0.3 * scores[:, 2])
    return pd.DataFrame(rows.round(1), columns=NAMES)


def patients(count, visits=8, seed=0):
    """The same people at uneven weeks. Each varies far less than they differ from one another."""
    rng, subjects = np.random.default_rng([seed, 1]), np.repeat(np.arange(count), visits)
    values = people(count, seed).to_numpy()[subjects] * rng.normal(1, 0.01, (len(subjects), 4))
    weeks = rng.integers(1, 5, (count, visits)).cumsum(axis=1).ravel()
    names = [f"P{seed}-{subject:03}" for subject in subjects]
    return pd.DataFrame(values.round(2), columns=NAMES).assign(patient=names, week=weeks)
