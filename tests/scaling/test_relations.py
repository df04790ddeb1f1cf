"""Finding exact rules, and what they leave over."""

import numpy as np
import pytest

from standda_jax.nulls.base import Request
from standda_jax.nulls.preparing import StudentSettings
from standda_jax.nulls.student import learn
from standda_jax.report.notes import worded
from standda_jax.report.rules import stated
from standda_jax.scaling.finding_relations import RelationSettings, find_relations, plan_search
from standda_jax.tables.columns import Columns, Rows

RNG = np.random.default_rng(0)
PARTS = RNG.lognormal(4, 0.8, (3000, 4))


def relations_in(*domains):
    every, settings = np.vstack(domains), RelationSettings()
    return find_relations(
        domains, plan_search(every, settings), settings, np.zeros(len(every), int)
    )


def rules_of(rows):
    relations = relations_in(rows[:300], rows[300:400])
    return relations, [] if relations is None else [
        stated(x, "abcdefgh").text for x in relations.table
    ]


def significant_digits(rows, digits):
    return np.vectorize(lambda x: float(f"{x:.{digits}g}"))(rows)


TOTAL = np.column_stack([PARTS, PARTS.sum(axis=1)])


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (TOTAL, ["e = a + b + c + d"]),
        (TOTAL.round(), ["e = a + b + c + d"]),
        (TOTAL[:, ::-1].astype(np.float32).astype(float), ["a = b + c + d + e"]),
        (significant_digits(TOTAL, 4), ["e = a + b + c + d"]),
        ((100 * PARTS / TOTAL[:, -1:]).round(1), ["a + b + c + d = 100"]),
        (np.column_stack([PARTS, 1.8 * PARTS[:, 0] + 32]).round(2), ["e = 1.8 * a + 32"]),
        (
            np.column_stack([TOTAL, PARTS[:, 1] - PARTS[:, 2]]).round(2),
            ["e = a + b + c + d", "b = c + f"],
        ),
    ],
)
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_a_rule_is_found_among_faults_and_rounding_never_breaks_it(rows, expected, gaps):
    rng, rows = np.random.default_rng(1), rows.copy()
    rows[np.arange(0, 400, 20), rng.integers(rows.shape[1], size=20)] *= 1.7
    rows[rng.random(rows.shape) < gaps] = np.nan
    relations, texts = rules_of(rows)
    assert texts == expected
    assert not relations.broken_by(rows[400:]).any()
    assert relations.broken_by(rows[:400:20]).any(axis=1).mean() > 0.3


@pytest.mark.parametrize(
    "rows",
    [
        RNG.normal(size=(400, 500)),
        RNG.lognormal(size=(400, 2)) * (RNG.random((400, 2)) < 0.03),
        np.eye(4)[RNG.integers(4, size=400)],
        (RNG.normal(3, 1, (400, 1)) + RNG.normal(0, 0.2, (400, 3))).round(),
        (PARTS[:400, :1] + RNG.normal(0, 0.5, (400, 2))).round(1),
    ],
    ids=["wide", "mostly zero", "indicators", "ratings", "nearly equal"],
)
def test_no_silly_rule_is_found(rows):
    assert rules_of(rows)[1] == []


def test_a_rule_gives_the_one_cell_that_a_row_lacks():
    rows = np.array([[np.nan, 2, 3, 4, 10], [1, 2, 3, 4, 10], [1, 2, 3, 4, 10.25]])
    expected = [[1, 2, 3, 4, np.nan], [1, 2, 3, 4, 0], [1, 2, 3, 4, 1]]
    np.testing.assert_allclose(rules_of(TOTAL.round(2))[0](Rows.of(rows)), expected)


@pytest.mark.parametrize(("count", "width"), [(1000, 200), (1001, 200), (1600, 500)])
def test_a_sum_is_found_among_many_columns(count, width):
    rows = np.random.default_rng(0).normal(50, 10, (count, width)).round(2)
    rows[:, -1] = rows[:, :3].sum(axis=1)
    (rule,) = relations_in(rows).coefficients
    assert np.flatnonzero(rule).tolist() == [0, 1, 2, width - 1]


def test_a_table_past_the_limit_on_columns_gets_a_note():
    rows = Rows.of(np.random.default_rng(0).normal(size=(100, 12)))
    request = Request(Columns(tuple(range(12)), False), "normal-scores", None, 0.5, 0.05, True)
    settings = StudentSettings(relations=RelationSettings(max_columns=11))
    (note,) = learn(rows[:0], rows, request, np.random.default_rng(0), settings).notes
    assert "more than 11 columns" in worded(note)
