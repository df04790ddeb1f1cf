"""The cases of an independent implementation, where its files are at hand."""

import json

import numpy as np
from support import SHARED, in_other_units

import standda_jax as sd

FOLDER = SHARED / "reference"
EXPECTED = json.loads((FOLDER / "expected.json").read_text()) if FOLDER.exists() else {"": None}


def load_model(name):
    arrays = np.load(FOLDER / "networks" / f"{name}.npz")

    def layers(part):
        for index, has_relu in enumerate(arrays[f"{part}.relu"]):
            yield sd.Dense(arrays[f"{part}.{index}.weight"], arrays[f"{part}.{index}.bias"])
            if has_relu:
                yield sd.ReLU()

    return sd.Model(layers("extractor"), layers("autoencoder"))


def load_case(case, unit=1.0):
    """The arguments of `infer`, by name."""
    expected, inputs = EXPECTED[case], np.load(FOLDER / "inputs.npz")
    return {
        "model": in_other_units(load_model(expected["network"]), unit),
        "source": inputs[f"{case}.source"] * unit,
        "target": inputs[f"{case}.target"] * unit,
        "cov": inputs[f"{case}.cov"] * unit**2,
        "row_cov": inputs.get(f"{case}.row_cov"),
        "contamination": expected["contamination"],
    }
