"""Tracing a PyTorch module, by watching the ATen operations of one call."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from standda_jax.importers import operations as ops
from standda_jax.importers import signal as sig
from standda_jax.importers.signal import Signal, Unsupported
from standda_jax.importers.traced import (
    TRACED_ROWS,
    Traced,
    any_recorded,
    apply_rule,
    find_width,
    steps_of,
    unchanged,
)


def _batch_norm(x: Signal, gain: Any, offset: Any, mean: Any, variance: Any, *rest: Any) -> Signal:
    training, _, epsilon = rest
    if training:
        raise Unsupported("batch normalisation with the batch's own statistics")
    return ops.batch_norm(x, mean, variance, gain, offset, epsilon)


RULES: dict[str, Callable[..., Any]] = {
    **{"mm": sig.matmul, "mul": sig.multiply, "div": sig.divide, "where": sig.where},
    **{"maximum": sig.maximum, "minimum": sig.minimum, "abs": ops.absolute},
    **{"gt": sig.greater, "ge": sig.greater, "lt": sig.less, "le": sig.less},
    **{"relu": ops.relu, "_prelu_kernel": ops.leaky_relu, "hardsigmoid": ops.hard_sigmoid},
    **{"clamp": ops.clip, "clamp_min": ops.clip, "native_batch_norm": _batch_norm},
    **{"tanh": ops.tanh, "sigmoid": ops.sigmoid, "silu": ops.silu, "erf": ops.erf},
    **{"elu": ops.elu, "pow": ops.power},
    **dict.fromkeys(["alias", "clone", "detach", "_to_copy"], unchanged),
    **dict.fromkeys(["view", "_unsafe_view", "squeeze", "unsqueeze"], unchanged),
    "addmm": lambda bias, x, weight, beta=1, alpha=1: sig.add(
        sig.times(sig.matmul(x, weight), alpha), sig.times(bias, beta)
    ),
    "add": lambda x, y, alpha=1: sig.add(x, sig.times(y, alpha)),
    "sub": lambda x, y, alpha=1: sig.add(x, sig.times(y, -alpha)),
    "rsub": lambda x, y, alpha=1: sig.add(y, sig.times(x, -alpha)),
    "neg": lambda x: sig.times(x, -1),
    "clamp_max": lambda x, high: ops.clip(x, None, high),
    "hardtanh": lambda x, low=-1.0, high=1.0: ops.clip(x, low, high),
    "leaky_relu": lambda x, slope=0.01: ops.leaky_relu(x, slope),
    "celu": lambda x, alpha=1.0: ops.elu(x, alpha, stretch=1 / alpha),
    "gelu": lambda x, approximate="none": ops.gelu(x, approximate == "tanh"),
    "softplus": lambda x, beta=1.0, threshold=20.0: ops.softplus(x, beta),
}
ESCAPES = (torch.Tensor.numpy, torch.Tensor.tolist, torch.Tensor.__array__)


class _Recorder(TorchDispatchMode):
    """Knows a signal for each block of memory that depends on the rows.

    Going by memory, not by tensor, makes an operation in place reach every view.
    """

    def __init__(self, rows: torch.Tensor) -> None:
        super().__init__()
        self.places = ["The network"]
        self.known: dict[int, tuple[torch.Tensor, Any]] = {}
        self.remember(rows, Signal(tuple(rows.shape[1:])))

    def remember(self, tensor: torch.Tensor, value: Any) -> None:
        if tensor.shape[:1] != (TRACED_ROWS,) or not tensor.is_contiguous():
            raise Unsupported("a reshape that mixes rows")
        if tensor.untyped_storage().nbytes() != tensor.nbytes:
            raise Unsupported("an operation on a part of a tensor")
        if isinstance(value, Signal) and not tensor.is_floating_point():
            raise Unsupported("rounding to whole numbers")
        # Holding the tensor keeps its address from being used again.
        self.known[tensor.untyped_storage().data_ptr()] = tensor, value

    def look_up(self, value: Any) -> Any:
        """A tensor's signal, or else its constant value."""
        if isinstance(value, list | tuple):
            return [self.look_up(part) for part in value]
        if not isinstance(value, torch.Tensor):
            return value
        found = self.known.get(value.untyped_storage().data_ptr(), (None, value))[1]
        return found.reshaped(value.shape[1:]) if isinstance(found, Signal) else found

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__.removesuffix("_")
        with sig.at_place(self.places[-1]):
            if torch.Tag.nondeterministic_seeded in func.tags and "attention" not in name:
                raise Unsupported("random numbers")
            operands = self.look_up(args)
            options = {key: self.look_up(value) for key, value in kwargs.items()}
            if name.endswith("_like") or not any_recorded([*operands, *options.values()]):
                return func(*args, **kwargs)
            if name == "_local_scalar_dense":
                raise Unsupported("a choice that depends on the rows' values")
            value = apply_rule(RULES, name, *map(_as_numpy, operands), **options)
            result = func(*args, **kwargs)
            self.remember(result[0] if isinstance(result, tuple) else result, value)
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
        return func(*args, **(kwargs or {}))


# Inference mode would hand composite operations, such as `linear`, to the recorder whole.
@torch.inference_mode(False)
def trace_torch(module: torch.nn.Module) -> Traced:
    """Works on a copy in float64; or in float32, if its `forward` insists on that."""
    try:
        return _trace(_copy_of(module).to("cpu", torch.float64), torch.float64)
    except ValueError as error:
        if "dtype" not in str(error):
            raise
    return _trace(_copy_of(module).to("cpu", torch.float32), torch.float32)


def _trace(module: torch.nn.Module, dtype: torch.dtype) -> Traced:
    def call(rows: np.ndarray) -> Any:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            return module(torch.tensor(rows, dtype=dtype))

    shapes = [tensor.shape for tensor in module.state_dict().values() if torch.is_tensor(tensor)]
    shapes.sort(key=len, reverse=True)
    width = find_width((size for shape in shapes for size in shape[::-1]), call)

    rows = torch.ones((TRACED_ROWS, width), dtype=dtype)
    recorder = _Recorder(rows)
    hooks = _name_places(module, recorder.places)
    with torch.no_grad(), _NoEscape(recorder), recorder:
        output = module(rows)
    for hook in hooks:
        hook.remove()
    return Traced(width, steps_of(recorder.look_up(output)), lambda rows: _as_numpy(call(rows)))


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


def _as_numpy(value: Any) -> Any:
    return value.detach().double().numpy().copy() if isinstance(value, torch.Tensor) else value
