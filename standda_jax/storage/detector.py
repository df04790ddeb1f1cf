"""A fitted detector and its settings, to and from a file.

The keys are spelled out, so that renaming a field in the code cannot change the format.
"""

import os
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from standda_jax.columns import Columns
from standda_jax.fitting import Approximation, Fitted
from standda_jax.network.model import Model, check_widths
from standda_jax.normal_scores import NormalScores
from standda_jax.preparing import Prepared
from standda_jax.scaling import Scaler
from standda_jax.storage.container import read_container, write_container
from standda_jax.storage.networks import decode_layers, encode_layers
from standda_jax.training.collapse import Health

NETWORKS = ("extractor", "autoencoder")


def save_detector(path: str | os.PathLike[str], params: dict[str, Any], fitted: Fitted) -> None:
    """`params` are the estimator's."""
    prepared, model, health, approximation = fitted
    content = {
        "settings": {name: _encode_setting(name, value) for name, value in params.items()},
        "columns": [_encode_label(label) for label in prepared.columns.labels],
        "columns_are_named": prepared.columns.named,
        "extractor": encode_layers(model.extractor),
        "autoencoder": encode_layers(model.autoencoder),
        "error": model.error,
        "test": prepared.test,
        "scaling": {domain: _encode_scaler(scaler) for domain, scaler in prepared.scalers.items()},
        "cov": prepared.cov,
        "cov_dof": prepared.cov_dof,
        "calibration": prepared.calibration,
        "column_sd": prepared.column_sd,
        "learnt_from": prepared.learnt_from,
        "set_aside": prepared.set_aside,
        "doubts": prepared.doubts,
        "warnings": prepared.complaints,
        "health": health and [health.extractor, health.autoencoder],
        "approximation": approximation
        and {
            "replaced": approximation.replaced,
            "tolerance": approximation.tolerance,
            "gap": approximation.gap,
            "median_score": approximation.median_score,
        },
    }
    write_container(path, content)


def load_detector(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Fitted]:
    """The estimator's parameters, and what it had learnt."""
    content = read_container(path)
    try:
        return _decode(content)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)} is not a whole saved detector: {error!r}.") from error


def _decode(content: dict[str, Any]) -> tuple[dict[str, Any], Fitted]:
    layers = {part: decode_layers(content[part]) for part in NETWORKS}
    model = Model(layers["extractor"], layers["autoencoder"], error=content["error"])
    columns = Columns(tuple(map(_decode_label, content["columns"])), content["columns_are_named"])
    check_widths(model, len(columns.labels))
    prepared = Prepared(
        test=content["test"],
        columns=columns,
        scalers={domain: _decode_scaler(part) for domain, part in content["scaling"].items()},
        cov=content["cov"],
        cov_dof=content["cov_dof"],
        calibration=content["calibration"],
        column_sd=content["column_sd"],
        learnt_from=content["learnt_from"],
        set_aside=content["set_aside"],
        doubts=content["doubts"],
        complaints=content["warnings"],
    )
    health, entry = content["health"] and Health(*content["health"]), content["approximation"]
    approximation = entry and Approximation(
        tuple(entry["replaced"]), entry["tolerance"], entry["gap"], entry["median_score"]
    )
    params = {name: _decode_setting(value) for name, value in content["settings"].items()}
    params |= {part: layers[part] if params[part] else None for part in NETWORKS}
    return params, Fitted(prepared, model, health, approximation)


def _encode_setting(name: str, value: Any) -> Any:
    if name in NETWORKS:  # They are stored as the model's layers.
        return value is not None
    if isinstance(value, np.random.RandomState):  # Fitting has moved it on, so it repeats nothing.
        return None
    if isinstance(value, pd.DataFrame):
        axes = ([_encode_label(label) for label in axis] for axis in value.axes)
        return dict(zip(("index", "columns"), axes, strict=True), values=value.to_numpy(float))
    if value is None or isinstance(value, str):
        return value
    return np.asarray(value, float) if name == "cov" else np.asarray(value).tolist()


def _decode_setting(value: Any) -> Any:
    if isinstance(value, dict):
        index, columns = ([_decode_label(x) for x in value[axis]] for axis in ("index", "columns"))
        return pd.DataFrame(value["values"], index, columns)
    return tuple(value) if isinstance(value, list) else value


def _encode_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_encode_label(part) for part in label]
    if isinstance(label, datetime):
        return {"timestamp": label.isoformat()}
    if label is None or isinstance(label, str | int | float | np.integer | np.floating):
        return label
    raise ValueError(f"The column name {label!r} cannot be saved. Use text or numbers as names.")


def _decode_label(label: Any) -> Any:
    if isinstance(label, dict):
        return pd.Timestamp(label["timestamp"])
    return tuple(map(_decode_label, label)) if isinstance(label, list) else label


def _encode_scaler(scaler: Scaler) -> dict[str, Any]:
    table = scaler.normal_scores
    normal_scores = table and {"values": table.values, "scores": table.scores}
    return {"centre": scaler.centre, "unit": scaler.unit, "normal_scores": normal_scores}


def _decode_scaler(entry: dict[str, Any]) -> Scaler:
    table = entry["normal_scores"]
    normal_scores = table and NormalScores(tuple(table["values"]), tuple(table["scores"]))
    return Scaler(entry["centre"], entry["unit"], normal_scores)
