"""Operations across a `Signal`'s units: moves, convolutions, pooling and resizing.

An axis is counted as in the framework, so 0 is that of the rows.
"""

import math
import re
import string
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from standda_jax.importers.operations import relu
from standda_jax.importers.signal import Signal, Unsupported, add, is_recorded, picker
from standda_jax.importers.steps import Convolve
from standda_jax.network.structured import NOTHING

MIXES_ROWS = "'{}' in a way that mixes rows"


def moved(
    name: str, move: Callable[[list[np.ndarray]], Any], signals: Sequence[Signal], rows: int
) -> list[Signal]:
    """Return the outputs of an operation that only moves, copies or pads values.

    `move` is the framework's own. Given numbered units, it shows where each one goes, so none of
    its options has to be known here.
    """
    starts = np.cumsum([0, *(signal.width for signal in signals)])
    numbers = 1.0 + np.arange(rows * starts[-1]).reshape(rows, -1)

    def outputs_for(values: np.ndarray) -> list[np.ndarray]:
        parts = zip(np.split(values, starts[1:-1], axis=1), signals, strict=True)
        found = move([np.ascontiguousarray(x).reshape(rows, *signal.shape) for x, signal in parts])
        return [
            np.asarray(x, float) for x in (found if isinstance(found, list | tuple) else [found])
        ]

    results = []
    for once, twice in zip(outputs_for(numbers), outputs_for(2 * numbers), strict=True):
        if once.shape[:1] != (rows,):
            raise Unsupported(MIXES_ROWS.format(name))
        is_constant = once == twice
        if (twice != 2 * once)[~is_constant].any() or (once % 1 != 0)[~is_constant].any():
            raise Unsupported(f"'{name}' in an unusual form")
        own = once - numbers[:, :1].reshape(-1, *[1] * (once.ndim - 1))
        units, padding = np.where(is_constant, NOTHING, own), np.where(is_constant, once, 0.0)
        strays = ~is_constant & ((own < 0) | (own >= starts[-1]))
        if strays.any() or (units != units[0]).any() or (padding != padding[0]).any():
            raise Unsupported(MIXES_ROWS.format(name))
        parts = [
            signal.picked(np.where(mine, units[0] - start, NOTHING).astype(int))
            for signal, start in zip(signals, starts, strict=False)
            if (mine := (units[0] >= start) & (units[0] < start + signal.width)).any()
        ]
        whole = reduce(add, parts or [signals[0].picked(units[0].astype(int))])
        results.append(whole.scaled(shift=padding[0]) if padding.any() else whole)
    return results


def along(signal: Signal, axis: int, matrix: np.ndarray) -> Signal:
    """Multiply by `matrix`, inputs x outputs, along one axis."""
    if np.array_equal(matrix, np.eye(len(matrix))):
        return signal
    before, after = signal.shape[: axis - 1], signal.shape[axis:]
    outer, inner = (sparse.eye_array(math.prod(part)) for part in (before, after))
    whole = sparse.kron(sparse.kron(outer, sparse.csr_array(matrix), "coo"), inner, "coo")
    return signal.mixed(whole, (*before, matrix.shape[1], *after))


def einsum(equation: str, signal: Any, kernel: Any) -> Signal:
    """Contract the rows with a constant. The first letter of the first operand is the rows'."""
    if is_recorded(kernel) or not isinstance(signal, Signal):
        raise Unsupported("a product of two branches")
    given, weights, wanted = re.split(",|->", equation.replace(" ", ""))
    spare = "".join(x for x in string.ascii_letters if x not in equation)
    dots = spare[: len(signal.shape) + 1 - len(given.replace("...", ""))]
    given, wanted = given.replace("...", dots), wanted.replace("...", dots)
    if given[0] != wanted[0] or given[0] in weights:
        raise Unsupported(MIXES_ROWS.format("Einsum"))
    sizes = dict(zip(given[1:] + weights, (*signal.shape, *np.shape(kernel)), strict=True))
    shape = [sizes[letter] for letter in wanted[1:]]
    places = dict(zip(sizes, np.indices(list(sizes.values()), sparse=True), strict=True))
    inputs, gains, outputs = np.broadcast_arrays(
        signal.units[tuple(map(places.get, given[1:]))],
        np.asarray(kernel, np.float64)[tuple(map(places.get, weights))],
        np.arange(math.prod(shape)).reshape(shape)[tuple(map(places.get, wanted[1:]))],
    )
    entries = gains.ravel(), (inputs.ravel(), outputs.ravel())
    return signal.mixed(sparse.coo_array(entries, shape=(signal.width, math.prod(shape))), shape)


def separable(signal: Signal, function: Callable[[np.ndarray], Any], axes: Sequence[int]) -> Signal:
    """Apply a resizing or an average pooling, which is linear along each of `axes`.

    `function` is the framework's own, for any number of rows and any size of the other axes. Its
    matrices are read off its outputs.
    """
    shape = [size if axis in axes else 1 for axis, size in enumerate(signal.shape, start=1)]
    level = np.asarray(function(np.ones((1, *shape))), float)[0]
    middle = np.unravel_index(np.abs(level).argmax(), level.shape)
    for axis in axes:
        size = shape[axis - 1]
        ridges = np.eye(size).reshape(
            size, *(size if i == axis - 1 else 1 for i in range(len(shape)))
        )
        outputs = np.asarray(function(ridges * np.ones(shape)), float)
        line = (slice(None), *middle[: axis - 1], slice(None), *middle[axis:])
        # Each holds the other axes' gains at `middle` too, which must count only once.
        signal = along(signal, axis, outputs[line] / (1.0 if axis == axes[0] else level[middle]))
    return signal


def _own_axes(signal: Signal, axes: Any, name: str) -> list[int]:
    found = sorted(
        {int(axis) % (len(signal.shape) + 1) for axis in np.ravel(() if axes is None else axes)}
    )
    if not found or 0 in found:
        raise Unsupported(MIXES_ROWS.format(name))
    return found


def reduced(signal: Signal, name: str, axes: Any, keep: bool) -> Signal:
    """Return the "sum", "mean" or "max" over `axes`, also under a name that ends so."""
    axes = _own_axes(signal, axes, name)
    sizes = list(enumerate(signal.shape, start=1))
    shape = [1 if axis in axes else size for axis, size in sizes if keep or axis not in axes]
    last = range(-len(axes), 0)
    table = np.moveaxis(signal.units, [axis - 1 for axis in axes], last).reshape(
        math.prod(shape), -1
    )
    if name.lower().endswith("max"):
        return _greatest(signal, table).reshaped(shape)
    divisor = table.shape[1] if name.lower().endswith("mean") else 1
    return _summed(signal, table, divisor).reshaped(shape)


def _summed(signal: Signal, table: np.ndarray, divisors: Any) -> Signal:
    """Sum the units of each line of the table, and divide by its divisor."""
    lines, taps = np.nonzero(table >= 0)
    entries = 1 / np.broadcast_to(divisors, len(table))[lines], (table[lines, taps], lines)
    return signal.mixed(sparse.coo_array(entries, shape=(signal.width, len(table))), [len(table)])


def _greatest(signal: Signal, table: np.ndarray) -> Signal:
    """Take each line's maximum, by a knock-out of pairs: max(a, b) = a + relu(b - a)."""
    if (table.max(axis=1) < 0).any():
        raise Unsupported("max pooling with a window that holds only padding")
    table = np.where(table < 0, table.max(axis=1, keepdims=True), table)
    while table.shape[1] > 1:
        half = (table.shape[1] + 1) // 2  # The middle one of an odd count plays twice.
        a, b = (picker(part, signal.width) for part in (table[:, :half], table[:, -half:]))
        shape = len(table), half
        signal = add(relu(signal.mixed(b - a, shape)), signal.mixed(a, shape))
        table = signal.units
    return signal.picked(table[:, 0])


def window(
    size: int, taps: int, stride: int, dilation: int, padding: Sequence[int], spacing: int = 1
) -> np.ndarray:
    """List the position that each output reads with each tap, or `NOTHING`, along one axis.

    `spacing` spreads the input out before it is padded, as a transposed convolution does.
    """
    length, reach = (size - 1) * spacing + 1, (taps - 1) * dilation + 1
    count = (length + padding[0] + padding[1] - reach) // stride + 1
    places = np.arange(count)[:, None] * stride + np.arange(taps) * dilation - padding[0]
    is_real = (places >= 0) & (places < length) & (places % spacing == 0)
    return np.where(is_real, places // spacing, NOTHING)


def same_padding(size: int, taps: int, stride: int, dilation: int = 1) -> tuple[int, int]:
    """Return the padding that gives ceil(size / stride) outputs. An odd one goes at the end."""
    total = max((-(-size // stride) - 1) * stride + (taps - 1) * dilation + 1 - size, 0)
    return total // 2, total - total // 2


def _channels_last(signal: Signal, first: bool, windows: Sequence[np.ndarray]) -> tuple[Any, ...]:
    """Put the channels last, and list the positions in each output's window."""
    if first:
        signal = signal.picked(np.moveaxis(signal.units, 0, -1))
    reads = np.zeros((1, 1), dtype=int)
    for size, own in zip(signal.shape[:-1], windows, strict=True):
        earlier, later = reads[:, None, :, None], own[None, :, None, :]
        joined = np.where((earlier < 0) | (later < 0), NOTHING, earlier * size + later)
        reads = joined.reshape(len(reads) * len(own), -1)
    return signal, reads


def _shaped(signal: Signal, first: bool, windows: Sequence[np.ndarray]) -> Signal:
    units = signal.units.reshape(*map(len, windows), -1)
    return signal.picked(np.moveaxis(units, -1, 0) if first else units)


def convolved(
    signal: Signal, kernel: Any, windows: Sequence[np.ndarray], groups: int, channels_first: bool
) -> Signal:
    """`kernel` has the taps' axes, then a group's input channels, then all output channels."""
    if is_recorded(kernel) or not isinstance(signal, Signal):
        raise Unsupported("a convolution whose kernel depends on the rows")
    signal, reads = _channels_last(signal, channels_first, windows)
    *_, narrow, outputs = np.shape(kernel)
    gains = np.array(kernel, np.float64).reshape(-1, narrow, groups, outputs // groups)
    step = Convolve(gains.transpose(2, 0, 1, 3), reads, signal.width)
    return _shaped(Signal((len(reads) * outputs,), (*signal.steps, step)), channels_first, windows)


def transposed_kernel(weight: Any, groups: int) -> np.ndarray:
    """Rearrange PyTorch's and ONNX's inputs x a group's outputs x taps for `convolved`."""
    inputs, wide, *taps = weight.shape
    grouped = np.reshape(weight, (groups, inputs // groups, wide, -1))[..., ::-1]
    return grouped.transpose(3, 1, 0, 2).reshape(*taps, inputs // groups, groups * wide)


def pooled(
    signal: Signal, windows: Sequence[np.ndarray], channels_first: bool, divisors: Any = None
) -> Signal:
    """Take each window's greatest value, or with `divisors` its sum over its divisor."""
    signal, reads = _channels_last(signal, channels_first, windows)
    channels = signal.shape[-1]
    units = reads[:, None] * channels + np.arange(channels)[:, None]
    table = np.where(reads[:, None] < 0, NOTHING, units).reshape(-1, reads.shape[1])
    if divisors is None:
        return _shaped(_greatest(signal, table), channels_first, windows)
    each = np.repeat(np.broadcast_to(divisors, list(map(len, windows))).ravel(), channels)
    return _shaped(_summed(signal, table, each), channels_first, windows)


def real_taps(windows: Sequence[np.ndarray]) -> np.ndarray:
    """Count the taps that are no padding, for each position of the output."""
    return reduce(np.multiply.outer, [(own >= 0).sum(axis=1) for own in windows])
