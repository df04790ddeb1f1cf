"""A report as HTML that needs no other file, no script and no network."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import jinja2
import numpy as np

from standda_jax.basics.text import inert
from standda_jax.report.figures import score_figure
from standda_jax.report.wording import LEGEND, Contents, column_name, format_apart

MAX_ROWS = 1000
MAX_CARDS = 50
MARGIN = 4  # percent of a small picture, on each side
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("standda_jax.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(contents: Contents, details: Mapping[str, str], *, whole_page: bool) -> str:
    """A page, or the part of one that a notebook shows."""
    labels, table = contents.flagged_rows()
    scored = contents.frame[np.isfinite(contents.frame["score"])]
    scores, flagged, significant = (
        scored[x].to_numpy() for x in ("score", "flagged", "significant")
    )
    shown = table.index[table["verdict"] == "significant"]
    cards = [
        {
            "title": ", ".join(map(" ".join, labels.loc[position].items())),
            "p_value": table.at[position, "selective p"],
            "columns": list(map(_column_line, contents.leading.loc[[position]].to_dict("records"))),
        }
        for position in shown[:MAX_CARDS]
        if position in contents.leading.index
    ]
    return _TEMPLATES.get_template("report.html").render(
        whole_page=whole_page,
        contents=contents,
        verdict=inert(contents.verdict),
        warnings=[inert(warning) for warning in contents.warnings],
        cards=cards,
        more_cards=max(len(shown) - MAX_CARDS, 0),
        label_titles=labels.columns,
        titles=table.columns,
        rows=list(zip(labels.to_numpy(), table.head(MAX_ROWS).to_dict("records"), strict=False)),
        hidden=max(len(table) - MAX_ROWS, 0),
        legend=LEGEND,
        picture=_picture(contents.source_scores, scores, flagged, significant),
        record={inert(name): inert(text) for name, text in _record(contents, details).items()},
    )


def _column_line(leading: dict[Any, Any]) -> dict[str, Any]:
    """One column of a significant row, with the places of its picture's marks in percent."""
    names = "value", "usual", "usual_low", "usual_high"
    line: dict[str, Any] = dict(zip(names, format_apart(*(leading[x] for x in names)), strict=True))
    marks = np.array([leading[name] for name in names]) / 2  # so that their range cannot overflow
    line |= {
        "name": column_name(leading["column"]),
        "by": f"{leading['difference']:+.3g}",
        "at": None,
    }
    if np.isfinite(marks).all():
        shares = (marks - marks.min()) / (np.ptp(marks) or 1.0)
        line["at"] = dict(zip(names, (MARGIN + (100 - 2 * MARGIN) * shares).round(1), strict=True))
    return line


def _record(contents: Contents, details: Mapping[str, str]) -> dict[str, str]:
    settings = contents.settings | {"level": contents.level, "correction": contents.correction}
    made = {name: settings.pop(name, None) for name in ("seed", "date", "version")}
    shown = {name: f"{x:g}" if isinstance(x, float) else x for name, x in settings.items()}
    rows = f"{len(contents.frame):,} of the target, {len(contents.source_scores):,} of the source"
    return {
        **details,
        "Columns used": ", ".join(map(column_name, contents.columns)),
        "Rows": rows,
        "Settings": ", ".join(f"{name} {value}" for name, value in shown.items()),
        "Seed": "not recorded" if made["seed"] is None else str(made["seed"]),
        "Date": str(made["date"] or "not recorded"),
        "Made by": f"standda-jax {made['version'] or '0.1.0'}, after arXiv 2508.07049",
    }


def _picture(*arrays: np.ndarray) -> str:
    image = io.BytesIO()
    score_figure(*arrays).savefig(image, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()
