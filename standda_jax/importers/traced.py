"""What every importer takes and returns, and what they share."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, NamedTuple

import jax
import numpy as np

from standda_jax.basics.text import listed
from standda_jax.importers.signal import (
    Refused,
    Signal,
    Unsupported,
    at_place,
    is_recorded,
    refusal,
)
from standda_jax.importers.spatial import moved
from standda_jax.importers.steps import Function

# An odd count, so that a table's rows are not taken for its columns.
TRACED_ROWS = 7
# For a network whose arrays tell no width. It is read at both, and must be the same.
TRIAL_WIDTHS = (3, 5)
HALF_PRECISION = ("float16", "bfloat16")
SHAPE_CURE = "Give one sample's shape as input_shape, such as (1, 28, 28)."

Shape = tuple[int, ...]


class Request(NamedTuple):
    """What is known of a network from outside."""

    input_shape: Shape | None = None  # as the user has stated it
    output: int | str | None = None
    likely_shape: Shape | None = None  # that of the table, or of the network before


class Traced(NamedTuple):
    """A network in the common form, beside the original."""

    input_shape: Shape
    output: Signal
    original: Function  # on flat tables with any number of rows
    is_guess: bool = False  # whether nothing told its input's width


def chosen_output(outputs: Any, choice: int | str | None) -> Any:
    """Pick one of the things that a network returns."""
    if hasattr(outputs, "_asdict"):
        outputs = outputs._asdict()
    if not isinstance(outputs, Mapping):
        outputs = dict(enumerate(outputs if isinstance(outputs, list | tuple) else [outputs]))
    names = list(outputs)
    if choice is None and len(names) == 1:
        return outputs[names[0]]
    if choice in names:
        return outputs[choice]
    if isinstance(choice, int) and -len(names) <= choice < len(names):
        return outputs[names[choice]]
    problem = "must return one array" if choice is None else f"has no output {choice!r}"
    raise ValueError(
        f"The network {problem}: it returns {len(names)}. Pick the reconstruction or the features "
        f"with output=, from {listed(names)}."
    )


def signal_of(output: Any, advice: str = "") -> Signal:
    """Return a network's chosen output, or the error that stands in its way."""
    if isinstance(output, Refused):
        raise ValueError(f"{output.message} {advice}".rstrip())
    if not isinstance(output, Signal):
        raise ValueError("The network's output must be one array, which depends on its input.")
    return output


def recorded(place: str, operands: Any, record: Callable[[], Any]) -> Any:
    """Call `record`, or return a `Refused` if it or an operand has no layers here."""
    refused = [x for x in _flattened(operands) if isinstance(x, Refused)]
    if refused:
        return max(refused, key=lambda each: each.is_random)
    with at_place(place):
        try:
            return record()
        except Unsupported as operation:
            return refusal(place, operation)


def _flattened(values: Any) -> Iterator[Any]:
    if isinstance(values, list | tuple):
        for part in values:
            yield from _flattened(part)
    else:
        yield values


def any_recorded(values: Iterable[Any]) -> bool:
    """Say whether any of `values`, or of the lists among them, depends on the rows."""
    return any(map(is_recorded, _flattened(list(values))))


def apply_move(
    name: str, move: Callable[..., Any], operands: Sequence[Any], rows: int
) -> list[Signal]:
    """Call `moved` for a `move` that takes all operands, with arrays in place of signals."""
    signals = [x for x in _flattened(operands) if is_recorded(x)]
    if not all(isinstance(signal, Signal) for signal in signals):
        raise Unsupported(f"'{name}' to a comparison")

    def filled(value: Any, arrays: Iterator[np.ndarray]) -> Any:
        if isinstance(value, list | tuple) and any_recorded(value):
            return [filled(part, arrays) for part in value]
        return next(arrays) if is_recorded(value) else value

    return moved(name, lambda arrays: move(*filled(operands, iter(arrays))), signals, rows)


def check_precision(dtype: Any) -> None:
    """Raise on a type of the rows' values in which rounding would decide what is flagged."""
    name = str(dtype).removeprefix("torch.")
    if name in HALF_PRECISION:
        raise Unsupported(f"rounding to {name} (its output differs too much from that in float32)")
    if "float" not in name:
        raise Unsupported("rounding to whole numbers")


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep each loaded framework from multiplying in TF32, as they do on recent GPUs."""
    with ExitStack() as restore:
        restore.enter_context(jax.default_matmul_precision("highest"))
        if torch := sys.modules.get("torch"):
            for kind in (torch.backends.cuda.matmul, getattr(torch.backends.cudnn, "conv", None)):
                name, exact = "fp32_precision", "ieee"
                if not hasattr(kind, name):  # before PyTorch 2.9
                    kind, name, exact = kind or torch.backends.cudnn, "allow_tf32", False  # type: ignore[assignment]
                restore.callback(setattr, kind, name, getattr(kind, name))
                setattr(kind, name, exact)
        if tensorflow := sys.modules.get("tensorflow"):
            config = tensorflow.config.experimental
            allow = config.enable_tensor_float_32_execution
            restore.callback(allow, config.tensor_float_32_execution_enabled())
            allow(False)
        yield


def apply_rule(rules: dict[str, Callable[..., Any]], name: str, *args: Any, **kwargs: Any) -> Any:
    """Apply the importer's rule for the operation called `name`."""
    if name not in rules:
        raise Unsupported(f"'{name}'")
    try:
        return rules[name](*args, **kwargs)
    except (AttributeError, TypeError) as error:
        # A rule was given a constant, or an option, that it has no use for; or the reverse.
        raise Unsupported(f"'{name}' in an unusual form") from error


def unchanged(signal: Any, *_: Any, **__: Any) -> Any:
    """Serve as the rule of an operation that leaves the values as they are."""
    return signal


def find_shape(
    request: Request, widths: Iterable[int], attempt: Callable[[np.ndarray], object]
) -> tuple[Shape, bool]:
    """Return the first shape of a row that `attempt` takes, and whether it is a mere guess.

    A module states none, but its arrays have the `widths`.
    """
    likely = [request.likely_shape, request.likely_shape and (math.prod(request.likely_shape),)]
    known = [request.input_shape] if request.input_shape else [*likely, *((x,) for x in widths)]
    known, failure = list(dict.fromkeys(filter(None, known))), None
    for shape in known or [TRIAL_WIDTHS[:1]]:
        try:
            attempt(np.random.default_rng(0).normal(size=(TRACED_ROWS, *shape)))
        except Exception as error:  # The frameworks' errors share no base class.
            failure = failure or error
        else:
            return shape, not known
    rows = (
        f"rows of shape {request.input_shape}" if request.input_shape else "a table of rows alone"
    )
    cause = str(failure).strip().partition("\n")[0].removesuffix(".")
    raise ValueError(f"The network cannot be called on {rows}: {cause}. {SHAPE_CURE}") from failure


def import_extra(name: str) -> Any:
    """Return an optional package, whose extra has the same name."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs the {name} package, which cannot be imported ({error}). Install it with "
            f"`pip install {name}`, or with this package's extra: `pip install '.[{name}]'`."
        ) from error


def settled_shape(stated: Shape, request: Request) -> Shape:
    """Return the shape that a network states, which the user's must not contradict."""
    if request.input_shape not in (None, stated, (math.prod(stated),)):
        raise ValueError(f"input_shape is {request.input_shape}, but the network takes {stated}.")
    return stated
