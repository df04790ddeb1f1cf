"""Arithmetic on values that depend on the rows. It records steps, and computes nothing."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from standda_jax.importers.steps import (
    Convolve,
    Curve,
    Function,
    Mix,
    Product,
    Scale,
    Step,
    Sum,
    run,
)

JUMP_ABOVE = 1e-6  # a smaller gap between two branches is float32's rounding
# A bound this far out stands for none: float32's largest number does so in ONNX.
NO_BOUND = 1e30
RANDOM = "random numbers"
_place: ContextVar[str] = ContextVar("place")


class Unsupported(Exception):
    """Its text completes "Layer ... applies"."""


@dataclass(frozen=True, eq=False)
class Refused:
    """In place of a value that has no layers here. It matters only if the output depends on it."""

    message: str
    is_random: bool = False


def refusal(place: str, operation: Unsupported) -> Refused:
    """Say what to tell the user, should it come to that."""
    if str(operation) == RANDOM:
        return Refused(
            f"{place} applies {RANDOM}: its sampling leads to the output, and a p-value needs a "
            "fixed detector. If this is dropout, put the network in evaluation mode. A variational "
            "autoencoder must decode its mean, not a sample.",
            is_random=True,
        )
    return Refused(
        f"{place} applies {operation}, which has no exact p-value here: a network must treat "
        "each row alone, by linear layers, pooling and activations. If this is dropout or batch "
        "normalisation, put the network in evaluation mode."
    )


@contextmanager
def at_place(place: str) -> Iterator[None]:
    """Name the user's layer in errors, and in the curves that are recorded."""
    token = _place.set(place)
    try:
        yield
    except Unsupported as operation:
        raise ValueError(refusal(place, operation).message) from None
    finally:
        _place.reset(token)


@dataclass(frozen=True, eq=False)
class Signal:
    """A value with this `shape` for each row. The steps work on it flattened."""

    shape: tuple[int, ...]
    steps: tuple[Step, ...] = ()

    @property
    def width(self) -> int:
        """The number of units."""
        return math.prod(self.shape)

    def then(self, step: Step) -> "Signal":
        """Add a step that keeps the shape."""
        return Signal(self.shape, (*self.steps, step))

    def per_unit(self, constant: Any) -> np.ndarray:
        """Return a constant that is broadcast against this: one number, or one per unit."""
        values = np.asarray(constant, dtype=np.float64)
        if values.ndim == len(self.shape) + 1:
            if not np.array_equal(values, np.broadcast_to(values[0], values.shape), equal_nan=True):
                raise Unsupported("a mask or a constant that differs from row to row")
            values = values[0]
        try:
            values = np.broadcast_to(values, self.shape).ravel()
        except ValueError:
            raise Unsupported(f"a constant of shape {values.shape} to {self.shape}") from None
        return values[0] if (values == values[0]).all() else values.copy()

    def number(self, constant: Any) -> float:
        """Return a constant that all units share."""
        if np.ndim(value := self.per_unit(constant)):
            raise Unsupported("a threshold that differs from unit to unit")
        return float(value)

    def scaled(self, scale: Any = 1.0, shift: Any = 0.0) -> "Signal":
        """Return `self * scale + shift`."""
        return self.then(Scale(self.per_unit(scale), self.per_unit(shift), self.width))

    def curved(self, function: Function, *kinks: float, smooth: str = "") -> "Signal":
        """Return `function` of each unit; see `Curve`."""
        return self.then(Curve(function, kinks, smooth, _place.get()))

    @property
    def units(self) -> np.ndarray:
        """Each unit's place in the flattened row."""
        return np.arange(self.width).reshape(self.shape)

    def mixed(self, matrix: Any, shape: Sequence[int]) -> "Signal":
        """Return the flattened row times a sparse matrix."""
        return Signal(tuple(shape), (*self.steps, Mix(sparse.csr_array(matrix))))

    def picked(self, units: np.ndarray) -> "Signal":
        """Return these of `self.units`, in their shape. One that is below zero gives zero."""
        if np.array_equal(units.ravel(), np.arange(self.width)):
            return self.reshaped(units.shape)
        return self.mixed(picker(units, self.width), units.shape)

    def reshaped(self, shape: Sequence[int]) -> "Signal":
        """Give each row another shape."""
        if math.prod(shape) != self.width:
            raise Unsupported("a reshape that mixes rows")
        return Signal(tuple(shape), self.steps)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Where `signal` is above `threshold`, or else where it is below."""

    signal: Signal
    threshold: float
    above: bool


def picker(units: np.ndarray, width: int) -> sparse.csr_array:
    """Return the matrix of `Signal.picked`."""
    (places,) = np.nonzero(units.ravel() >= 0)
    entries = np.ones(len(places)), (units.ravel()[places], places)
    return sparse.csr_array(entries, shape=(width, units.size))


def is_recorded(value: Any) -> bool:
    """Say whether `value` depends on the rows."""
    return isinstance(value, Signal | Comparison | Refused)


def matmul(signal: Any, weight: Any) -> Signal:
    """Return `signal @ weight`."""
    if is_recorded(weight) or not isinstance(signal, Signal):
        raise Unsupported("a matrix product with the rows on its right, as in attention")
    weight = np.array(weight, dtype=np.float64)
    if weight.ndim != 2 or signal.shape[-1:] != weight.shape[:1]:
        raise Unsupported(f"a matrix of shape {weight.shape} to rows of shape {signal.shape}")
    step: Step = Product(weight)
    if (positions := signal.width // len(weight)) > 1:
        step = Convolve(weight[None, None], np.arange(positions)[:, None], signal.width)
    return Signal((*signal.shape[:-1], weight.shape[1]), (*signal.steps, step))


def add(first: Any, second: Any) -> Signal:
    """Return `first + second`. Here and below, one of them may be a constant."""
    signal, other = _signal_first(first, second)
    if not isinstance(other, Signal):
        return signal.scaled(shift=other)
    trunk, paths = _fork(signal, other)
    if _smooth_part(paths) and _are_one_curve(paths):
        return _joined(trunk, paths, np.add, _smooth_part(paths))
    return Signal(trunk.shape, (*trunk.steps, Sum(*paths)))


def subtract(first: Any, second: Any) -> Signal:
    """Return `first - second`."""
    return add(first, times(second, -1.0))


def times(value: Any, factor: float) -> Any:
    """Return a signal or a constant, times a number."""
    if not is_recorded(value):
        return factor * np.asarray(value, dtype=np.float64)
    return value if factor == 1 else multiply(value, factor)


def multiply(first: Any, second: Any) -> Signal:
    """Return `first * second`."""
    signal, other = _signal_first(first, second)
    if not isinstance(other, Signal):
        return signal.scaled(scale=other)
    trunk, paths = _fork(signal, other)
    if not _are_one_curve(paths):
        raise Unsupported("a product of two branches")
    return _joined(trunk, paths, np.multiply, _smooth_part(paths) or "square")


def divide(first: Any, second: Any) -> Signal:
    """Return `first / second`."""
    if is_recorded(second):
        raise Unsupported("a division by values that depend on the rows")
    return multiply(first, 1 / np.asarray(second, dtype=np.float64))


def maximum(first: Any, second: Any) -> Signal:
    """Return the greater of the two."""
    signal, other = _signal_first(first, second)
    if isinstance(other, Signal) or np.ndim(signal.per_unit(other)):
        return add(maximum(subtract(signal, other), 0.0), other)
    floor = signal.number(other)
    return signal if floor < -NO_BOUND else signal.curved(lambda x: np.maximum(x, floor), floor)


def minimum(first: Any, second: Any) -> Signal:
    """Return the lesser of the two."""
    signal, other = _signal_first(first, second)
    if isinstance(other, Signal) or np.ndim(signal.per_unit(other)):
        return subtract(other, maximum(subtract(other, signal), 0.0))
    cap = signal.number(other)
    return signal if cap > NO_BOUND else signal.curved(lambda x: np.minimum(x, cap), cap)


def greater(first: Any, second: Any) -> Comparison:
    """Return `first > second`. Equality has no say, as `where` must be continuous."""
    signal, other = _signal_first(first, second)
    if isinstance(other, Signal):
        raise Unsupported("a comparison of two branches")
    return Comparison(signal, signal.number(other), above=isinstance(first, Signal))


def less(first: Any, second: Any) -> Comparison:
    """Return `first < second`."""
    return greater(second, first)


def where(condition: Any, chosen: Any, otherwise: Any) -> Signal:
    """Choose between two functions of the compared units that meet at the threshold."""
    if not isinstance(condition, Comparison):
        raise Unsupported("a mask")
    signal, threshold = condition.signal, condition.threshold
    paths = [_path_from(signal, side) for side in (chosen, otherwise)]
    upper, lower = paths if condition.above else paths[::-1]
    point = np.array(threshold)
    if not np.allclose(run(upper, point), run(lower, point), rtol=JUMP_ABOVE, atol=0):
        raise Unsupported(f"an activation that jumps at {threshold:g}")
    kinks = {kink for path in paths for kink in _kinks_of(path)} | {threshold}
    return signal.curved(
        lambda x: np.where(x > threshold, run(upper, x), run(lower, x)),
        *sorted(kinks),
        smooth=_smooth_part(paths),
    )


Path = tuple[Step, ...]


def _signal_first(first: Any, second: Any) -> tuple[Signal, Any]:
    if isinstance(first, Comparison) or isinstance(second, Comparison):
        raise Unsupported("arithmetic on a comparison")
    signal, other = (first, second) if isinstance(first, Signal) else (second, first)
    if isinstance(other, Signal) and len(other.shape) != len(signal.shape):
        raise Unsupported(f"an operation on branches of shapes {signal.shape} and {other.shape}")
    theirs = other.shape if isinstance(other, Signal) else tuple(np.shape(other))
    shape = np.broadcast_shapes(signal.shape, theirs[max(len(theirs) - len(signal.shape), 0) :])

    def spread(part: Any) -> Any:
        is_narrower = isinstance(part, Signal) and part.shape != shape
        return part.picked(np.broadcast_to(part.units, shape)) if is_narrower else part

    return spread(signal), spread(other)


def _fork(first: Signal, second: Signal) -> tuple[Signal, tuple[Path, Path]]:
    """Return the steps that both share, and each one's own."""
    if first.shape != second.shape:
        raise Unsupported(f"an operation on branches of shapes {first.shape} and {second.shape}")
    pairs = list(zip(first.steps, second.steps, strict=False))
    shared = next((index for index, (a, b) in enumerate(pairs) if a is not b), len(pairs))
    return Signal(first.shape, first.steps[:shared]), (first.steps[shared:], second.steps[shared:])


def _path_from(signal: Signal, value: Any) -> Path:
    """Return the steps from `signal` to `value`, each unit by itself."""
    if not is_recorded(value):
        return (Scale(np.zeros(()), signal.per_unit(value), signal.width),)
    rest, path = _fork(signal, _signal_first(value, None)[0])[1]
    # The kinks of a later curve would be in other units than those of `signal`.
    later = any(isinstance(step, Curve) and not _smooth_part([path]) for step in path[1:])
    if rest or later or not all(isinstance(step, Scale | Curve) for step in path):
        raise Unsupported("a choice between branches")
    return path


def _kinks_of(path: Path) -> tuple[float, ...]:
    return path[0].kinks if path and isinstance(path[0], Curve) else ()


def _smooth_part(paths: Sequence[Path]) -> str:
    """Return the name of the last smooth curve on these paths, if there is one."""
    names = [step.smooth for path in paths for step in path if isinstance(step, Curve)]
    return next(filter(None, reversed(names)), "")


def _are_one_curve(paths: Sequence[Path]) -> bool:
    """Say whether each unit goes through the same function by itself."""
    steps = [step for path in paths for step in path]
    return all(isinstance(step, Scale | Curve) for step in steps) and all(
        run(path, np.ones(())).ndim == 0 for path in paths
    )


def _joined(trunk: Signal, paths: tuple[Path, Path], join: Callable, smooth: str) -> Signal:
    first, second = paths
    kinks = sorted({*_kinks_of(first), *_kinks_of(second)})
    return trunk.curved(lambda x: join(run(first, x), run(second, x)), *kinks, smooth=smooth)
