"""Kernels, and the choice of how each call runs: small work by NumPy, and large work by XLA."""

import collections
import contextlib
import dataclasses
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from jaxpeb.numerics.execution import devices, disk_cache, engines, rehearsal, static_values, xla
from jaxpeb.numerics.execution.interpreter.primitives import Untranslatable
from jaxpeb.numerics.execution.interpreter.program import Interpreted, Recipe, WorthCompiling

Result = TypeVar("Result")
Program = Compiled | Interpreted

# A compiled program holds some hundreds of memory maps, and Linux gives a process 65,530 of them.
MOST_PROGRAMS = 64
# An argument of this many numbers takes NumPy longer than XLA takes to compile, in any run of
# Newton's method. So it is not worth the time to trace for NumPy first.
_LARGE_ARGUMENT = 2**19


class ProgramKey(NamedTuple):
    """All that selects one program.

    Attributes:
        static: The static argument, without the numbers that `static_values` passes as an array.
        structure, shapes: The tree of the other arguments, and the shape and type of each leaf.
        only_numpy: Whether NumPy was asked for, so that a compiled program must not answer.
    """

    kernel: "Kernel"
    static: Hashable
    structure: Hashable
    device: jax.Device | str | None
    shapes: Hashable
    on_cpu: bool
    only_numpy: bool


#: The programs in memory, with the one that was used longest ago first.
held: collections.OrderedDict[ProgramKey, Program] = collections.OrderedDict()
_held_lock = threading.Lock()
_preparing: dict[ProgramKey, threading.Lock] = {}
_compiling: set[ProgramKey] = set()


class Kernel(Generic[Result]):
    """A pure function f(static, *arrays), which is traced once for each shape and run in float64.

    A call runs on the first of these that applies:

    1. the engine that `engines.using` asks for;
    2. XLA, if the program is compiled already, here or in the cache;
    3. XLA, if an argument is large, or NumPy lacks one of the program's operations;
    4. NumPy, until all its calls have taken as long as compiling would; and XLA from then on.

    `static` selects the program, so it must be immutable: a user's code enters it only as
    `Traced`. Programs go to disk when `static` holds none of that.

    Attributes:
        programs: How many programs this process has made or loaded for it.
    """

    def __init__(self, function: Callable[..., Result]) -> None:
        self.function = function
        self.__doc__ = function.__doc__
        self.programs = 0

    def __call__(self, static: Hashable, *arrays: object) -> Result:
        """`function(static, *arrays)`, by the program of this key, which is made if need be."""
        without_values, values = static_values.split(static)
        arguments = (values, *arrays)
        leaves, structure = jax.tree_util.tree_flatten(arguments)
        shapes = tuple(map(_signature, leaves))
        engine = engines.required()
        device = devices.chosen_device()
        only_numpy = engine == "numpy"
        key = ProgramKey(
            self, without_values, structure, device, shapes, devices.on_cpu(), only_numpy
        )
        with jax.enable_x64(True):
            ongoing = rehearsal.current.get()
            if ongoing and self in ongoing.kernels:
                return self._rehearse(key, static, arguments, ongoing)
            program = recall(key) or self._obtain(key, static, arguments, engine)
            if isinstance(program, Interpreted):
                if engine != "xla":
                    try:
                        results = program.run(leaves, to_the_end=only_numpy)
                        return jax.tree.unflatten(program.results, results)
                    except WorthCompiling:
                        Interpreted.spent_by_all += program.compile_seconds
                program = self._obtain(key, static, arguments, "xla")
            assert not isinstance(program, Interpreted)
            return program(*arguments)

    def _obtain(
        self, key: ProgramKey, static: Hashable, arguments: tuple, engine: engines.Engine | None
    ) -> Program:
        """The program in memory if it suits `engine`, or else a new one, made by one thread."""
        with _one_thread_for(key):
            program = recall(key)
            if program is None or (engine == "xla" and isinstance(program, Interpreted)):
                program = self._finish(key, self._prepare(key, static, arguments, engine))
            return program

    def _rehearse(
        self, key: ProgramKey, static: Hashable, arguments: tuple, ongoing: rehearsal.Rehearsal
    ) -> Result:
        """Zeros in the shape of the results, while another thread compiles the program."""
        if key not in ongoing.shapes:
            program: Program | Lowered | None = recall(key)
            if not isinstance(program, Compiled):
                program = self._prepare(key, static, arguments, "xla")
                ongoing.pool.submit(self._finish, key, program)
            assert not isinstance(program, Interpreted)
            ongoing.shapes[key] = jax.tree.flatten(program.out_info)
        leaves, structure = ongoing.shapes[key]
        return jax.tree.unflatten(structure, [np.zeros(x.shape, x.dtype) for x in leaves])

    def _prepare(
        self, key: ProgramKey, static: Hashable, arguments: tuple, engine: engines.Engine | None
    ) -> Program | Lowered:
        """A program from the cache or for NumPy, or else the trace that XLA must compile."""

        def function(values: np.ndarray | None, *arrays: object) -> Result:
            return self.function(static_values.join(static, values), *arrays)

        device = devices.usable_devices()[0]
        description = self._description(key)
        if description and engine != "numpy":
            stored = disk_cache.load_linked(description, device)
            if stored:
                return stored
        large = any(np.size(leaf) >= _LARGE_ARGUMENT for leaf in jax.tree.leaves(arguments))
        if engine == "numpy" or (engine is None and not large):
            with contextlib.suppress(Untranslatable):
                return Interpreted(_recipe(function, arguments, description))
        return xla.lower(function, arguments, device)

    def _finish(self, key: ProgramKey, prepared: Program | Lowered) -> Program:
        """Compile what needs it, and hold the program in memory."""
        program = self._compile(key, prepared) if isinstance(prepared, Lowered) else prepared
        with _held_lock:
            held[key] = program
            self.programs += 1
            while len(held) > MOST_PROGRAMS:
                held.popitem(last=False)
        return program

    def _compile(self, key: ProgramKey, lowered: Lowered) -> Compiled:
        _compiling.add(key)
        try:
            device = devices.usable_devices()[0]
            with jax.enable_x64(True):  # A rehearsal's thread does not have the caller's setting.
                return xla.compiled(lowered, device, self._description(key))
        finally:
            _compiling.discard(key)

    def _description(self, key: ProgramKey) -> str | None:
        """What names the program in the cache; None if it holds code of the user's."""
        name = f"{self.function.__module__}.{self.function.__qualname__}"
        if name.startswith("jaxpeb.") and _is_built_in(key.static):
            return f"{name}{key.static, key.structure, key.device, key.shapes, key.on_cpu}"
        return None


def _recipe(function: Callable[..., object], arguments: tuple, description: str | None) -> Recipe:
    """The translation for NumPy, from the cache if it is there."""
    if description and (stored := disk_cache.load(description, Recipe)):
        return stored
    recipe = Recipe.of(function, arguments)
    if description:
        disk_cache.store(description, recipe)
    return recipe


@contextlib.contextmanager
def _one_thread_for(key: ProgramKey) -> Iterator[None]:
    """Other threads that need the same program wait, rather than make it too."""
    with _preparing.setdefault(key, threading.Lock()):
        try:
            yield
        finally:
            _preparing.pop(key, None)


def is_compiling() -> bool:
    """Whether any thread is compiling now."""
    return bool(_compiling)


def recall(key: ProgramKey) -> Program | None:
    """The program of this key, if it is in memory."""
    with _held_lock:
        if program := held.get(key):
            held.move_to_end(key)
        return program


def _signature(leaf: np.ndarray) -> tuple[tuple[int, ...], np.dtype | type]:
    """Its shape and type. A Python number has no dtype, and JAX promotes it differently."""
    if hasattr(leaf, "shape"):
        return leaf.shape, leaf.dtype
    return np.shape(leaf), type(leaf)


def _is_built_in(static: Hashable) -> bool:
    """Whether the package's source and `repr(static)` say all that there is to know of it."""
    if isinstance(static, tuple):
        return all(map(_is_built_in, static))
    if static_values.is_own_dataclass(static):
        compared = (field.name for field in dataclasses.fields(static) if field.compare)
        return all(_is_built_in(getattr(static, name)) for name in compared)
    return static is None or isinstance(static, str | int | float)
