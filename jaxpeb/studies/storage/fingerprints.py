"""Hashes by which a study's folder recognises a user's code, in any later process."""

import contextlib
import dis
import functools
import hashlib
import inspect
import types
from collections.abc import Iterator

import jax
import numpy as np

_LIBRARIES = ("jax", "jaxlib", "jaxpeb", "numpy", "scipy", "pandas", "builtins", "abc")


def source_hash(function: object) -> str:
    """A hash of the function's source, or of its name where the source is out of reach."""
    try:
        text = "".join(inspect.getsource(function).split())  # type: ignore[arg-type]
    except (OSError, TypeError):
        text = getattr(function, "__qualname__", type(function).__name__)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def settings_hash(thing: object) -> str:
    """A hash of the numbers and texts that `thing` reads: arguments, closures, globals, attributes.

    Lists and dicts of a function are left out, as they may be its own notes. Running some stored
    replicates again checks those.
    """
    return hashlib.sha256(repr(list(_settings(thing, set()))).encode()).hexdigest()[:16]


def _settings(thing: object, seen: set[int]) -> Iterator[object]:
    if isinstance(thing, bool | str | bytes | None):
        yield thing
    elif isinstance(thing, int | float | np.number | np.ndarray | jax.Array):
        with contextlib.suppress(TypeError, ValueError):
            yield hashlib.sha256(np.asarray(thing, float).tobytes()).hexdigest()
    elif isinstance(thing, tuple):
        for part in thing:
            yield from _settings(part, seen)
    elif id(thing) not in seen and not isinstance(thing, types.ModuleType):
        seen.add(id(thing))
        yield from _settings(_parts(thing), seen)


def _parts(thing: object) -> tuple[object, ...]:
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, tuple(sorted(thing.keywords.items()))
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if hasattr(thing, "__wrapped__") and not isinstance(thing, types.FunctionType | type):
        return (thing.__wrapped__,)
    owner = thing if isinstance(thing, types.FunctionType | type) else type(thing)
    if str(owner.__module__).partition(".")[0] in _LIBRARIES:
        return ()
    if isinstance(thing, types.FunctionType):
        return _read_by(thing)
    members = {
        k: x for k, x in getattr(thing, "__dict__", {}).items() if not k.startswith(("__", "_abc"))
    }
    return *(members[k] for k in sorted(members)), *(
        thing.__bases__ if isinstance(thing, type) else [owner]
    )


def _read_by(function: types.FunctionType) -> tuple[object, ...]:
    """Its defaults, and the outer variables that it reads but does not write."""
    steps = list(_instructions(function.__code__))
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    values = {name: function.__globals__[name] for name in read & function.__globals__.keys()}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is still empty.
            values[name] = cell.cell_contents
    defaults = function.__defaults__, tuple(sorted((function.__kwdefaults__ or {}).items()))
    return *defaults, *(values[name] for name in sorted(values.keys() - written))


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
