"""Finding a public table in a folder or downloading it, and checking what it holds."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.datasets import fetch_file

Folder = str | os.PathLike[str] | None


class PublicTable(NamedTuple):
    """A CSV file of numbers, with `?` for a missing one."""

    name: str  # of its subfolder
    files: tuple[str, ...]  # the names that it goes by; a download takes the first
    url: str
    columns: tuple[str, ...]
    has_header: bool
    checksum: str


def checksum(table: pd.DataFrame) -> str:
    """SHA-256 of the sorted rows' values, so that it holds for any export of the same table."""
    values = table.fillna(-1).to_numpy(dtype="<f8").round(6)
    return hashlib.sha256(values[np.lexsort(values.T)].tobytes()).hexdigest()


def cache_folder() -> Path:
    """Return where downloads are kept."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "standda-jax"


def load_table(table: PublicTable, folder: Folder) -> pd.DataFrame:
    """Load from `folder` if one is given, and else from the cache, downloading if need be."""
    if folder is not None:
        places = Path(folder), Path(folder) / table.name
        for path in (place / file for place in places for file in table.files):
            if path.is_file():
                return _read(table, path)
        raise FileNotFoundError(f"Neither {places[0]} nor {places[1]} holds {table.files[0]}.")

    path = cache_folder() / table.files[0]
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        fetch_file(table.url, path.parent, path.name, n_retries=0)
    except OSError as error:
        raise OSError(
            f"Could not download {table.url}: {error}. Save it as {path.name} in a folder, and "
            "pass that folder."
        ) from error
    try:
        return _read(table, path)
    except ValueError as error:
        path.unlink()
        raise ValueError(f"{error} It was removed; the next call downloads it again.") from error


def _read(table: PublicTable, path: Path) -> pd.DataFrame:
    names = None if table.has_header else list(table.columns)
    try:
        frame = pd.read_csv(path, names=names, na_values="?")[list(table.columns)].astype(float)
    except (EOFError, KeyError, OSError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as the {table.name} table: {error}.") from error
    if checksum(frame) != table.checksum:
        raise ValueError(f"{path} is not the published {table.name} table: its checksum differs.")
    return frame
