"""Users' names and values, as they may appear in a message."""

import textwrap
import unicodedata
from collections.abc import Iterable
from typing import Any

MAX_LISTED = 12
WIDTH = 80


def listed(names: Iterable[Any]) -> str:
    """List names for a message, cut short if there are many."""
    shown = [repr(name) for name in names]
    rest = len(shown) - MAX_LISTED
    return ", ".join(shown[:MAX_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def inert(value: Any) -> str:
    """Spell out control characters, so that a user's text cannot move or colour the rest."""
    return "".join(ascii(letter)[1:-1] if _is_control(letter) else letter for letter in str(value))


def _is_control(letter: str) -> bool:
    turns_text = unicodedata.bidirectional(letter) in (
        "LRE",
        "RLE",
        "LRO",
        "RLO",
        "LRI",
        "RLI",
        "FSI",
    )
    return turns_text or unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp")


def paragraph(text: str) -> str:
    """Return `text`, wrapped."""
    return textwrap.fill(inert(text), WIDTH, break_on_hyphens=False)
