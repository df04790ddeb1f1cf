"""The report as a web page, and in a notebook."""

import shutil
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from people import patients, people
from playwright.sync_api import sync_playwright
from support import COV, SMALL, draw, in_other_units, random_model

import standda_jax as sd

HOSTILE = "<img src=x onerror=alert(1)>$\\bad{$\x1b[31m\u202e"
SPELLED_OUT = "<img src=x onerror=alert(1)>$\\bad{$\\x1b[31m\\u202e"
BROWSERS = ("chromium", "chromium-browser", "google-chrome")
CUT_OFF = """[...document.querySelectorAll("html, body *")]
    .filter(x => x.getBoundingClientRect().right > innerWidth || x.scrollWidth > x.clientWidth + 1)
    .filter(x => !x.closest("svg")).map(x => x.outerHTML.slice(0, 60))"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def report_for(**params):
    model = random_model(0)
    source, target = (pd.DataFrame(rows, columns=[HOSTILE, "b", "c"]) for rows in draw(0))
    target.iloc[3, 0] += 40
    target.index = pd.Index([HOSTILE] * 20, name="verdict")
    detector = sd.StandDA(extractor=model.extractor, autoencoder=model.autoencoder, cov=COV)
    return detector.set_params(progress=False, **params).fit_test(source, target)


def test_the_page_stands_alone_and_keeps_users_text_as_text(tmp_path):
    report = report_for(contamination=0.2)
    report.warnings += (HOSTILE,)
    assert report.to_html(tmp_path / "page.html") == (tmp_path / "page.html").read_text()
    flagged = report.to_frame()["flagged"].sum()
    for page in map(Page, [report.to_html(), report._repr_html_()]):
        (image,) = [attributes for _, attributes in page.tags if {"src", "href"} & set(attributes)]
        assert image["src"].startswith("data:image/png")
        assert [tag for tag, _ in page.tags].count("tr") == 2 + flagged
        assert page.texts.count(SPELLED_OUT) > flagged
        assert (
            "".join(page.texts)
            .replace("\n", "")
            .replace("\xa0", "")
            .replace("\u2002", "")
            .isprintable()
        )
        assert report.verdict in page.texts
    assert repr(report).replace("\n", "").isprintable()


def test_the_verdict_warns_of_the_naive_method():
    page = report_for(method="naive", contamination=0.2).to_html()
    assert "Do not read these p-values as error rates" in page
    assert "method naive" in page


def test_a_page_without_flags_says_why():
    assert "too few rows" in report_for(contamination=0.01).to_html()


def test_a_name_in_a_plot_is_not_read_as_mathematics():
    ax = sd.plots.uniformity(pd.DataFrame({"method": "$\\bad{$", "p_value": [0.2, 0.7]}))
    ax.figure.canvas.draw()
    assert "bad" in ax.get_legend().get_texts()[0].get_text()


def test_the_findings_come_first_and_mark_the_unusual_value_only():
    report = report_for(contamination=0.2)
    flagged, page = report.to_frame()["flagged"].sum(), report.to_html()
    finding = f"1 row stands out, even after allowing for all {flagged} flags."
    assert report.to_text().startswith(finding)
    assert page.index(finding) < page.index("<details>") < page.index(report.verdict[-30:])
    assert page.count("<svg") == 1


def test_a_row_that_is_significant_only_alone_is_told_apart():
    report = report_for(contamination=0.2)
    report.level = report.to_frame()["p_value"].nsmallest(2).iloc[1] * 1.01
    text = report.to_text()
    assert text.index("1 row stands out") < text.index("1 more row is significant only when taken")
    assert report.to_frame()["significant"].sum() == 2


def test_equal_rows_are_shown_once():
    model, (source, target) = random_model(0), draw(0)
    target[3:6] = [40.0, 0.0, 0.0]
    detector = sd.StandDA(extractor=model.extractor, autoencoder=model.autoencoder, cov=COV)
    report = detector.set_params(contamination=0.08).fit_test(source, target)
    for view in (report.to_text(), report.to_html()):
        assert view.count("Row 3 and 2 equal rows") == 1
        assert "Row 4" not in view


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        pytest.skip("needs Chromium or Chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.mark.parametrize(
    ("width", "media"),
    [(320, "screen"), (390, "screen"), (800, "screen"), (1200, "screen"), (680, "print")],
)
def test_nothing_is_cut_off_in_a_browser(browser, width, media):
    names = ["concentration_of_dissolved_organic_carbon_in_mg_per_litre", "b" * 90, "c"]
    source, target = (pd.DataFrame(rows * 1e5, columns=names) for rows in draw(0))
    target.iloc[3] += 4e6
    labels = [[f"sample-{'0' * 40}{row}" for row in range(20)], ["North of the old mill"] * 20]
    target.index = pd.MultiIndex.from_arrays(labels, names=["sample", "site"])
    model = in_other_units(random_model(0), 1e5)
    detector = sd.StandDA(extractor=model.extractor, autoencoder=model.autoencoder, cov=COV * 1e10)
    detector.set_params(progress=False, contamination=0.2, confidence=0.9, correction="holm")
    page = browser.new_page(viewport={"width": width, "height": 800})
    page.emulate_media(media=media)
    page.set_content(detector.fit_test(source, target).to_html())
    assert page.locator("td").count() > 20
    # The flags that may be chance fold away on a screen, and print in full.
    folded = page.locator("details td").first.evaluate("cell => !cell.checkVisibility()")
    assert folded == (media == "screen")
    page.locator("details").evaluate_all("all => all.forEach(each => each.open = true)")
    assert page.evaluate(CUT_OFF) == []


@pytest.mark.filterwarnings("ignore:Left out columns", "ignore:Cells are missing")
def test_a_source_row_with_values_in_unused_columns_only_does_not_keep_the_page_from_being_drawn():
    source, target = people(300), people(200, seed=1).assign(age=np.nan)
    source.loc[0, ["weight", "calories", "pulse"]] = np.nan
    assert "data:image/png" in sd.StandDA(**SMALL).fit_test(source, target).to_html()


def test_a_series_stays_within_a_phones_page(browser):
    table = patients(120).assign(site=lambda x: x.index // 8 % 2)
    table["week"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * table["week"], "D")
    table.loc[43, "weight"] += 20
    report = sd.StandDA(**SMALL, by="site", subject="patient", time="week").fit_test(table)
    page = browser.new_page(viewport={"width": 320, "height": 800})
    for html in (report.to_html(), report.to_html(site=1)):
        page.set_content(html)
        boxes = [
            x.bounding_box() for x in page.locator(".series").first.locator("circle, text").all()
        ]
        assert len(boxes) > 8
        assert all(0 <= box["x"] <= 320 - box["width"] for box in boxes)
        assert page.evaluate(CUT_OFF) == []
