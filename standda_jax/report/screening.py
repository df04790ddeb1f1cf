"""What screening found, in words."""

from typing import Any

from standda_jax.basics.advice import is_command, typed_flag
from standda_jax.screening.causes import UNITS


def conversion(place: float) -> str:
    """Say what would bring values into their column's unit."""
    factor, offset, example = UNITS[int(place)]
    if offset:
        return f"if converted, as with {example}"
    change = f"divided by {factor:.7g}" if factor > 1 else f"multiplied by {1 / factor:.7g}"
    return f"if {change}" + f", as with {example}" * bool(example)


def screening_words(facts: dict[str, Any]) -> dict[str, str]:
    """Fill in the sentence of a note from screening."""
    is_one = facts["count"] == 1
    missing, tested = ("It counts", "It is") if is_one else ("They count", "They are")
    words = {
        "values": f"{facts['count']:,} value{'s' * (not is_one)}",
        "lie": "lie" + "s" * is_one,
        "look": "look" + "s" * is_one,
        "fate": f" {missing} as missing." if facts["set_aside"] else f" {tested} tested as given.",
    }
    if facts.get("unit", -1) >= 0:
        words["converted"] = conversion(facts["unit"])
    if codes := facts.get("codes"):
        spelt = [("" if name is None else f"{name}=") + f"{x:.15g}" for name, x in codes]
        flags = " ".join(typed_flag("--missing-value", text) for text in spelt)
        cure = f"add: {flags}" if is_command() else "write NaN in their place."
        words["codes"] = ", ".join(dict.fromkeys(f"{x:.15g}" for _, x in codes))
        words["declare"] = f"If so, {cure}"
    return words
