"""Hashes by which a study's folder recognises a user's code, in any later process.

Manifests store them. So what enters a hash, and in which order, is part of the format.
"""

import contextlib
import dis
import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator

import jax
import numpy as np

# Their code is not the user's, so the search for settings does not enter it.
_LIBRARIES = ("jax", "jaxlib", "jaxpeb", "numpy", "scipy", "pandas", "builtins", "abc")
_HEX_DIGITS = 16  # 64 bits, so that two different texts will not agree by chance


def source_hash(function: Callable[..., object]) -> str:
    """A hash of the function's source without white space, or else of its name."""
    try:
        text = "".join(inspect.getsource(function).split())
    except (OSError, TypeError):
        text = getattr(function, "__qualname__", type(function).__name__)
    return short_hash(text)


def settings_hash(thing: object) -> str:
    """A hash of the numbers and texts that `thing` reads: arguments, closures, globals, attributes.

    Lists and dicts of a function are left out, as they may be its own notes. Running some stored
    replicates again checks those.
    """
    settings = list(_settings(thing, seen=set()))
    return short_hash(repr(settings))


def short_hash(text: str) -> str:
    """A hash of `text` that is short enough to read in a manifest."""
    return hashlib.sha256(text.encode()).hexdigest()[:_HEX_DIGITS]


def _settings(thing: object, seen: set[int]) -> Iterator[bool | str | bytes | None]:
    """Each text and flag within `thing`, and a hash of each number or array, depth first."""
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
    """What may hold the settings of a function, a class or an instance."""
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, tuple(sorted(thing.keywords.items()))
    if isinstance(thing, types.MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, types.FunctionType):
        return () if _is_from_library(thing) else _read_by(thing)
    if isinstance(thing, type):
        return () if _is_from_library(thing) else (*_attributes(thing), *thing.__bases__)
    if hasattr(thing, "__wrapped__"):  # such as a jitted or a cached function
        return (thing.__wrapped__,)
    if _is_from_library(type(thing)):
        return ()
    return *_attributes(thing), type(thing)


def _is_from_library(code: types.FunctionType | type) -> bool:
    package, _, _ = str(code.__module__).partition(".")
    return package in _LIBRARIES


def _attributes(thing: object) -> list[object]:
    """Its own attributes in the order of their names, without those that Python adds."""
    members = getattr(thing, "__dict__", {})
    names = [name for name in members if not name.startswith(("__", "_abc"))]
    return [members[name] for name in sorted(names)]


def _read_by(function: types.FunctionType) -> tuple[object, ...]:
    """Its defaults, and the outer variables that it reads but does not write."""
    steps = list(instructions(function.__code__))
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    values = {name: function.__globals__[name] for name in read & function.__globals__.keys()}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is still empty.
            values[name] = cell.cell_contents
    only_read = [values[name] for name in sorted(values.keys() - written)]
    keyword_defaults = tuple(sorted((function.__kwdefaults__ or {}).items()))
    return function.__defaults__, keyword_defaults, *only_read


def instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """The bytecode of a function, and of those defined inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from instructions(constant)
