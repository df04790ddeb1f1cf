"""The report as a web page, and in a notebook."""

from html.parser import HTMLParser

import pandas as pd
from support import COV, draw, random_model

import standda_jax as sd

HOSTILE = "<img src=x onerror=alert(1)>$\\bad{$\x1b[31m\u202e"
SPELLED_OUT = "<img src=x onerror=alert(1)>$\\bad{$\\x1b[31m\\u202e"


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
        assert page.texts.count(SPELLED_OUT) == 1 + flagged
        assert report.verdict in page.texts
        assert any(text.startswith(f"{SPELLED_OUT} +4") for text in page.texts)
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
