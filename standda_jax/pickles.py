"""All that pickles refer to by name. This file never moves, and its entries never change.

A pickle of a detector or a report names only `blank`. Those of the first release name private
classes that are gone: they open as bare records, which `storage/upgrades.py` reads.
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


def old_record(module: str, name: str) -> type:
    """Return a bare record in place of a class of the first release."""
    return namedtuple(name, OLD_NAMES[module][name], module=module)


class OldModules(MetaPathFinder, Loader):
    """Lets `pickle` import the modules of `OLD_NAMES`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in OLD_NAMES else None

    def exec_module(self, module: ModuleType) -> None:
        for name in OLD_NAMES[module.__name__]:
            setattr(module, name, old_record(module.__name__, name))
