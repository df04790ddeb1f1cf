"""Programs that the host calls: compiled once for all threads, and with a cache, once for good.

JAX's own cache would be the supported way to keep them. But it is a global setting, and it is
looked up only after tracing and lowering, which our own cache spares too.
"""

import logging
import os
import pickle
import re
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import jax
from jax.experimental import serialize_executable

from standda_jax.basics import disk_cache
from standda_jax.basics.precision import x64_is_on
from standda_jax.basics.threads import default_device, platform

MAX_PROGRAMS = 64  # of one function, in memory
# They halve the compiling, at next to no cost in speed.
QUICK_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    # A call keeps to one core, since the others have calls of their own. So the number of cores
    # cannot change how its sums round.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# XLA compiles these custom calls into the program. Any other goes to a library, such as LAPACK,
# which JAX sets up only while it lowers the call. A loaded program would crash the process there.
SELF_CONTAINED_CALLS = {"__gpu$xla.gpu.triton", "mhlo.erf", "mhlo.topk"}

logger = logging.getLogger(__name__)


@dataclass
class _Executable:
    """One function's machine code for one set of shapes."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    compiled: Any = None
    loaded: Any = None  # from the disk, and so not to be trusted


class Program:
    """`jax.jit` for calls from outside any trace, with static arguments given by keyword."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._executables: OrderedDict[Any, _Executable] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        key, executable = self._ready(arguments, static)
        if (loaded := executable.loaded) is not None:
            try:
                return jax.block_until_ready(loaded(*arguments))
            except Exception as error:
                with executable.lock:
                    if executable.compiled is None:
                        name = self._name(key, static)
                        disk_cache.drop(name, f"it failed to run: {error}")
                        executable.compiled = self._compile(name, arguments, static)
                        executable.loaded = None
        return executable.compiled(*arguments)

    def _ready(self, arguments: Any, static: dict[str, Any]) -> tuple[Any, _Executable]:
        arrays, structure = jax.tree.flatten(arguments)
        shapes = tuple((array.shape, array.dtype, _other_devices(array)) for array in arrays)
        key = structure, shapes, tuple(static.items()), x64_is_on(), default_device()
        with self._lock:
            if (executable := self._executables.get(key)) is None:
                executable = self._executables[key] = _Executable()
            self._executables.move_to_end(key)
            if len(self._executables) > MAX_PROGRAMS:
                self._executables.popitem(last=False)
        with executable.lock:
            if executable.compiled is None and executable.loaded is None:
                name = self._name(key, static)
                executable.loaded = None if any(x[-1] for x in shapes) else _load(name)
                if executable.loaded is None:
                    executable.compiled = self._compile(name, arguments, static)
        return key, executable

    def _name(self, key: Any, static: dict[str, Any]) -> str:
        functions = [x for x in (self.function, *static.values()) if callable(x)]
        name = f"{[f'{x.__module__}.{x.__qualname__}' for x in functions]} {key}"
        return re.sub(r" at 0x[0-9a-f]+", "", name)  # Addresses differ between processes.

    def _compile(self, name: str, arguments: Any, static: dict[str, Any]) -> Any:
        lowered = jax.jit(partial(self.function, **static)).lower(*arguments)
        compiled = lowered.compile(_quick_options())
        _store(name, lowered, compiled)
        return compiled


def _other_devices(array: Any) -> Any:
    """Return the array's sharding, if that takes the program anywhere but to the first device."""
    if not getattr(array, "committed", False):
        return None
    is_usual = default_device() is None and array.devices() == {jax.local_devices()[0]}
    return None if is_usual else array.sharding


def _load(name: str) -> Any:
    """Load the stored executable, if any. A fault of the cache may cost time only."""
    try:
        if default_device() is not None or not (stored := disk_cache.read(name)):
            return None
        code, inputs, outputs = pickle.loads(stored)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.local_devices()[:1]
        )
    except Exception as error:
        disk_cache.drop(name, f"it failed to load: {error}")
        return None


def _store(name: str, lowered: Any, compiled: Any) -> None:
    # An executable that came from JAX's own cache serialises without its functions.
    if jax.config.values["jax_compilation_cache_dir"] or default_device() is not None:
        return
    try:
        if not disk_cache.is_on():
            return
        calls = set(re.findall(r'custom_call @"?([\w.$]+)', lowered.as_text()))
        if libraries := calls - SELF_CONTAINED_CALLS:
            logger.debug("A program is not cached, since it calls %s.", sorted(libraries))
        else:
            disk_cache.write(name, pickle.dumps(serialize_executable.serialize(compiled)))
    except Exception as error:
        logger.debug("A program could not be cached: %s", error)


def _quick_options() -> dict[str, Any]:
    """Return the options that this XLA knows, and that the user has not set otherwise."""
    flags = os.environ.get("XLA_FLAGS", "")
    names = [name for name in QUICK_CPU_OPTIONS if platform() == "cpu" and name not in flags]
    return {name: QUICK_CPU_OPTIONS[name] for name in names if _xla_knows(name)}


@cache
def _xla_knows(option: str) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile({option: QUICK_CPU_OPTIONS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True
