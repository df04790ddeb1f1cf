"""A fitted detector and its settings, to and from a file or a pickle.

The keys are spelled out, so that renaming a field in the code cannot change the format.
"""

import os
from typing import Any

import numpy as np
import pandas as pd

from standda_jax.basics.checks import check_choice
from standda_jax.estimator.context import Context, Factor
from standda_jax.estimator.fitted import Approximation, Fitted
from standda_jax.estimator.normal_scores import NormalScores
from standda_jax.estimator.parameters import Parameters
from standda_jax.estimator.scaling import Scaler
from standda_jax.inference.hypotheses import TestName
from standda_jax.inference.hypotheses.student_null import StudentNull
from standda_jax.network.layers import Layer
from standda_jax.network.model import Model, check_widths
from standda_jax.pickles import upgraded_detector
from standda_jax.storage.container import VERSION, check_version, read_container, write_container
from standda_jax.storage.labels import decode_label, encode_label
from standda_jax.storage.layers import decode_layers, encode_layers
from standda_jax.tables.columns import Columns
from standda_jax.training.collapse import Health

NETWORKS = ("extractor", "autoencoder")
ABSENT_FROM_EARLIER_VERSIONS: dict[str, Any] = {
    "context": [],
    "unused": [],
    "null": None,
    "scores": {},
    "quantiles": {},
    "reason": "",
    "repeated": 0.0,
}
# What earlier releases did, for each parameter that they lacked.
EARLIER_SETTINGS = {"missing": "error", "context": None, "training_anomalies": 0.0}
LEARNT = ("null", "cov", "cov_dof", "calibration")
# The estimator's attributes that follow from the content.
DERIVED = {
    "_fitted",
    "_fitted_with",
    "model_",
    "cov_",
    "cov_dof_",
    "verdict_",
    "warnings_",
    "health_",
}
DERIVED |= {"score_gap_", "n_features_in_", "feature_names_in_", "test_", "null_"}


def save_detector(path: str | os.PathLike[str], params: dict[str, Any], fitted: Fitted) -> None:
    """`params` are the estimator's."""
    settings = {name: _encode_setting(name, value) for name, value in params.items()}
    write_container(path, {"settings": settings} | _encode(fitted))


def load_detector(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Fitted]:
    """Return the estimator's parameters, and what it had learnt."""
    content = read_container(path)
    try:
        fitted = _decode(content)
        params = {name: _decode_setting(value) for name, value in content["settings"].items()}
        params = EARLIER_SETTINGS | params | {"context": list(fitted.columns.context) or None}
        if fitted.test == "student":  # An earlier release kept a cov that was set after the fit.
            params["cov"] = None
        params |= {x: list(getattr(fitted.model, x)) if params[x] else None for x in NETWORKS}
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)} is not a whole saved detector: {error!r}.") from error
    return params, fitted


def pickled_state(detector: Parameters) -> dict[str, Any]:
    """Return a file's content, but that the user's own objects stay as they are."""
    attributes = {name: value for name, value in vars(detector).items() if name not in DERIVED}
    given = {name: attributes.pop(name) for name in NETWORKS if _is_layers(attributes[name])}
    fitted = getattr(detector, "_fitted", None)
    return {
        "format_version": VERSION,
        "attributes": attributes,
        "layers": {name: encode_layers(layers) for name, layers in given.items()},
        "content": fitted and _encode(fitted),
    }


def unpickled_state(state: dict[str, Any]) -> tuple[dict[str, Any], Fitted | None]:
    """Return the estimator's attributes, and what it had learnt."""
    if "format_version" not in state:
        state = upgraded_detector(state)
    check_version("The pickle", state["format_version"])
    given = {name: decode_layers(layers) for name, layers in state["layers"].items()}
    attributes = vars(Parameters()) | EARLIER_SETTINGS | state["attributes"] | given
    return attributes, state["content"] and _decode(state["content"])


def _is_layers(network: Any) -> bool:
    return isinstance(network, list | tuple) and all(isinstance(x, Layer) for x in network)


def _encode(fitted: Fitted) -> dict[str, Any]:
    health, approximation, null = fitted.health, fitted.approximation, fitted.arguments.get("null")
    return {
        "columns": [encode_label(label) for label in fitted.columns.labels],
        "columns_are_named": fitted.columns.named,
        "context": [encode_label(label) for label in fitted.columns.context],
        "unused": np.flatnonzero(fitted.unused).tolist(),
        "extractor": encode_layers(fitted.model.extractor),
        "autoencoder": encode_layers(fitted.model.autoencoder),
        "error": fitted.model.error,
        "test": fitted.test,
        "scaling": {domain: _encode_scaler(scaler) for domain, scaler in fitted.scalers.items()},
        **{name: fitted.arguments.get(name) for name in LEARNT},
        "null": null and {"center": null.center, "scatter": null.scatter, "dof": null.dof},
        "reason": fitted.reason,
        "quantiles": fitted.quantiles,
        "scores": fitted.scores,
        "repeated": fitted.repeated,
        "column_sd": fitted.column_sd,
        "learnt_from": fitted.learnt_from,
        "set_aside": fitted.set_aside,
        "doubts": fitted.violations,
        "warnings": fitted.training_warnings,
        "health": health and [health.extractor, health.autoencoder],
        "approximation": approximation
        and {
            "replaced": approximation.replaced,
            "tolerance": approximation.tolerance,
            "gap": approximation.gap,
            "median_score": approximation.median_score,
        },
    }


def _decode(content: dict[str, Any]) -> Fitted:
    content = ABSENT_FROM_EARLIER_VERSIONS | content
    model = Model(*(decode_layers(content[part]) for part in NETWORKS), error=content["error"])
    labels, context = (tuple(map(decode_label, content[x])) for x in ("columns", "context"))
    columns = Columns(labels, content["columns_are_named"], context)
    check_widths(model, len(columns.labels))
    check_choice("test", content["test"], TestName)
    learnt = {name: content[name] for name in LEARNT if content[name] is not None}
    if null := content["null"]:
        learnt["null"] = StudentNull(null["center"], null["scatter"], np.float64(null["dof"]))
    entry = content["approximation"]
    approximation = entry and Approximation(
        tuple(entry["replaced"]), entry["tolerance"], entry["gap"], entry["median_score"]
    )
    return Fitted(
        test=content["test"],
        columns=columns,
        unused=np.isin(np.arange(len(labels)), content["unused"]),
        scalers={domain: _decode_scaler(part) for domain, part in content["scaling"].items()},
        arguments=learnt,
        column_sd=content["column_sd"],
        learnt_from=content["learnt_from"],
        set_aside=content["set_aside"],
        repeated=content["repeated"],
        violations=content["doubts"],
        reason=content["reason"],
        quantiles=content["quantiles"],
        scores=content["scores"],
        training_warnings=content["warnings"],
        model=model,
        health=content["health"] and Health(*content["health"]),
        approximation=approximation,
    )


def _encode_setting(name: str, value: Any) -> Any:
    if name in (*NETWORKS, "context"):  # They are stored with the model and its columns.
        return value is not None
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None  # Fitting has moved it on, so it repeats nothing.
    if isinstance(value, pd.DataFrame):
        axes = ([encode_label(label) for label in axis] for axis in value.axes)
        return dict(zip(("index", "columns"), axes, strict=True), values=value.to_numpy(float))
    if value is None or isinstance(value, str):
        return value
    return np.asarray(value, float) if name == "cov" else np.asarray(value).tolist()


def _decode_setting(value: Any) -> Any:
    if isinstance(value, dict):
        index, columns = ([decode_label(x) for x in value[axis]] for axis in ("index", "columns"))
        return pd.DataFrame(value["values"], index, columns)
    return tuple(value) if isinstance(value, list) else value


def _encode_scaler(scaler: Scaler) -> dict[str, Any]:
    table = scaler.normal_scores
    normal_scores = table and {
        "values": table.values,
        "scores": table.scores,
        "slopes": table.slopes,
    }
    context = scaler.context and {
        "mean": scaler.context.mean,
        "variance": scaler.context.variance,
        "overall": scaler.context.overall,
        "factors": [
            {"keys": list(x.keys), "effects": x.effects, "uncertainty": x.uncertainty}
            for x in scaler.context.factors
        ],
    }
    plain = {"centre": scaler.center, "unit": scaler.unit}
    return plain | {"normal_scores": normal_scores, "context": context}


def _decode_scaler(entry: dict[str, Any]) -> Scaler:
    table = entry["normal_scores"]
    normal_scores = table and NormalScores.through(table["values"], table["scores"])
    if table and "slopes" in table:  # In version 1 they follow from the rest.
        normal_scores = normal_scores._replace(slopes=tuple(table["slopes"]))
    if context := entry.get("context"):
        factors = (
            Factor(tuple(x["keys"]), x["effects"], x["uncertainty"]) for x in context["factors"]
        )
        context = Context(context["mean"], context["variance"], context["overall"], tuple(factors))
    return Scaler(entry["centre"], entry["unit"], normal_scores, context)
