"""The page of each site: what it shows, and which file it goes to."""

import re
from pathlib import Path

import numpy as np
import pytest
from people import NAMES, people
from support import SHARED, SMALL, needs_shared

import standda_jax as sd
from standda_jax.cli import main
from standda_jax.cli.site_pages import page_paths
from standda_jax.report import page

pytestmark = pytest.mark.filterwarnings("ignore:Cells are missing", "ignore:Dropped")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(table, *flags):
    table.to_csv("table.csv", index=False)
    return main(["run", "table.csv", "--by", "site", "--site-reports", "pages", "--quiet", *flags])


def titles():
    pages = Path("pages").iterdir()
    return {x.name: re.search(", site (.*)</title>", x.read_text())[1] for x in pages}


def test_a_site_without_a_flagged_row_or_without_any_value_gets_a_page_that_says_so(capsys):
    table = people(600).assign(site=np.arange(600) // 30)
    table.loc[table["site"] == 19, NAMES] = np.nan
    assert run(table, "--output", "rows.csv") == 0
    assert "rows flagged" in capsys.readouterr().out
    pages = [Path(f"pages/site-{site}.html").read_text() for site in range(20)]
    assert sum("0 of 30 rows flagged. None scores above" in text for text in pages) > 1
    assert "No row could be tested" in pages[19]


def test_a_fault_in_one_output_loses_no_other(monkeypatch, capsys):
    render = page.render

    def faulty(contents, *arguments, **options):
        if contents.site in (None, "B"):
            raise KeyError("broken")
        return render(contents, *arguments, **options)

    monkeypatch.setattr(page, "render", faulty)
    table = people(150).assign(site=list("ABC") * 50)
    assert run(table, "--report", "all.html", "--cells", "cells.csv") == 1
    output = capsys.readouterr()
    assert "rows flagged" in output.out
    assert re.search("all.html could not be made.*site-B.html could not be made", output.err)
    assert (sorted(titles().values()), Path("cells.csv").exists()) == (["A", "C"], True)


def test_a_rerun_gives_no_file_to_another_site_and_names_those_that_are_left(capsys):
    seen = {}
    for sites in (["St Mary", "Oslo"], ["St. Mary", "Oslo"], ["St. Mary", "St Mary"]):
        assert run(people(150).assign(site=sites * 75)) == 0
        assert seen.items() <= titles().items()
        seen, errors = titles(), capsys.readouterr().err
        assert all((name in errors) == (site not in sites) for name, site in seen.items())
    assert sorted(seen.values()) == ["Oslo", "St Mary", "St. Mary"]


def test_names_keep_their_marks_and_do_not_depend_on_the_order_of_the_sites():
    sites = ["दिल्ली", "Co\u0302te", "a/b", "a:b", "A b", "report"]
    paths, left = page_paths(sites, Path("pages"), reserved=["site-report.html"])
    names = [paths[site].name for site in sites]
    assert (names[:2], left) == (["site-दिल्ली.html", "site-Côte.html"], [])
    assert len({"site-report.html", *map(str.casefold, names)}) == 7
    assert page_paths(sites[::-1], Path("pages"), ["site-report.html"])[0] == paths


def test_a_page_has_the_sites_own_ranges_and_its_own_missing_cells():
    table = people(600).assign(site=list("ABC") * 200)
    table.loc[table["site"] != "A", "weight"] *= 10
    table.loc[3, "weight"] = 750  # It would be usual at the other sites.
    table.loc[[6, 9], "age"], table.loc[1:100:3, "pulse"] = np.nan, np.nan
    report = sd.StandDA(**SMALL, by="site").fit_test(table)
    own = report.to_html(site="A")
    band = re.search(r"<strong>750</strong>\s*.*?such rows have (\S+) to (\S+)</span>", own)
    (cell,) = report.cells().query("row == 3 and significant").to_dict("records")
    ends = [float(end) for end in band.groups()]
    assert ends == pytest.approx([cell["expected_low"], cell["expected_high"]], rel=1e-3)
    assert 20 < ends[0] < ends[1] < 140
    assert "most rows have" not in own
    assert re.findall("Cells are missing: (.*?)\\.", own) == ["2 of the site&#39;s 800"]
    assert "Cells are missing" not in report.to_html(site="C")
    assert [text[:44] for text in report.warnings] == [
        "Cells are missing: 36 of the target's 2,400."
    ]


@needs_shared("sites")
def test_each_of_the_lung_studys_hospitals_gets_a_page():
    lung = SHARED / "sites" / "lung.csv"
    assert main(["run", str(lung), "--by", "site", "--site-reports", "pages", "--quiet"]) == 0
    assert len(set(titles().values())) == 18
