"""Which file each site's page goes to. A file that is sent to one site never becomes another's."""

import hashlib
import html
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from standda_jax.report.differences import SITE_IN_TITLE, site_name
from standda_jax.tables.categories import category_key

MAX_NAME = 50  # letters of a site in its page's name, which may take four bytes each
HEAD = 65_536  # bytes of a page, within which its title stands


def page_paths(
    sites: Sequence[str], folder: Path, reserved: Iterable[str]
) -> tuple[dict[str, Path], list[str]]:
    """Return a path for each site, and the names of the folder's pages that would stay as they are.

    A site whose plain name could be another's, or is `reserved`, gets a suffix of its own.
    """
    earlier = {path.name: _sites_in_title(path) for path in sorted(folder.glob("site-*.html"))}
    owners = {name.casefold(): keys for name, keys in earlier.items() if keys}
    taken = {name.casefold() for name in reserved}
    claims = Counter(_stem(site).casefold() for site in sites)

    def name_of(site: str) -> str:
        key, stem = category_key(site_name(site)), _stem(site)
        plain, suffixed = f"{stem}.html", f"{stem}.{_suffix(site)}.html"
        if plain.casefold() in owners:
            is_free = key in owners[plain.casefold()]
        else:
            is_free = claims[stem.casefold()] == 1 and suffixed.casefold() not in owners
        return plain if is_free and plain.casefold() not in taken else suffixed

    paths = {site: folder / name_of(site) for site in sites}
    # Some file systems ignore case, and some do not.
    replaced = {_identity(path) for path in paths.values() if path.exists()}
    left = [x for x, keys in earlier.items() if keys and _identity(folder / x) not in replaced]
    return paths, left


def _stem(site: str) -> str:
    """Keep letters with their marks, and digits, so that the name is safe on every system."""
    kept = (
        letter if unicodedata.category(letter)[0] in "LMN" or letter in "-_" else " "
        for letter in unicodedata.normalize("NFC", site)
    )
    return "site-" + ("_".join("".join(kept).split()).strip("_")[:MAX_NAME] or "blank")


def _suffix(site: str) -> str:
    return hashlib.sha256(category_key(site).encode(errors="replace")).hexdigest()[:8]


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _sites_in_title(path: Path) -> set[str]:
    """Return the key of the site that a page is for; several, if its title is ambiguous."""
    try:
        if not path.is_file():
            return set()
        with path.open("rb") as file:
            found = re.search("<title>(.*)</title>", file.read(HEAD).decode(errors="replace"))
    except OSError:
        return set()
    parts = html.unescape(found[1]).split(SITE_IN_TITLE) if found else []
    return {category_key(SITE_IN_TITLE.join(parts[first:])) for first in range(1, len(parts))}
