"""A report as HTML that needs no other file, no script and no network."""

import base64
import io

import jinja2
import numpy as np

from standda_jax import __version__
from standda_jax.basics.text import inert
from standda_jax.report.figures import score_figure
from standda_jax.report.wording import LEGEND, Contents

MAX_ROWS = 1000
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("standda_jax.report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(contents: Contents, *, whole_page: bool) -> str:
    """A page, or the part of one that a notebook shows."""
    labels, table = contents.flagged_rows()
    scored = contents.frame[np.isfinite(contents.frame["score"])]
    scores, flagged, significant = (
        scored[x].to_numpy() for x in ("score", "flagged", "significant")
    )
    return _TEMPLATES.get_template("report.html").render(
        whole_page=whole_page,
        contents=contents,
        warnings=[inert(warning) for warning in contents.warnings],
        label_titles=labels.columns,
        titles=table.columns,
        rows=list(zip(labels.to_numpy(), table.head(MAX_ROWS).to_dict("records"), strict=False)),
        hidden=max(len(table) - MAX_ROWS, 0),
        legend=LEGEND,
        picture=_picture(contents.source_scores, scores, flagged, significant),
        version=__version__,
    )


def _picture(*arrays: np.ndarray) -> str:
    image = io.BytesIO()
    score_figure(*arrays).savefig(image, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()
