"""The report as a web page, and in a notebook."""

import re
import shutil
from html.parser import HTMLParser

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from support import COV, draw, in_other_units, random_model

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
        assert [tag for tag, _ in page.tags].count("tr") == 1 + flagged
        assert page.texts.count(SPELLED_OUT) > 1 + flagged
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


def test_the_page_opens_with_the_answer_and_pictures_each_significant_row():
    report = report_for(contamination=0.2)
    frame, page = report.to_frame(), Page(report.to_html())
    flagged, significant = frame["flagged"].sum(), frame["significant"].sum()
    opening = f"{flagged} of 20 target rows flagged. {significant} of them"
    assert re.search(
        f"{opening} .* chance alone would give about {flagged / 20:g}\\.", "".join(page.texts)
    )
    assert [tag for tag, _ in page.tags].count("svg") == 3 * significant > 0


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
    assert page.evaluate(CUT_OFF) == []
