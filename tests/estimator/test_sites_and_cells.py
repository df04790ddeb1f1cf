"""Small targets, one table, many sites, cells and exact rules, as a user meets them."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from people import NAMES, people
from scipy.stats import binom
from support import SMALL, draw, random_model

import standda_jax as sd

pytestmark = pytest.mark.filterwarnings("ignore:Training had no row", "ignore:Some columns follow")
SIZES = {"Oslo": 150, "Bergen": 120, "Tromsø": 25, "<b>Bodø": 6, "=Vardø": 1}


def sites():
    parts = (
        people(size, seed, 0.3 * seed).assign(site=name)
        for seed, (name, size) in enumerate(SIZES.items())
    )
    return pd.concat(parts, ignore_index=True)


def new_detector(**changes):
    return sd.StandDA(**SMALL | changes)


@pytest.fixture(scope="module")
def report():
    table = sites()
    table.loc[[275, 298, 301], "age"] = 530, 410, 620
    table.loc[table["site"] == "Bergen", "calories"] *= 4.184
    return new_detector(by="site").fit_test(table)


def test_a_target_of_25_rows_confirms_faults_at_its_level_and_says_what_it_borrowed():
    found = []
    for seed in range(6):
        detector = new_detector().fit(people(1000, seed), people(25, seed + 10, 1))
        new = people(1500, 99, 1)
        new.loc[:99, "age"] += 8 * 9
        report = detector.test_rows(new)
        found.append(report.to_frame().assign(planted=new.index < 100))
    frame = pd.concat(found)
    assert frame.query("planted")["significant"].mean() > 0.6
    assert frame.query("flagged and not planted")["significant"].mean() < 0.06
    assert "the fit took 80% of the columns' shapes from the source" in " ".join(
        report.to_text().split()
    )


@pytest.mark.parametrize("count", [2, 3, 6])
def test_a_tiny_target_runs_and_says_that_only_gross_faults_show(count):
    source, target = people(500), people(count, 1, 1)
    report = new_detector().fit_test(source, target)
    assert not report.to_frame(correction="holm")["significant"].any()
    assert "only gross faults" in " ".join(report.to_text().split())
    assert (
        new_detector()
        .fit(source, target)
        .test_rows([900, 85, 1000, 78])
        .to_frame()["significant"][0]
    )


def test_a_source_of_noise_is_warned_of():
    with pytest.warns(UserWarning, match="source is unlike the target"):
        new_detector().fit(
            np.random.default_rng(0).normal(size=(500, 4)),
            people(40).to_numpy()[:, :1] + people(40, 1).to_numpy() / [9, 12, 300, 8],
        )


def test_many_gross_faults_are_warned_of_and_confirmed_once_allowed_for():
    source, target = people(500), people(300, 1)
    for row in range(36):
        target.iloc[row, row % 4] += 20 * source.iloc[:, row % 4].std()
    with pytest.warns(UserWarning, match="training_anomalies"):
        new_detector().fit_test(source, target)
    by_threshold, by_rank = (
        new_detector(training_anomalies=0.15, flagging=x).fit_test(source, target).to_frame()
        for x in ("auto", "rank")
    )
    assert by_threshold["significant"][:36].mean() > 0.8
    assert by_threshold["significant"][36:].sum() <= 3
    # Ranks allow 5% of each fold's 267 rows, however many anomalies there are.
    assert by_rank["flagged"].sum() <= 39 < by_threshold["flagged"].sum()


def test_one_table_is_checked_and_the_same_table_twice_is_pointed_to_that():
    table = people(300)
    table.loc[7, "pulse"] = 700
    report = new_detector().fit_test(table)
    assert report.to_frame()["log_p_value"].idxmin() == 7
    assert report.differences().empty
    with pytest.raises(ValueError, match="give it only once"):
        new_detector().fit_test(table, table.copy())


def test_the_closest_flags_are_shown_if_none_is_significant():
    report = new_detector(level=1e-6).fit_test(people(300))
    assert report.to_text().count("\n- Row") == report.to_html().count('class="card"') == 3


def test_every_site_is_checked_down_to_the_cell(report):
    frame, cells = report.to_frame(), report.cells().query("significant")
    assert frame["site"].value_counts().to_dict() == SIZES
    assert cells[["row", "site", "column"]].sort_values("row").to_numpy().tolist()[-3:] == [
        [275, "Tromsø", "age"],
        [298, "<b>Bodø", "age"],
        [301, "=Vardø", "age"],
    ]
    assert frame["significant"].sum() <= 5
    assert (
        (cells["expected_low"] < cells["expected"]) & (cells["expected"] < cells["expected_high"])
    ).all()


def test_a_site_in_another_unit_is_named_with_its_factor(report):
    first = report.differences().iloc[0]
    assert first[["group", "column", "difference"]].tolist() == [
        "Bergen",
        "calories",
        "typical value",
    ]
    assert "kilojoules" in first["cause"]
    assert "At site Bergen, calories is typically" in report.to_text()


def test_codes_for_missing_values_are_named_and_random_parts_have_no_differences():
    table = people(900).assign(site=np.arange(900) % 6)
    assert new_detector(by="site").fit_test(table).differences().empty
    table.loc[(table["site"] == 1) | (table["site"] == 2) & (table.index < 225), "pulse"] = 0
    found = new_detector(by="site").fit_test(table).differences()
    assert found[["group", "column", "repeated", "cause"]].to_numpy().tolist() == [
        [site, "pulse", 0, "a code for missing values"] for site in "12"
    ]


def test_a_sites_page_has_no_other_site(report):
    whole, own = report.to_html(), pickle.loads(pickle.dumps(report)).to_html(site="Tromsø")
    assert all(name in whole for name in ("Oslo", "Bergen", "&lt;b&gt;Bodø", "Vardø"))
    assert '<td data-title="stand out">1</td>' in whole
    assert "530" in own.partition("base64")[0]
    assert not any(name in own for name in ("Oslo", "Bergen", "Bodø", "Vardø", "Row 298"))


def test_a_saved_detector_knows_its_sites_and_tests_a_new_one(tmp_path):
    detector = new_detector(by="site").fit(sites())
    detector.save(tmp_path / "saved")
    new = people(200, 7).assign(site="Alta")
    new.loc[0, "weight"] = 750
    reports = [x.test_rows(new) for x in (detector, sd.StandDA.load(tmp_path / "saved"))]
    pd.testing.assert_frame_equal(*(x.cells() for x in reports), check_exact=True)
    assert reports[0].to_frame()["significant"].to_numpy().nonzero()[0].tolist() == [0]


def test_a_rare_category_and_a_pair_with_its_own_level_are_no_anomalies():
    table = people(600).assign(g=np.arange(600) % 2, h=np.arange(600) // 2 % 10)
    table.loc[:11, "h"], table.loc[:11, "weight"] = 50, table.loc[:11, "weight"] + 200
    table.loc[(table["g"] == 1) & (table["h"] == 3), "age"] += 100
    # These two have the values of the groups that lie apart, but belong to neither.
    table.loc[100, "weight"], table.loc[200, "age"] = 275, 160
    report = new_detector(context=["g", "h"]).fit_test(table)
    frame = report.to_frame().join(report.leading_columns(1)["column"])
    apart = frame[(table["age"] > 120) | (table["weight"] > 200)]
    assert len(apart) > 40
    blamed = apart["column"][apart["significant"] & apart["column"].isin(["age", "weight"])]
    assert blamed.to_dict() == {100: "weight", 200: "age"}


def test_a_broken_rule_is_stated_once_and_a_cell_is_blamed_only_where_that_is_clear(tmp_path):
    table = people(500).assign(total=lambda x: (x["age"] + x["weight"]).round(1))
    detector, new = new_detector().fit(table[:400]), table[400:].copy()
    detector.save(tmp_path / "saved")
    new.loc[400, "total"] += 2
    new.loc[401, "age"] += 400
    report = sd.StandDA.load(tmp_path / "saved").test_rows(new)
    cells, text = report.cells(), " ".join(report.to_text().split())
    assert report.to_frame()["significant"].loc[400:401].all()
    assert " ".join(report.warnings).count("total = age + weight") == 1
    assert "total is 2 too high. Any of those values may be the wrong one" in text
    assert cells.query("row == 400")["p_value"].isna().tolist() == [True] * 3
    assert cells.query("row == 401")[["column", "expected", "significant"]].to_numpy().tolist() == [
        ["age", pytest.approx(table.loc[401, "age"]), True]
    ]


def test_swapped_cells_are_both_listed_and_no_fraction_is_expected_of_a_code():
    table = people(500).assign(code=lambda x: np.array([3, 6, 7])[np.digitize(x["age"], [55, 65])])
    table.loc[0, ["age", "calories"]] = table.loc[0, ["calories", "age"]].tolist()
    table.loc[1, "code"] = 66
    cells = new_detector().fit_test(table).cells()
    assert cells.query("row == 0")[["column"]].assign(
        tested=cells["p_value"].notna()
    ).to_numpy().tolist() == [["age", True], ["calories", False]]
    assert cells.query("row == 1")["expected"].iloc[0] in (3, 6, 7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x + 300 * (x.index % 2), "two separate clusters"),
        (lambda x: (2 * x + 215) % 360, "angle"),
    ],
)
def test_two_clusters_and_an_angle_are_warned_of(change, message):
    table = people(400)
    with pytest.warns(UserWarning, match=f"{message}|rows lie far out") as caught:
        new_detector().fit(table.assign(age=change(table["age"])))
    assert message in str(caught[0].message)


@pytest.mark.parametrize(("factor", "is_named"), [(4.184, True), (4.8, False)])
def test_a_unit_is_named_only_where_the_factor_is_close(factor, is_named):
    table = people(3000).assign(site=np.arange(3000) % 3)
    table.loc[table["site"] == 1, "pulse"] *= factor
    (cause,) = new_detector(by="site").fit_test(table).differences()["cause"]
    assert cause.startswith(f"another unit: the factor is {factor:.1f}")
    assert ("kilojoules" in cause) == is_named


def test_a_later_batch_shows_its_own_differences_and_what_changed_since_training():
    old, new = (people(600, seed).assign(site=list("ABC") * 200) for seed in (0, 1))
    old.loc[old["site"] == "A", "calories"] *= 4.184
    detector, new = new_detector(by="site").fit(old), new[new["site"] != "A"].copy()
    assert detector.test_rows(new).differences().empty
    new.loc[new["site"] == "B", "weight"] *= 2.2046
    for batch in (new, new[new["site"] == "B"][:12]):
        with pytest.warns(UserWarning, match="from the training rows, in 'weight': 'B'"):
            report = detector.test_rows(batch)
        (change,) = report.differences().to_dict("records")
        assert (change["group"], change["column"], change["since_training"]) == (
            "B",
            "weight",
            True,
        )
        assert change["others"] == pytest.approx(75, abs=3)
        assert "pounds" in change["cause"]
        assert "makes no row stand out" not in report.to_text()
        assert "This site differs as a whole" in report.to_html(site="B")


def test_two_later_tables_show_their_own_differences():
    detector = new_detector().fit(people(300), people(300, 1).assign(age=lambda x: x["age"] * 12))
    assert detector.test_rows(people(9, 2).assign(age=lambda x: x["age"] * 12)).differences().empty
    with pytest.warns(UserWarning, match="differ as a whole"):
        assert detector.test(people(300, 2), people(300, 3)).differences().empty


def test_sites_are_not_merged_in_silence():
    table = people(200).assign(site=["1 1", "11", "true", "1"] * 50)
    with pytest.warns(UserWarning, match="taken as one category: 'true', '1'"):
        frame = new_detector(by="site").fit_test(table).to_frame()
    assert frame["site"].value_counts().to_dict() == {"true": 100, "1 1": 50, "11": 50}


@pytest.mark.parametrize("way", ["alone", "by site", "with a source", "by rank", "later"])
def test_a_stuck_sensor_is_named_once(way):
    table = people(320).assign(site=np.arange(320) % 4)
    stuck = np.sort(np.random.default_rng(0).choice(320, 70, replace=False))
    table.loc[stuck, NAMES] = 850.0  # Screening would take 999 for a code.
    with warnings.catch_warnings(action="ignore"):
        if way == "by site":
            report = new_detector(by="site").fit_test(table)
        elif way == "later":
            report = new_detector().fit(table[NAMES]).test_rows(table[NAMES])
        else:
            detector = new_detector(flagging="rank" if way == "by rank" else "auto")
            report = detector.fit_test(None if way == "alone" else people(500, 1), table[NAMES])
    (warning,) = (text for text in report.warnings if "stuck sensor" in text)
    assert warning.startswith("70 target rows")
    assert f"{stuck[0]}, {stuck[1]}, {stuck[2]}" in warning


def test_nothing_is_said_to_be_borrowed_that_was_not():
    model = random_model(0)
    detector = new_detector(extractor=model.extractor, autoencoder=model.autoencoder)
    small, large = (detector.fit_test(*draw(0, 300, rows)).to_text() for rows in (60, 1600))
    assert "shapes" not in small
    assert "large enough to stand alone." in large


def test_the_default_finds_faults_at_its_level():
    source, target = people(1000), people(560, 1, 1)
    faults = np.arange(0, 560, 40)
    target.loc[faults, "weight"] += 8 * 12
    report = sd.StandDA(random_state=0, progress=False).fit_test(source, target)
    frame = report.to_frame()
    normal = frame.drop(faults)
    assert "folds 3" in report.to_html()
    assert frame["significant"][faults].mean() > 0.8
    assert 0.02 < normal["flagged"].mean() < 0.09
    assert normal["significant"].sum() <= binom.ppf(0.999, normal["flagged"].sum(), 0.05)
