"""Exact relations as people write them."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from standda_jax.report.formatting import column_name


class Statement(NamedTuple):
    """A rule such as `total = a + b`."""

    text: str
    left: str  # what stands before the sign
    factor: float  # turns what the rule leaves over into the left side less the right


def stated(rule: np.ndarray, labels: Sequence[Hashable]) -> Statement:
    """Word a rule's coefficients, which its constant follows."""
    terms = np.flatnonzero(rule[:-1])
    sides = [terms[rule[terms] > 0], terms[rule[terms] < 0]]

    def summed(columns: np.ndarray, factor: float, constant: float = 0.0) -> str:
        parts = [(factor * rule[x], column_name(labels[x])) for x in columns]
        parts = sorted(parts, key=lambda part: part[0] < 0) + [(constant, "")] * bool(constant)
        words = []
        for number, name in parts:
            size = f"{abs(number):.6g}"
            words += [
                "-" if number < 0 else "+",
                name if name and size == "1" else f"{size} * {name}" if name else size,
            ]
        return " ".join(words).removeprefix("+ ")

    if not len(sides[1]):
        return Statement(f"{summed(terms, 1.0)} = {rule[-1]:.6g}", "the sum", 1.0)
    subject = min(sides, key=len)[-1]
    factor, name = 1 / rule[subject], column_name(labels[subject])
    return Statement(
        f"{name} = {summed(terms[terms != subject], -factor, factor * rule[-1])}", name, factor
    )
