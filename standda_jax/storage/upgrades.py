"""Files and pickles of earlier format versions, as today's. They keep their numbers."""

from typing import Any

import numpy as np

from standda_jax.diagnostics.note import note
from standda_jax.fitted import Approximation, Profile
from standda_jax.inference.hypotheses.student_null import StudentNull
from standda_jax.network.scores import ERRORS
from standda_jax.nulls.conformal import Calibration
from standda_jax.nulls.gaussian import Covariance
from standda_jax.nulls.student import StudentRecord
from standda_jax.scaling.normal_scores import NormalScores
from standda_jax.scaling.scaler import Affine, Scaler, Step
from standda_jax.storage.layers import encode_layers
from standda_jax.storage.old_records import BoundedThreshold, Effects
from standda_jax.storage.records import encode
from standda_jax.tables.categories import category_key, with_codes
from standda_jax.training.collapse import Health

ABSENT_BEFORE_3: dict[str, Any] = {
    "context": [],
    "unused": [],
    "null": None,
    "scores": {},
    "quantiles": {},
    "reason": "",
    "repeated": 0.0,
}
# What versions 1 and 2 did, for each parameter that they lacked.
SETTINGS_BEFORE_3 = {"missing": "error", "context": None, "training_anomalies": 0.0}
REPORT_VERSION = 4


def upgraded_settings(version: int, settings: dict[str, Any], test: str | None) -> dict[str, Any]:
    """Upgrade a detector's parameters. `test` is the one that it was fitted for, if any."""
    if version >= 4:
        return settings
    # A `cov` beside the Student test was set after the fit, and never used.
    return SETTINGS_BEFORE_3 | settings | ({"cov": None} if test == "student" else {})


def upgraded_content(
    version: int, content: dict[str, Any], settings: dict[str, Any]
) -> dict[str, Any]:
    """Upgrade what a detector has learnt."""
    if version >= 4:
        return content
    old = ABSENT_BEFORE_3 | content
    scaling = old["scaling"]
    factors = {x: (entry.get("context") or {}).get("factors", []) for x, entry in scaling.items()}
    categories = tuple(
        with_codes(np.array([*ours["keys"], *theirs["keys"]], object)[:, None], [()])[1][0]
        for ours, theirs in zip(factors["target"], factors["source"], strict=True)
    )
    seen = tuple(
        np.flatnonzero(_places(x, names)[:-1] >= 0)
        for x, names in zip(factors["target"], categories, strict=True)
    )
    profile = (old[x] for x in ("column_sd", "quantiles", "learnt_from", "set_aside", "repeated"))
    entry = old["approximation"]
    return old | encode(
        {
            "reason": note("text", text=old["reason"]),
            "scaling": "normal-scores"
            if scaling["target"]["normal_scores"]
            else settings.get("scaling", "auto"),
            "has_sites": False,
            "categories": categories,
            "unused": np.isin(np.arange(len(old["columns"])), old["unused"]),
            "scalers": {domain: _scaler(part, categories) for domain, part in scaling.items()},
            "records": _records(old, settings.get("training_anomalies", 0.0)),
            "profile": Profile(*profile, seen),  # type: ignore[call-arg]
            "doubts": [note("text", text=text) for text in old["doubts"]],
            "notes": [note("text", text=text) for text in old["warnings"]],
            "health": old["health"] and Health(*old["health"]),
            "approximation": entry and Approximation(**entry),
        }
    )


def _records(old: dict[str, Any], anomalies: float) -> dict[str, Any]:
    records: dict[str, Any] = {}
    if old["cov"] is not None:
        records["chi" if old["test"] == "chi" else "l1"] = Covariance(old["cov"], old["cov_dof"])
    if old["calibration"] is not None:
        records["conformal"] = Calibration(old["calibration"])
    if old["null"]:
        # The threshold rose from the target's towards the source's, by at most 20 / rows.
        own = old["scores"]["target"]
        most = (1 + 20 / len(own)) ** ERRORS[old["error"]].degree
        threshold: Any = BoundedThreshold(
            own, old["scores"].get("source", own), 0.0, 1.0, (1.0, most)
        )
        records["student"] = StudentRecord(
            StudentNull(**old["null"]), None, anomalies, 1.0, 0.0, threshold
        )
    return records


def _scaler(entry: dict[str, Any], categories: tuple[tuple[str, ...], ...]) -> Scaler:
    steps: list[Step] = [Affine(entry["centre"], entry["unit"])]
    if table := entry["normal_scores"]:
        values, scores = table["values"], table["scores"]
        slopes = np.array(table.get("slopes") or list(map(_outer_slopes, values, scores)))
        steps.append(
            NormalScores(_padded(values), _padded(scores), slopes, ("ranks",) * len(values))
        )
    if context := entry.get("context"):
        pairs = list(zip(context["factors"], categories, strict=True))
        effects, uncertainty = (
            tuple(x[part][_places(x, names)] for x, names in pairs)
            for part in ("effects", "uncertainty")
        )
        steps.append(
            Effects(context["mean"], context["variance"], context["overall"], effects, uncertainty)
        )
    return Scaler(tuple(steps))


def _places(factor: dict[str, Any], names: tuple[str, ...]) -> np.ndarray:
    """Find each name's line in a factor's tables, and add the last line, which is for others."""
    places = {category_key(key): place for place, key in enumerate(factor["keys"])}
    return np.array([*(places.get(category_key(name), -1) for name in names), -1])


def _padded(lines: list[np.ndarray]) -> np.ndarray:
    length = max(map(len, lines))
    return np.array([np.pad(line, (0, length - len(line)), "edge") for line in lines])


def _outer_slopes(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Version 1 went on with the slopes of each column's outer tenth."""
    if len(values) == 1:
        return np.ones(2)
    outer = max(1, int(0.1 * len(values)))
    inner, ends = [outer, -1 - outer], [0, -1]
    return (scores[ends] - scores[inner]) / (values[ends] - values[inner])


def upgraded_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """Give the attributes of a first release's detector the form of all later pickles."""
    if "format_version" in state:
        return state
    attributes = {name: value for name, value in state.items() if name != "_sklearn_version"}
    fitted = attributes.pop("_fitted", None)
    content = fitted and _content_of(*fitted)
    return {"format_version": 1, "attributes": attributes, "layers": {}, "content": content}


def _content_of(prepared: Any, model: Any, health: Any, approximation: Any) -> dict[str, Any]:
    scaling = {
        domain: scaler._asdict() | {"normal_scores": scaler[2] and scaler[2]._asdict()}
        for domain, scaler in prepared.scalers.items()
    }
    return prepared._asdict() | {
        "columns": encode(prepared.columns.labels),
        "columns_are_named": prepared.columns.named,
        "extractor": encode_layers(model.extractor),
        "autoencoder": encode_layers(model.autoencoder),
        "error": model.error,
        "scaling": scaling,
        "warnings": prepared.complaints,
        "health": health and list(health),
        "approximation": approximation and approximation._asdict(),
    }


def upgraded_report(state: dict[str, Any]) -> dict[str, Any]:
    """Return a pickled report's attributes as today's plain data."""
    state = dict(state) if "format_version" in state else _plain_report(state)
    if (version := state.pop("format_version")) > REPORT_VERSION:
        raise ValueError("The pickle is of a report from a newer standda-jax. Upgrade it.")
    state = {"_screened": {}, "_decimals": None, "_history": None, "_neighbours": None} | state
    if version == REPORT_VERSION:
        return state
    if version == 3:  # Its count of missing cells is that of all sites.
        messages = [
            (text, is_remark, is_general and not text.startswith("Cells are missing"))
            for text, is_remark, is_general in state["_messages"]
        ]
        return state | {"_messages": messages}
    remarks = state.pop("_notes", ())
    messages = [(text, text in remarks, False) for text in state.pop("warnings")]
    later = {"_approximation": "", "_lines": None, "_sites": None, "_differences": (), "_about": ()}
    return later | state | {"_messages": messages}


def _plain_report(state: dict[str, Any]) -> dict[str, Any]:
    """The first release pickled its own records."""
    folds = [
        {
            "positions": fold.frame.index.to_numpy(),
            "fields": {name: values.to_numpy() for name, values in fold.frame.items()},
            "differences": fold.differences.to_numpy(),
            "column_sd": fold.column_sd,
            "source_scores": fold.source_scores,
        }
        for fold in state["_folds"]
    ]
    names = "test", "method", "alternative", "contamination"
    return {name: value for name, value in state.items() if name != "_options"} | {
        "format_version": 1,
        "_folds": folds,
        "_columns": tuple(state["_folds"][0].differences.columns),
        "_settings": {name: getattr(state["_options"], name) for name in names},
    }
