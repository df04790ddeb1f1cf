"""The statistical tests, one to a file, and the table that names them.

Read `base`, which lists what is asked of a test, then `l1`. `gaussian` holds what `l1` and
`chi` share. A test is imported on first use, so that the command's help needs no JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Literal, cast

if TYPE_CHECKING:
    from standda_jax.inference.hypotheses.base import HypothesisTest, LineTest

RowTest = Literal["l1", "chi", "conformal", "student"]
# Each has a file of its name, which defines `TEST`.
TestName = Literal[RowTest, "cell"]
TESTS: dict[RowTest, str] = {
    "student": "allows for heavy tails",
    "l1": "is the paper's",
    "chi": "also finds one bad column",
    "conformal": "assumes no distribution",
}


def look_up(name: str) -> "HypothesisTest":
    """Return the test of a name that is in the table."""
    return import_module(f"{__name__}.{name}").TEST


def line_test(name: str) -> "LineTest":
    """Look up a test that is known to have a line."""
    return cast("LineTest", look_up(name))
