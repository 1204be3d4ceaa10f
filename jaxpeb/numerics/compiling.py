"""Compile a kernel once for each shape, and hold a bounded number of programs."""

import collections
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Compiled

from jaxpeb.numerics import devices, disk_cache

Result = TypeVar("Result")

# A program holds some hundreds of memory maps, and Linux gives a process 65,530 of them.
MOST_PROGRAMS = 64
_CPU_OPTIONS: dict[str, str | int] = {
    # Threads work on whole blocks, so splitting each small operation among them only adds waiting.
    # The second pass would drop the barriers of `elementary.barrier` before fusion.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
    # Two options that save a fifth of the time to compile, and were measured to cost no speed.
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 4,
    # Library fusions take reductions out of XLA's loops, and were measured twice as slow here.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


class ProgramKey(NamedTuple):
    """All that selects one compiled program."""

    kernel: "Kernel"
    static: Hashable
    structure: Hashable
    device: jax.Device | str | None
    shapes: Hashable
    on_cpu: bool


#: The programs in memory, with the one that was used longest ago first.
held: collections.OrderedDict[ProgramKey, Compiled] = collections.OrderedDict()
_compiling: dict[ProgramKey, threading.Lock] = {}
_bookkeeping = threading.Lock()


class Kernel(Generic[Result]):
    """A pure function f(static, *arrays), run compiled and in float64.

    `static` selects the program, so it must be immutable: a user's code enters it only as
    `Traced`. The machine code goes to disk when `static` holds none of that.

    Attributes:
        programs: How many programs this process has compiled or loaded for it.
    """

    def __init__(self, function: Callable[..., Result]) -> None:
        self.function, self.__doc__, self.programs = function, function.__doc__, 0

    def __call__(self, static: Hashable, *arrays: object) -> Result:
        leaves, structure = jax.tree_util.tree_flatten(arrays)
        shapes = tuple(map(_signature, leaves))
        key = ProgramKey(self, static, structure, devices.chosen_device(), shapes, devices.on_cpu())
        with jax.enable_x64(True):
            return (recall(key) or self._obtain(key, arrays))(*arrays)

    def _obtain(self, key: ProgramKey, arrays: tuple[object, ...]) -> Compiled:
        with _compiling.setdefault(key, threading.Lock()):
            try:
                if program := recall(key):
                    return program
                program = self._load_or_compile(key, arrays)
                with _bookkeeping:
                    held[key] = program
                    self.programs += 1
                    while len(held) > MOST_PROGRAMS:
                        held.popitem(last=False)
                return program
            finally:
                _compiling.pop(key, None)

    def _load_or_compile(self, key: ProgramKey, arrays: tuple[object, ...]) -> Compiled:
        device, path = devices.usable_devices()[0], None
        name = f"{self.function.__module__}.{self.function.__qualname__}"
        if name.startswith("jaxpeb.") and _is_built_in(key.static):
            path = disk_cache.path_for(f"{name}{key[1:]}", device)
        if path and (program := disk_cache.load(path, device)):
            return program
        options = compiler_options(device.platform)
        jitted = jax.jit(functools.partial(self.function, key.static), compiler_options=options)
        program = jitted.lower(*arrays).compile()
        if path:
            disk_cache.store(path, program)
        return program


@functools.cache
def compiler_options(backend: str) -> dict[str, str | int]:
    """The tuned options that this version of XLA knows."""
    if backend != "cpu":
        return {}
    known = {}
    for name, value in _CPU_OPTIONS.items():
        with contextlib.suppress(Exception):
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
            known[name] = value
    return known


def is_compiling() -> bool:
    """Whether any thread is compiling or loading a program now."""
    return bool(_compiling)


def recall(key: ProgramKey) -> Compiled | None:
    """The program of this key, if it is in memory."""
    with _bookkeeping:
        if program := held.get(key):
            held.move_to_end(key)
        return program


def _signature(leaf: np.ndarray) -> tuple[object, object]:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else (np.shape(leaf), type(leaf))


def _is_built_in(static: object) -> bool:
    """Whether the package's source and `repr(static)` say all that there is to know of it."""
    if isinstance(static, tuple):
        return all(map(_is_built_in, static))
    if dataclasses.is_dataclass(static) and type(static).__module__.startswith("jaxpeb."):
        compared = (field.name for field in dataclasses.fields(static) if field.compare)
        return all(_is_built_in(getattr(static, name)) for name in compared)
    return static is None or isinstance(static, str | int | float)
