"""What every importer returns, and what they share."""

from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from standda_jax.importers.signal import Signal, Unsupported, is_recorded
from standda_jax.importers.steps import Function, Step

# An odd count, so that a table's rows are not taken for its columns.
TRACED_ROWS = 7
ANY_WIDTH = 3  # for a network whose arrays do not tell


class Traced(NamedTuple):
    """A network in the common form, beside the original."""

    width: int
    steps: tuple[Step, ...]
    original: Function  # on tables with any number of rows


def steps_of(output: Any) -> tuple[Step, ...]:
    """The steps behind a network's output."""
    if not isinstance(output, Signal):
        raise ValueError(
            "The network must return one array, which depends on its input. If it returns "
            "several, wrap it in a module that returns the features or the reconstruction alone."
        )
    return output.steps


def apply_rule(rules: dict[str, Callable[..., Any]], name: str, *args: Any, **kwargs: Any) -> Any:
    """The importer's rule for the operation called `name`."""
    if name not in rules:
        raise Unsupported(f"'{name}'")
    try:
        return rules[name](*args, **kwargs)
    except (AttributeError, TypeError) as error:
        # A rule was given a constant, or an option, that it has no use for; or the reverse.
        raise Unsupported(f"'{name}' in an unusual form") from error


def unchanged(signal: Any, *_: Any, **__: Any) -> Any:
    """The rule of an operation that leaves the values as they are."""
    return signal


def any_recorded(values: Iterable[Any]) -> bool:
    """Whether any of `values`, or of the lists among them, depends on the rows."""
    return any(any_recorded(x) if isinstance(x, list | tuple) else is_recorded(x) for x in values)


def find_width(candidates: Iterable[int], attempt: Callable[[np.ndarray], object]) -> int:
    """The first width of rows that `attempt` takes. A module states none, but its arrays do."""
    failure = None
    for width in dict.fromkeys(candidates) or [ANY_WIDTH]:
        try:
            attempt(np.random.default_rng(0).normal(size=(TRACED_ROWS, width)))
        except Exception as error:  # The frameworks' errors share no base class.
            failure = failure or error
        else:
            return width
    raise ValueError(
        f"The network cannot be called on a table of rows alone: {failure}"
    ) from failure


def import_extra(name: str) -> Any:
    """An optional package, whose extra has the same name."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs the {name} package, which cannot be imported ({error}). Install it with "
            f"`pip install {name}`, or with this package's extra: `pip install '.[{name}]'`."
        ) from error
