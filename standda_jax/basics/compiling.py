"""Programs that the host calls: compiled once for all threads, and with a cache, once for good."""

import os
import pickle
import re
import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
from jax.experimental import serialize_executable

from standda_jax.basics import disk_cache
from standda_jax.basics.precision import x64_is_on
from standda_jax.basics.threads import default_device

MAX_PROGRAMS = 64  # of one function, in memory
# They halve the compiling, at next to no cost in speed. An XLA that lacks one does without.
QUICK_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    # Steps ordered for memory, not for concurrency: the other cores have rows of their own.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


class Program:
    """`jax.jit` for calls from outside any trace, with static arguments given by keyword.

    Training is not `quick`: other options would round otherwise, and so give a seed other networks.
    """

    def __init__(self, function: Callable[..., Any], *, quick: bool = True) -> None:
        self.function, self.quick = function, quick
        self._compiled: OrderedDict[Any, Any] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        return self.compiled_for(*arguments, **static)(*arguments)

    def compiled_for(self, *arguments: Any, **static: Any) -> Callable[..., Any]:
        """The executable for arguments of these shapes and types."""
        arrays, structure = jax.tree.flatten(arguments)
        shapes = tuple((array.shape, array.dtype) for array in arrays)
        key = structure, shapes, tuple(static.items()), x64_is_on(), default_device()
        with self._lock:
            if key not in self._compiled:
                self._compiled[key] = self._load_or_compile(key, arguments, static)
                if len(self._compiled) > MAX_PROGRAMS:
                    self._compiled.popitem(last=False)
            self._compiled.move_to_end(key)
            return self._compiled[key]

    def _load_or_compile(self, key: Any, arguments: Any, static: dict[str, Any]) -> Any:
        functions = [x for x in (self.function, *static.values()) if callable(x)]
        name = f"{[f'{x.__module__}.{x.__qualname__}' for x in functions]} {key}"
        name = re.sub(r" at 0x[0-9a-f]+", "", name)  # Addresses differ between processes.
        # Whatever is wrong with a cache, it may cost time only.
        with suppress(Exception):
            if default_device() is None and (stored := disk_cache.read(name)):
                code, inputs, outputs = pickle.loads(stored)
                return serialize_executable.deserialize_and_load(
                    code, inputs, outputs, execution_devices=jax.local_devices()[:1]
                )
        lowered = jax.jit(partial(self.function, **static)).lower(*arguments)
        try:
            compiled = lowered.compile(_quick_options() if self.quick else None)
        except jax.errors.JaxRuntimeError:
            compiled = lowered.compile()
        with suppress(Exception):
            if disk_cache.is_on():
                disk_cache.write(name, pickle.dumps(serialize_executable.serialize(compiled)))
        return compiled


def _quick_options() -> dict[str, Any]:
    """Those that the user has not set otherwise."""
    if jax.default_backend() != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in QUICK_CPU_OPTIONS.items() if name not in flags}
