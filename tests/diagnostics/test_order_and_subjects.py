"""Notes on the order of rows, and on columns that number subjects."""

import numpy as np
import pandas as pd
import pytest
from people import people
from support import SMALL

import standda_jax as sd
from standda_jax.diagnostics.logs import log_notes
from standda_jax.diagnostics.visits import repeat_notes
from standda_jax.tables.columns import Columns, Rows

COLUMNS = Columns(tuple("abcd"), named=True)
FAULTS = {
    "shifted": lambda x: x + np.array([0, 0, 0, 4]),
    "all shifted": lambda x: x - 4,
    "frozen": lambda x: np.column_stack([x[:, :3], np.zeros(len(x))]),
    "stuck far out": lambda x: np.full_like(x, 999),
}


def stretches(rows):
    notes = log_notes(Rows.of(rows), COLUMNS, pd.RangeIndex(len(rows)))
    return [note for note in notes if note.code == "stretch"]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("first", [0, 63, 120])
def test_a_fault_that_lasts_for_a_third_of_the_rows_is_located(fault, first):
    rows = np.random.default_rng(first).normal(size=(180, 4))
    rows[first : first + 60] = FAULTS[fault](rows[first : first + 60])
    (note,) = stretches(rows)
    assert "d" in note.columns
    ends = [int(note.facts[end]) for end in ("first", "last")]
    assert ends == pytest.approx([first, first + 59], abs=10)


def test_independent_rows_have_no_stretch():
    rng = np.random.default_rng(0)
    for count in rng.integers(60, 2000, 200):
        normal = rng.normal(size=(count, 4))
        bimodal = normal[:, 2] + 20 * (rng.random(count) < 0.15)
        mostly_zero = normal[:, 3] * (rng.random(count) < 0.1)
        rows = np.column_stack([normal[:, 0], np.exp(2 * normal[:, 1]), bimodal, mostly_zero])
        assert not stretches(rows)


RNG = np.random.default_rng(0)
VISITS = np.repeat(np.arange(1, 81), RNG.integers(1, 9, 80))


@pytest.mark.parametrize(
    ("name", "values", "is_subject"),
    [
        ("id", RNG.permutation(VISITS), True),
        ("Patient no.", RNG.permutation(VISITS), True),
        ("pig", VISITS, True),
        ("pig", RNG.permutation(9000)[VISITS], True),
        ("age", np.sort(RNG.normal(60, 9, 400).round()), False),
        ("age", RNG.normal(60, 9, 81).round()[VISITS], False),
        ("lipid", RNG.permutation(VISITS), False),
    ],
)
def test_a_subjects_number_is_told_from_a_measurement(name, values, is_subject):
    notes = repeat_notes(1.0 * values[:, None], pd.RangeIndex(len(values)), Columns((name,), True))
    assert bool(notes) == is_subject


@pytest.mark.filterwarnings("ignore:The target's rows depend")
def test_the_estimator_warns_of_a_subjects_number():
    with pytest.warns(
        UserWarning, match=r"repeated visits of the subjects in 'id'.*add: subject='id'$"
    ):
        sd.StandDA(**SMALL).fit(people(len(VISITS)).assign(id=VISITS))
