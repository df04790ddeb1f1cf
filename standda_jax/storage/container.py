"""Nested values with arrays in them, as one safetensors file with a version and a checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from standda_jax import __version__
from standda_jax.basics.atomic import write_atomically

FORMAT = "standda-jax"
VERSION = 5
ARRAY = "$array"


def write_container(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """`content` holds what JSON can, and NumPy arrays."""
    arrays: dict[str, np.ndarray] = {}

    def without_arrays(value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name] = value.copy(order="C")  # safetensors ignores strides
            return {ARRAY: name}
        if isinstance(value, dict):
            return {
                key: without_arrays(part, f"{name}.{key}".lstrip("."))
                for key, part in value.items()
            }
        if isinstance(value, list | tuple):
            return [without_arrays(part, f"{name}.{index}") for index, part in enumerate(value)]
        return value.item() if isinstance(value, np.generic) else value

    text = json.dumps(without_arrays(content, ""), default=_refuse)
    metadata = {"format": FORMAT, "format_version": str(VERSION), "written_by": __version__}
    metadata |= {"content": text, "sha256": _checksum(text, arrays)}
    write_atomically(path, save(arrays, metadata))


def _refuse(value: Any) -> NoReturn:
    raise ValueError(f"The column name {value!r} cannot be saved. Use text or numbers as names.")


def read_container(path: str | os.PathLike[str]) -> tuple[int, dict[str, Any]]:
    """Return the version, and the content with tuples as lists. Nothing in the file is executed."""
    path = Path(path)
    path.open("rb").close()  # Python's error names the file, and that of safetensors does not.
    try:
        with safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            names = file.keys()
            arrays = {name: file.get_tensor(name) for name in names}
    except (SafetensorError, TypeError) as error:
        raise ValueError(
            f"{path} is not a saved detector, or is cut short or damaged ({error})."
        ) from error
    text = metadata.get("content", "")
    if metadata.get("sha256") != _checksum(text, arrays):
        raise ValueError(f"{path} is damaged: its checksum differs. Copy it again, or fit again.")
    content = json.loads(text, object_hook=lambda x: arrays[x[ARRAY]] if ARRAY in x else x)
    return int(metadata["format_version"]), content


def _check_format(path: Path, metadata: dict[str, str]) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != FORMAT:
        raise ValueError(f"{path} is a safetensors file of another program, not a saved detector.")
    if not version.isdecimal() or int(version) < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}.")
    check_version(str(path), int(version))


def check_version(name: str, version: int) -> None:
    """Raise if what is called `name` is in a format that this release does not know yet."""
    if version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, from a newer standda-jax. This one, "
            f"{__version__}, reads up to version {VERSION}. Upgrade it."
        )


def _checksum(text: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.name} {list(array.shape)}".encode())
        digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
