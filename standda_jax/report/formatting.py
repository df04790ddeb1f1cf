"""Names and numbers as every view of a report prints them."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from standda_jax.basics.text import inert

MAX_TYPED = 10  # digits


def column_name(label: Any) -> str:
    """Name a column. A bare number would run into the values beside it."""
    return f"column {label}" if isinstance(label, Real) else inert(label)


def format_value(value: float, digits: int = 4) -> str:
    """Give a few digits of a measurement, and all that stand before its decimal point."""
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def rounded(number: float, decimals: float, beside: float = math.nan) -> float:
    """Round an estimate as its column is, but keep it apart from the value `beside` it."""
    if not math.isfinite(number):
        return number
    found = float(f"{number:.4g}") if math.isnan(decimals) else round(number, int(decimals)) + 0.0
    return float(format_apart(number, beside)[0]) if found == beside else found


def as_recorded(value: float, decimals: float) -> float:
    """Keep all digits that somebody typed, and round those that a calculation left."""
    if not math.isfinite(value) or not value:
        return value
    with np.errstate(over="ignore"):
        single = np.float32(value)
    typed = float(str(single)) if float(single) == value else float(f"{value:.{MAX_TYPED}g}")
    if value.is_integer() or float(single) == value or math.isclose(typed, value, rel_tol=1e-14):
        return value if value.is_integer() else typed
    return round(value, int(np.fmax(decimals, 3 - math.floor(math.log10(abs(value))))))


def spelt(number: float) -> str:
    """Give a number that has been rounded, with all its digits."""
    return f"{number:.15g}"


def format_apart(value: float, *others: float) -> list[str]:
    """Format the numbers with enough digits to show where the first differs from another."""
    for digits in range(4, 18):
        texts = [format_value(number, digits) for number in (value, *others)]
        if all(x == value or text != texts[0] for x, text in zip(others, texts[1:], strict=True)):
            break
    return texts


def format_p_value(log_p: float) -> str:
    """Give three digits of a p-value from its log, also where it is too small for a float."""
    if math.isnan(log_p):
        return "-"
    if log_p >= math.log(1e-3):
        return f"{math.exp(log_p):.3f}"
    if log_p == -math.inf:
        return "<1e-300"
    exponent, fraction = divmod(log_p / math.log(10), 1)
    digits, _, carry = f"{10**fraction:.1e}".partition("e")
    return f"{digits}e{int(exponent) + int(carry):03d}"


def format_p_values(p_values: pd.Series) -> pd.Series:
    """Format p-values that are given as they are."""
    return p_values.map(lambda p: format_p_value(math.log(p) if p else -math.inf))


def format_score(score: float) -> str:
    """Give about three digits of a score."""
    return f"{score:.1f}" if 10 <= score < 1e6 else f"{score:#.3g}"


def format_ratio(ratio: float) -> str:
    """Give two digits of how many times as large something is."""
    return f"{ratio:.1f}" if ratio < 10 else format_value(ratio, 2)
