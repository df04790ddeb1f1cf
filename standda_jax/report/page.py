"""A report as HTML that needs no other file, no script and no network."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import standda_jax.report.wording as wording
from standda_jax.basics.text import inert
from standda_jax.report.answered import open_queries
from standda_jax.report.contents import Contents
from standda_jax.report.differences import SITE_IN_TITLE, described, sentences, site_name
from standda_jax.report.figures import embedding_figure, score_figure
from standda_jax.report.formatting import format_apart
from standda_jax.report.overview import answered_summary, screening_summary
from standda_jax.report.queries import Query, row_name
from standda_jax.report.series_picture import SeriesPicture, series_picture

MAX_ROWS = 1000
MAX_CARDS = 50
MAX_NAMED = 10  # rows in the picture of embeddings
MAX_COLUMNS_NAMED = 200
MAX_DIFFERENCES = 3  # in a site's line
MAX_WHOLE = 24  # letters of an identifier that a table never breaks
COLUMN_WIDTH, LETTER_WIDTH = 5.6, 0.65  # in em
MARGIN = 4  # percent of a small picture, on each side
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("standda_jax.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(contents: Contents, details: Mapping[str, str], *, whole_page: bool) -> str:
    """Build a page, or the part of one that a notebook shows."""
    labels, table = contents.labels(), contents.table()
    scored = contents.frame[np.isfinite(contents.frame["score"])]
    marks = (scored[name].to_numpy() for name in ("score", "flagged", "significant"))
    has_scores = len(scored) and contents.neighbours is None

    def card(position: int) -> dict[str, Any]:
        row = contents.flagged.loc[position]
        cells = contents.leading[contents.leading.index == position]
        return {
            "title": wording.row_title(contents, labels, position),
            "reason": wording.row_reason(contents, position),
            "p_value": table["selective p"][position],
            "lacks": inert(row.get("missing_columns", "")),
            "columns": [
                _column_line(contents, position, x, not i and position in contents.wrong_cells)
                for i, x in enumerate(cells.to_dict("records"))
                if x["is_unusual"] or not i
            ],
        }

    def rows(chosen: np.ndarray) -> list[Any]:
        cells = table[chosen].head(MAX_ROWS).to_dict("records")
        return list(zip(labels[chosen].to_numpy(), cells, strict=False))

    significant = contents.flagged["significant"].to_numpy(dtype=bool)
    findings = [
        (sentence, list(map(card, positions[:MAX_CARDS])), max(len(positions) - MAX_CARDS, 0))
        for sentence, positions in wording.findings(contents)
    ]
    queries, earlier = open_queries(contents) if contents.has_sites else ([], 0)
    listed_queries = [] if contents.site is None else queries[:MAX_ROWS]
    heading, screened = screening_summary(contents)
    return _TEMPLATES.get_template("report.html").render(
        queries=[
            (row_name(contents, x.position, True, x.column), x.sentence(), _series_for(contents, x))
            for x in listed_queries
        ],
        query_count=len(queries),
        earlier=earlier,
        screening_heading=heading,
        screened=[(text, _series_for(contents, x)) for text, x in screened[:MAX_CARDS]],
        screened_count=len(screened),
        answered=answered_summary(contents),
        whole_page=whole_page,
        title=inert(_title(details))
        + ("" if contents.site is None else SITE_IN_TITLE + site_name(contents.site)),
        sites=_site_lines(contents, queries)
        if contents.has_sites and contents.site is None
        else [],
        site_count=contents.frame["site"].nunique() if contents.has_sites else 0,
        differences=sentences(contents.differences, contents.has_sites),
        contents=contents,
        wording=wording,
        inert=inert,
        findings=findings,
        label_titles=labels.columns,
        titles=table.columns,
        table_width=COLUMN_WIDTH * table.shape[1] + sum(map(_width_of, labels.T.to_numpy())),
        max_whole=MAX_WHOLE,
        significant=rows(significant),
        others=rows(~significant),
        counts=(significant.sum(), (~significant).sum()),
        picture=_as_png(score_figure(contents.source_scores, *marks)) if has_scores else None,
        map_of_rows=_map_of_rows(contents),
        record={inert(name): inert(text) for name, text in _record(contents, details).items()},
    )


def _width_of(labels: np.ndarray) -> float:
    longest = max((len(x) for x in labels if len(x) <= MAX_WHOLE), default=0)
    return max(COLUMN_WIDTH, 1 + LETTER_WIDTH * longest)


def _site_lines(contents: Contents, queries: list[Query]) -> list[dict[str, Any]]:
    """Sum up each site, those with the most to look at first."""
    rows, found = contents.frame["site"].value_counts(sort=False), contents.flagged
    counts = {
        name: found["copies"][chosen].groupby(found["site"]).sum().reindex(rows.index, fill_value=0)
        for name, chosen in {
            "standing_out": found["stands_out"],
            "others": found["significant"] & ~found["stands_out"],
        }.items()
    }
    asked = contents.frame["site"][[x.position for x in queries]].value_counts()
    counts["queries"] = asked.reindex(rows.index, fill_value=0)
    striking: dict[str, list[str]] = {}
    for difference in (x for x in contents.differences if x.size >= 1):
        striking.setdefault(difference.group, []).append(described(difference, True))
    table = pd.DataFrame(
        {"rows": rows, **counts, "differences": [len(striking.get(x, ())) for x in rows.index]}
    )
    table = table.sort_values(
        ["standing_out", "differences", "queries", "rows"], ascending=False, kind="stable"
    )
    return [
        {
            "name": site_name(str(name)),
            **{str(field): value for field, value in line.items()},
            "differences": "; ".join(striking.get(str(name), ())[:MAX_DIFFERENCES]),
        }
        for name, line in table.head(MAX_ROWS).iterrows()
    ]


def _title(details: Mapping[str, str]) -> str:
    if (target := details.get("Target") or details.get("Data")) is None:
        return "Anomaly report"
    source = details.get("Source")
    is_other_file = source is not None and not str(target).startswith(f"{source}, ")
    return f"Anomalies in {target}" + (f", beside {source}" if is_other_file else "")


def _series_for(contents: Contents, query: Query) -> SeriesPicture | None:
    column = query.column
    if column < 0 and query.reason != "copy":
        worst = contents.leading[contents.leading.index == query.position][:1]
        column = contents.columns.index(worst["column"].iloc[0]) if len(worst) else -1
    return series_picture(contents, query.position, column, query.expected) if column >= 0 else None


def _column_line(
    contents: Contents, position: int, leading: dict[Any, Any], is_wrong: bool
) -> dict[str, Any]:
    """Describe one unusual value, with the places of its picture's marks in percent."""
    beside = wording.compared_with(leading, is_wrong)
    band = beside if np.isfinite(leading[f"{beside}_low"]) else "usual"
    names = "value", "beside", "low", "high"
    marks = np.array([leading[name] for name in ("value", beside, f"{band}_low", f"{band}_high")])
    line: dict[str, Any] = dict(zip(names, format_apart(*marks), strict=True))
    line |= {"name": contents.name_of(leading["column"]), "word": beside, "band": band, "at": None}
    expected = marks[1:] if beside == band == "expected" else ()
    line["series"] = series_picture(
        contents, position, contents.columns.index(leading["column"]), *expected
    )
    if np.isfinite(marks).all():
        shares = (marks / 2 - marks.min() / 2) / (
            np.ptp(marks / 2) or 1.0
        )  # Halves cannot overflow.
        line["at"] = dict(zip(names, (MARGIN + (100 - 2 * MARGIN) * shares).round(1), strict=True))
    return line


def _record(contents: Contents, details: Mapping[str, str]) -> dict[str, str]:
    settings = contents.settings | {"level": contents.level, "correction": contents.correction}
    made = {name: settings.pop(name, None) for name in ("seed", "date", "version")}
    shown = {name: f"{x:g}" if isinstance(x, float) else x for name, x in settings.items()}
    rows = f"{len(contents.frame):,}"
    if len(contents.source_scores):
        rows += f" of the target, {len(contents.source_scores):,} of the source"
    names = list(map(contents.name_of, contents.columns))
    if contents.neighbours is not None or len(names) > MAX_COLUMNS_NAMED:
        names = [f"{len(names):,}, from {names[0]} to {names[-1]}"]
    return {
        **details,
        "Columns used": ", ".join(names),
        "Rows": rows,
        "Settings": ", ".join(f"{name} {value}" for name, value in shown.items()),
        "Seed": "not recorded" if made["seed"] is None else str(made["seed"]),
        "Date": str(made["date"] or "not recorded"),
        "Made by": f"standda-jax {made['version'] or '0.1.0'}, after arXiv 2508.07049",
    }


def _map_of_rows(contents: Contents) -> str | None:
    if contents.neighbours is None or np.isnan(places := contents.neighbours.places).all():
        return None
    surest = contents.flagged.index[contents.flagged["significant"]][:MAX_NAMED]
    names = {x: contents.short_name(x) for x in surest}
    # The picture's font lacks most other letters.
    names = {x: name[-MAX_WHOLE:] for x, name in names.items() if max(name, default="") < "\u0250"}
    distances, flagged, significant = (
        contents.frame[x].to_numpy() for x in ("times_usual", "flagged", "significant")
    )
    return _as_png(embedding_figure(places, distances, flagged, significant, names))


def _as_png(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()
