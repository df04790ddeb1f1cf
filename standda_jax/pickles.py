"""All that pickles refer to by name. This file never moves, and its entries never change.

A pickle of a detector or a report names only `blank`. Those of the first release name private
classes that are gone: they open as bare records, which then become today's plain data.
"""

from collections import namedtuple
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that is gone, with its records and their fields.
OLD_NAMES = {
    "standda_jax.columns": {"Columns": "labels named"},
    "standda_jax.findings": {"Findings": "frame differences column_sd source_scores complaints"},
    "standda_jax.fitting": {
        "Approximation": "replaced tolerance gap median_score",
        "Fitted": "prepared model health approximation",
    },
    "standda_jax.inference.arguments": {
        "Options": "contamination test method alternative backend rtol mesh"
    },
    "standda_jax.normal_scores": {"NormalScores": "values scores"},
    "standda_jax.preparing": {
        "Prepared": "test columns scalers cov cov_dof calibration column_sd learnt_from set_aside "
        "doubts complaints"
    },
    "standda_jax.scaling": {"Scaler": "centre unit normal_scores"},
}


def blank(kind: str | type) -> Any:
    """Return an empty object of a public class of that name, or of a user's subclass."""
    return object.__new__(
        getattr(import_module("standda_jax"), kind) if isinstance(kind, str) else kind
    )


class OldModules(MetaPathFinder, Loader):
    """Lets `pickle` import the modules of `OLD_NAMES`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in OLD_NAMES else None

    def exec_module(self, module: ModuleType) -> None:
        for name, fields in OLD_NAMES[module.__name__].items():
            setattr(module, name, namedtuple(name, fields, module=module.__name__))


def upgraded_detector(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a first release's detector, as the state of format version 1."""
    attributes = {name: value for name, value in state.items() if name != "_sklearn_version"}
    fitted = attributes.pop("_fitted", None)
    content = fitted and _content_of(*fitted)
    return {"format_version": 1, "attributes": attributes, "layers": {}, "content": content}


def _content_of(prepared: Any, model: Any, health: Any, approximation: Any) -> dict[str, Any]:
    # Imported here, since this file is loaded with the package, and they need JAX.
    from standda_jax.storage.labels import encode_label
    from standda_jax.storage.layers import encode_layers

    scaling = {
        domain: scaler._asdict() | {"normal_scores": scaler[2] and scaler[2]._asdict()}
        for domain, scaler in prepared.scalers.items()
    }
    return prepared._asdict() | {
        "columns": [encode_label(label) for label in prepared.columns.labels],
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
    """Return the attributes of a first release's report, as plain data of version 1."""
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
