"""Tracing a PyTorch module, by watching the ATen operations of one call."""

import copy
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from standda_jax.importers import signal as sig
from standda_jax.importers.frameworks.torch_rules import apply_aten, as_numpy
from standda_jax.importers.signal import RANDOM, Comparison, Refused, Signal, Unsupported, refusal
from standda_jax.importers.spatial import MIXES_ROWS
from standda_jax.importers.traced import (
    SHAPE_CURE,
    TRACED_ROWS,
    Request,
    Traced,
    any_recorded,
    check_precision,
    chosen_output,
    find_shape,
    recorded,
    signal_of,
)

ESCAPES = (torch.Tensor.numpy, torch.Tensor.tolist, torch.Tensor.__array__)
# They give views too, although their schemas do not say so.
HIDDEN_VIEWS = ("_unsafe_view", "unsafe_split", "unsafe_split_with_sizes", "unsafe_chunk")
# They may be given all rows' positions as one long table.
ON_LAST_AXIS = ("addmm", "mm")


class _Block(NamedTuple):
    """A block of memory that depends on the rows."""

    tensor: torch.Tensor  # held, so that its address is not used again
    value: Any
    units: np.ndarray | None  # at each address, the unit's place in all rows, flattened
    views: dict[Any, Any]  # the value of each, so that two uses are seen to be the same


def _addresses(tensor: torch.Tensor) -> np.ndarray:
    steps = (
        np.arange(size) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True)
    )
    return np.asarray(sum(np.ix_(*steps)) + tensor.storage_offset())


class _Recorder(TorchDispatchMode):
    """Knows a signal for each block of memory that depends on the rows.

    Going by memory, not by tensor, makes an operation in place reach every view. And slices,
    transposes and reshapes need no rule: a tensor's strides say which units it shows.
    """

    def __init__(self, rows: torch.Tensor) -> None:
        super().__init__()
        self.places = ["The network"]
        self.known: dict[int, _Block] = {}
        self.remember(rows, Signal(tuple(rows.shape[1:])))

    def remember(self, tensor: torch.Tensor, value: Any) -> None:
        units = None
        if (
            isinstance(value, Signal | Comparison)
            and tensor.untyped_storage().nbytes() != tensor.nbytes
        ):
            value = refusal(
                self.places[-1], Unsupported("an operation in place on a part of a tensor")
            )
        if isinstance(value, Signal):
            units = np.argsort(_addresses(tensor), axis=None)
        if tensor.numel():
            self.known[tensor.untyped_storage().data_ptr()] = _Block(tensor, value, units, {})

    def look_up(self, value: Any, stacked: bool = False) -> Any:
        """Look up a tensor's signal, or its constant value. See `ON_LAST_AXIS` for `stacked`."""
        if isinstance(value, list | tuple):
            return [self.look_up(part, stacked) for part in value]
        if not isinstance(value, torch.Tensor):
            return value
        if (block := self.known.get(value.untyped_storage().data_ptr())) is None:
            return value
        if block.units is None:
            is_whole = value.shape == block.tensor.shape and value.stride() == block.tensor.stride()
            if is_whole or isinstance(block.value, Refused):
                return block.value
            return refusal(self.places[-1], Unsupported("a view of a comparison"))
        key = value.shape, value.stride(), value.storage_offset(), stacked
        if key not in block.views:
            block.views[key] = self._view(block.value, block.units[_addresses(value)], stacked)
        return block.views[key]

    def _view(self, signal: Signal, units: np.ndarray, stacked: bool) -> Any:
        if stacked and len(units) != TRACED_ROWS and len(units) % TRACED_ROWS == 0:
            units = units.reshape(TRACED_ROWS, -1, units.shape[-1])
        if units.shape[:1] == (TRACED_ROWS,):
            rows, own = np.divmod(units.reshape(TRACED_ROWS, -1), signal.width)
            if (rows == np.arange(TRACED_ROWS)[:, None]).all() and (own == own[0]).all():
                return signal.picked(own[0].reshape(units.shape[1:]))
        return refusal(self.places[-1], Unsupported("a reshape or a slice that mixes rows"))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name, place = (
            kwargs or {},
            func.overloadpacket.__name__.removesuffix("_"),
            self.places[-1],
        )
        if func.is_view or name in HIDDEN_VIEWS or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        operands = self.look_up(args, stacked=name in ON_LAST_AXIS)
        options = {key: self.look_up(value) for key, value in kwargs.items()}
        is_random = torch.Tag.nondeterministic_seeded in func.tags and "attention" not in name
        varies = any_recorded([*operands, *options.values()]) and not re.match(
            "new_|.*_like$", name
        )
        if not is_random and not varies:
            return func(*args, **kwargs)
        if name == "_local_scalar_dense":
            choice = refusal(place, Unsupported("a choice that depends on the rows' values"))
            raise ValueError((operands[0] if isinstance(operands[0], Refused) else choice).message)
        if func._schema.is_mutable and isinstance(operands[0], torch.Tensor):
            operands[0] = operands[0].clone()  # The constant, as it is before it is overwritten.
        result = func(*args, **kwargs)
        first, *others = result if isinstance(result, list | tuple) else [result]
        if not isinstance(first, torch.Tensor):
            raise ValueError(refusal(place, Unsupported(f"'{name}'")).message)

        def record() -> Any:
            value = apply_aten(func, name, operands, options, first)
            if isinstance(value, Signal):
                check_precision(first.dtype)
                if value.width * TRACED_ROWS != first.numel():
                    raise Unsupported(MIXES_ROWS.format(name))
            return value

        if is_random:
            value = refusal(place, Unsupported(RANDOM))
        else:
            value = recorded(place, [*operands, *options.values()], record)
        self.remember(first, value)
        for other in filter(torch.is_tensor, others):
            unknown = refusal(place, Unsupported(f"a further output of '{name}'"))
            self.remember(other, value if isinstance(value, Refused) else unknown)
        return result


class _NoEscape(TorchFunctionMode):
    """Values that leave PyTorch would come back as constants."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with sig.at_place(self.recorder.places[-1]):
            if func in ESCAPES and sig.is_recorded(self.recorder.look_up(args[0])):
                raise Unsupported("a computation outside PyTorch")
        if func is torch.nn.functional.pad and (kwargs or {}).get("mode") == "circular":
            return _padded_around(*args)
        return func(*args, **(kwargs or {}))


def _padded_around(tensor: torch.Tensor, padding: Sequence[int]) -> torch.Tensor:
    """PyTorch's own circular padding fills an empty tensor part by part."""
    for axis, (before, after) in enumerate(zip(padding[::2], padding[1::2], strict=True), start=1):
        size = tensor.shape[-axis]
        tensor = tensor.index_select(-axis, torch.arange(-before, size + after) % size)
    return tensor


# Inference mode would hand composite operations, such as `linear`, to the recorder whole.
@torch.inference_mode(False)
def trace_torch(module: torch.nn.Module, request: Request) -> Traced:
    """Works on a copy in float64; or in float32, if its `forward` insists on that."""
    # A distribution's check of its arguments would count as a choice on the rows' values.
    checks = torch.distributions.Distribution._validate_args
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        try:
            return _trace(_copy_of(module).to("cpu", torch.float64), torch.float64, request)
        except ValueError as error:
            if not re.search("dtype|type .* should be the same|scalar type", str(error)):
                raise
        return _trace(_copy_of(module).to("cpu", torch.float32), torch.float32, request)
    finally:
        torch.distributions.Distribution.set_default_validate_args(checks)


def _trace(module: torch.nn.Module, dtype: torch.dtype, request: Request) -> Traced:
    def call(rows: np.ndarray) -> Any:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            return module(torch.tensor(rows, dtype=dtype))

    def original(rows: np.ndarray) -> np.ndarray:
        return as_numpy(chosen_output(call(rows.reshape(len(rows), *shape)), request.output))

    arrays = [tensor.shape for tensor in module.state_dict().values() if torch.is_tensor(tensor)]
    arrays.sort(key=len, reverse=True)
    # One number, such as a PReLU's slope, fits any width.
    widths = (
        size for sizes in arrays if sizes.numel() > 1 or len(sizes) > 1 for size in sizes[::-1]
    )
    shape, is_guess = find_shape(request, widths, call)

    rows = torch.ones((TRACED_ROWS, *shape), dtype=dtype)
    recorder = _Recorder(rows)
    hooks = _name_places(module, recorder.places)
    with torch.no_grad(), torch.random.fork_rng(devices=[]), _NoEscape(recorder), recorder:
        outputs = module(rows)
    for hook in hooks:
        hook.remove()
    output = recorder.look_up(chosen_output(outputs, request.output))
    has_kernels = any(len(sizes) > 2 for sizes in arrays) and not request.input_shape
    return Traced(shape, signal_of(output, SHAPE_CURE * has_kernels), original, is_guess)


def _copy_of(module: torch.nn.Module) -> torch.nn.Module:
    if any(map(torch.nn.parameter.is_lazy, module.parameters())):
        raise ValueError("The network has lazy layers, which have no weights yet. Train it first.")
    # deepcopy refuses a tensor that was computed from parameters, such as a cached activation.
    computed = {
        id(value): value.detach().clone()
        for part in module.modules()
        for value in vars(part).values()
        if isinstance(value, torch.Tensor) and not value.is_leaf
    }
    return copy.deepcopy(module, computed)


def _name_places(module: torch.nn.Module, places: list[str]) -> list[Any]:
    """Keep the name of the running layer last in `places`. TorchScript takes no hooks."""
    hooks = []
    for name, part in module.named_modules():
        if not isinstance(part, torch.jit.ScriptModule):
            kind = type(part).__name__
            place = f"Layer {name!r} ({kind})" if name else f"The network ({kind})"
            hooks.append(part.register_forward_pre_hook(lambda *_, at=place: places.append(at)))
            hooks.append(part.register_forward_hook(lambda *_: places.__delitem__(-1)))
    return hooks
