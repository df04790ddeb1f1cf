"""A fitted detector and its settings, to and from a file or a pickle."""

import os
from typing import Any

import numpy as np
import pandas as pd

from standda_jax.basics.checks import check_choice
from standda_jax.fitted import Fitted
from standda_jax.inference.hypotheses import RowTest
from standda_jax.network.layers import Layer
from standda_jax.network.model import Model, check_widths
from standda_jax.storage.container import VERSION, check_version, read_container, write_container
from standda_jax.storage.layers import decode_layers, encode_layers
from standda_jax.storage.records import decode, encode
from standda_jax.storage.upgrades import upgraded_content, upgraded_pickle, upgraded_settings
from standda_jax.tables.columns import Columns

NETWORKS = ("extractor", "autoencoder")
ROLES = ("context", "by", "subject", "time")
# What a file holds in effect, if it is from before these fields existed.
ABSENT_EARLIER: dict[str, Any] = {
    **dict.fromkeys(("subject", "time", "compared_with", "for_subjects")),
    "comparisons": {},
    "is_linear": False,
}
# The other fields of a `Fitted` are stored under their own names.
SPELLED_OUT = ("columns", "model", "for_subjects", "later")


def save_detector(path: str | os.PathLike[str], params: dict[str, Any], fitted: Fitted) -> None:
    """`params` are the estimator's."""
    settings = {name: _encode_setting(name, value) for name, value in params.items()}
    write_container(path, {"settings": settings} | _encode(fitted))


def load_detector(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Fitted]:
    """Return the estimator's parameters, and what it had learnt."""
    version, content = read_container(path)
    try:
        fitted = _decode(upgraded_content(version, content, content["settings"]))
        params = {name: _decode_setting(value) for name, value in content["settings"].items()}
        params = upgraded_settings(version, params, fitted.test)
        params |= {x: list(getattr(fitted.model, x)) if params[x] else None for x in NETWORKS}
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)} is not a whole saved detector: {error!r}.") from error
    sites = int(fitted.columns.has_sites)
    params["by"] = fitted.columns.context[0] if sites else None
    params |= {"subject": fitted.columns.subject, "time": fitted.columns.time}
    return params | {"context": list(fitted.columns.context[sites:]) or None}, fitted


def pickled_state(attributes: dict[str, Any], fitted: Fitted | None) -> dict[str, Any]:
    """Return a file's content, but that the user's own objects stay as they are."""
    given = {name: attributes[name] for name in NETWORKS if _is_layers(attributes[name])}
    return {
        "format_version": VERSION,
        "attributes": {name: value for name, value in attributes.items() if name not in given},
        "layers": {name: encode_layers(layers) for name, layers in given.items()},
        "content": fitted and _encode(fitted),
    }


def unpickled_state(state: dict[str, Any]) -> tuple[dict[str, Any], Fitted | None]:
    """Return the estimator's attributes, and what it had learnt."""
    state = upgraded_pickle(state)
    check_version("The pickle", version := state["format_version"])
    fitted = state["content"] and _decode(
        upgraded_content(version, state["content"], state["attributes"])
    )
    given = {name: decode_layers(layers) for name, layers in state["layers"].items()}
    return upgraded_settings(version, state["attributes"], fitted and fitted.test) | given, fitted


def _is_layers(network: Any) -> bool:
    return isinstance(network, list | tuple) and all(isinstance(x, Layer) for x in network)


def _encode(fitted: Fitted) -> dict[str, Any]:
    others = {name: value for name, value in fitted._asdict().items() if name not in SPELLED_OUT}
    records = {test: fitted.record_of(test) for test in (*fitted.records, *fitted.later)}
    others["records"] = {test: x for test, x in records.items() if x is not None}
    return encode(others) | {
        "columns": encode(fitted.columns.labels),
        "columns_are_named": fitted.columns.named,
        "context": encode(fitted.columns.context),
        "has_sites": fitted.columns.has_sites,
        "subject": encode(fitted.columns.subject),
        "time": encode(fitted.columns.time),
        "for_subjects": fitted.for_subjects and _encode(fitted.for_subjects),
        "extractor": encode_layers(fitted.model.extractor),
        "autoencoder": encode_layers(fitted.model.autoencoder),
        "error": fitted.model.error,
    }


def _decode(content: dict[str, Any]) -> Fitted:
    content = ABSENT_EARLIER | content
    model = Model(*(decode_layers(content[part]) for part in NETWORKS), error=content["error"])
    names = "columns", "columns_are_named", "context", "has_sites", "subject", "time"
    columns = Columns(*(decode(content[name]) for name in names))
    check_widths(model, len(columns.labels))
    check_choice("test", content["test"], RowTest)
    others = {name: decode(content[name]) for name in Fitted._fields if name not in SPELLED_OUT}
    for_subjects = content["for_subjects"] and _decode(content["for_subjects"])
    return Fitted(columns=columns, model=model, for_subjects=for_subjects, **others)


def _encode_setting(name: str, value: Any) -> Any:
    if name in (*NETWORKS, *ROLES):  # They are stored with the model and its columns.
        return value is not None
    if name == "limits" and value is not None:
        return {"limits": [[encode(x), *np.array(y, object).tolist()] for x, y in value.items()]}
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None  # Fitting has moved it on, so it repeats nothing.
    if isinstance(value, pd.DataFrame):
        axes = (encode(axis.tolist()) for axis in value.axes)
        return dict(zip(("index", "columns"), axes, strict=True), values=value.to_numpy(float))
    if value is None or isinstance(value, str):
        return value
    return np.asarray(value, float) if name == "cov" else np.asarray(value).tolist()


def _decode_setting(value: Any) -> Any:
    if isinstance(value, dict) and "limits" in value:
        return {decode(label): tuple(ends) for label, *ends in value["limits"]}
    if isinstance(value, dict):
        index, columns = (list(decode(value[axis])) for axis in ("index", "columns"))
        return pd.DataFrame(value["values"], index, columns)
    return decode(value)
