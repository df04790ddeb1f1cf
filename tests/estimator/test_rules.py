"""Totals whose parts are missing, whole or rounded, and which cell is blamed."""

import jax
import numpy as np
import pandas as pd
import pytest
from support import SMALL, assert_same_log_p

import standda_jax as sd

pytestmark = pytest.mark.filterwarnings("ignore:Some columns follow", "ignore:Cells are missing")
PARTS = list("abcd")


def table(count, seed=0, decimals=1, adds_up=True):
    rng = np.random.default_rng(seed)
    values = 50 * np.exp(0.2 * rng.normal(size=(count, 1)) + 0.3 * rng.normal(size=(count, 5)))
    rows = pd.DataFrame(values.round(decimals), columns=[*PARTS, "other"])
    total = rows[PARTS].sum(axis=1) if adds_up else values[:, :4].sum(axis=1)
    return rows.assign(total=total.round(decimals))


@pytest.fixture(scope="module")
def detector():
    return sd.StandDA(**SMALL).fit(table(600))


@pytest.mark.parametrize("missing", ["", "a", "bd", "abc"])
@pytest.mark.parametrize("factor", [1000, -1])
def test_a_wrong_total_is_blamed_whichever_parts_are_missing(detector, missing, factor):
    rows = table(20, 1)
    right = rows["total"].copy()
    rows["total"] *= factor
    rows[list(missing)] = np.nan
    with pytest.warns(UserWarning, match="as a whole"):
        report = detector.test_rows(rows)
    cells = report.cells().query("significant").set_index("row").sort_index()
    assert report.to_frame()["significant"].all()
    assert cells["column"].tolist() == ["total"] * 20
    assert right.between(cells["expected_low"] - 1e-9, cells["expected_high"] + 1e-9).mean() > 0.8
    assert (cells["expected_high"] < 3 * right).all()


@pytest.mark.parametrize("missing", ["a", "ad"])
def test_a_wrong_part_is_blamed_when_others_are_missing(detector, missing):
    rows = table(1, 1).assign(b=50_000.0)
    rows[list(missing)] = np.nan
    (cell,) = detector.test_rows(rows).cells().to_dict("records")
    assert (cell["column"], cell["significant"]) == ("b", True)
    assert cell["expected_low"] <= table(1, 1)["b"][0] <= cell["expected_high"] < 250


def test_right_rows_that_lack_parts_keep_the_level_also_under_jit(detector):
    rows = table(3000, 2)
    rows[PARTS] = rows[PARTS].mask(np.random.default_rng(0).random((3000, 4)) < 0.5)
    rows.loc[:19, "total"] *= 10
    frame = detector.test_rows(rows).to_frame()
    assert frame["significant"][:20].mean() > 0.9
    assert frame[20:].query("flagged")["significant"].mean() < 0.08
    with jax.enable_x64(True):
        found = jax.jit(detector.as_function())(rows[:100].to_numpy())
    assert_same_log_p(found.log_p_value, frame["log_p_value"][:100])


def test_a_cell_never_shows_another_columns_p_value(detector):
    rows = table(1, 1)
    rows["other"], rows["a"] = 1e9, rows["a"] + 150
    cells = detector.test_rows(rows).cells().set_index("column")
    assert cells["p_value"].notna().to_dict() == {"other": True, "a": False}


@pytest.mark.parametrize("size", [1, 20_000])
def test_a_total_of_whole_numbers_may_not_be_off_by_one(size):
    rows = (size * table(500, decimals=6)).round()
    rows["total"] = rows[PARTS].sum(axis=1)
    rows.loc[:11, "total"] += [1, -1, 2, -2, 3, -3] * 2
    frame = sd.StandDA(**SMALL).fit_test(rows).to_frame(correction="holm")
    assert frame.index[frame["significant"]].tolist() == list(range(12))


@pytest.mark.parametrize(
    ("usual", "own", "adds_up"), [(1, 0, True), (2, 0, False), (0, 0, True), (0, -1, True)]
)
def test_a_site_that_rounds_breaks_no_rule(usual, own, adds_up):
    rows = pd.concat([table(540, 0, usual, adds_up), table(60, 1, own, False)], ignore_index=True)
    rows["site"] = np.arange(600) // 60
    rows.loc[[0, 599], "total"] += 60
    report = sd.StandDA(**SMALL, by="site").fit_test(rows)
    frame = report.to_frame(correction="holm")
    assert "total = a + b + c + d" in " ".join(report.warnings)
    assert frame.index[frame["significant"]].tolist() == [0, 599]


def test_a_new_site_may_round_to_whole_numbers(detector):
    assert "breaks the rule" not in detector.test_rows(table(300, 1, 0, False)).to_text()


def test_the_report_says_where_rules_were_not_looked_for():
    def text(rows):
        return " ".join(sd.StandDA(**SMALL).fit_test(rows).to_text().split())

    assert "rules such as totals were not looked for. That takes" in text(table(28))
    rows = table(120).assign(early=np.nan, late=np.nan)
    rows.loc[:59, "early"], rows.loc[60:, "late"] = table(60, 1)["a"], rows["a"][:60].to_numpy()
    with pytest.warns(UserWarning, match="total = a"):
        assert "not looked for in '" in text(rows)
