"""A file's bytes, out of any compression or archive."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from standda_jax.basics.text import listed
from standda_jax.tables.formats import limits
from standda_jax.tables.formats.grid import reading

STANDARD_INPUT = Path("standard input")
MAX_WRAPPERS = 3
ZIP = b"PK\x03\x04"
COMPRESSIONS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9]1AY&SY": ("bzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", lzma.open),
    rb"\x28\xb5\x2f\xfd": ("Zstandard", lambda file: pa.input_stream(file, "zstd")),
}
SYSTEM_FILES = ("__macosx", "thumbs.db", "desktop.ini")


def read_bytes(path: Path) -> bytes:
    """Read a file, or `STANDARD_INPUT`. A workbook or a set of arrays stays an archive."""
    if path is STANDARD_INPUT:
        data = _limited(path, sys.stdin.buffer)
    else:
        limits.check_bytes(path, path.stat().st_size)
        with path.open("rb") as file:
            data = _limited(path, file)
    for _ in range(MAX_WRAPPERS):
        data = _unwrapped(path, data)
    return data


def zip_kind(path: Path, data: bytes) -> str | None:
    """Tell what a zip archive is: "xlsx", "other" for ods and xlsb, "npz", or None."""
    with reading(path, "xlsx or zip"):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    limits.check_bytes(path, sum(member.file_size for member in members))
    names = {member.filename for member in members}
    if any(name.endswith("/data.pkl") for name in names):
        raise ValueError(
            f"{path} is a PyTorch file, and reading its pickle could run any code. Save the tensor "
            "with safetensors.torch.save_file, or with np.save."
        )
    if names and all(name.endswith(".npy") for name in names):
        return "npz"
    if {"mimetype", "content.xml"} <= names or "xl/workbook.bin" in names:
        return "other"
    return "xlsx" if "[Content_Types].xml" in names else None


def _limited(path: Path, file: Any) -> bytes:
    data = file.read(limits.MAX_BYTES + 1)  # A pipe has no size, and compressed data may lie.
    limits.check_bytes(path, len(data))
    return data


def _unwrapped(path: Path, data: bytes) -> bytes:
    for start, (kind, opener) in COMPRESSIONS.items():
        if re.match(start, data):
            with reading(path, f"whole {kind}"):
                return _limited(path, opener(io.BytesIO(data)))
    if data.startswith(ZIP) and not zip_kind(path, data):
        with reading(path, "zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            files = [member.filename for member in archive.infolist() if not member.is_dir()]
            return _limited(path, archive.open(_only_file(path, files)))
    if data[257:263] in (b"ustar\0", b"ustar "):
        with reading(path, "tar"), tarfile.open(fileobj=io.BytesIO(data)) as tape:
            files = [member.name for member in tape if member.isfile()]
            return _limited(path, tape.extractfile(_only_file(path, files)))
    return data


def _only_file(path: Path, names: list[str]) -> str:
    def is_hidden(name: str) -> bool:
        parts = PurePosixPath(name.lower()).parts
        return any(part.startswith((".", "~$")) or part in SYSTEM_FILES for part in parts)

    shown = [name for name in names if not is_hidden(name)]
    if len(shown) != 1:
        held = f"several files: {listed(shown)}. Unpack it, and give one" if shown else "no file"
        raise ValueError(f"{path} is an archive with {held}.")
    return shown[0]
