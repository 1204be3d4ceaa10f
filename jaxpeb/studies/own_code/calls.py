"""The user's own code that a function can reach: the helpers that it calls, and theirs.

Code is the user's unless its file belongs to Python, to an installed package or to jaxpeb.
"""

import contextlib
import dis
import functools
import importlib
import site
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxpeb.studies.own_code.fingerprints import instructions, short_hash

#: Bytecode differs between these, so hashes are compared only within one.
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"

# They depend on the layout of the lines, or on whether a name was imported in the same file.
_IDLE_STEPS = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "PRECALL", "NOT_TAKEN"}
# Where a wrapper keeps its function: jit and caches, partial and cached_property, methods,
# properties and NumPy's vectorize.
_WRAPPED = ("__wrapped__", "func", "__func__", "__self__", "fget", "pyfunc")


def code_hashes(thing: object) -> dict[str, str]:
    """By name, a hash of each function of the user's that `thing` can reach.

    It hashes the bytecode that runs, so neither a comment nor a file that was edited after its
    import changes it.
    """
    by_name: dict[str, set[str]] = {}
    for part in reachable(thing):
        if isinstance(part, types.FunctionType) and _is_own_file(part.__code__.co_filename):
            steps = repr(_steps(part.__code__))
            by_name.setdefault(part.__qualname__, set()).add(steps)
    return {name: short_hash(repr(sorted(by_name[name]))) for name in sorted(by_name)}


def own_modules(things: object) -> list[types.ModuleType]:
    """The user's modules that hold any code which `things` can reach."""
    modules = {}
    for part in reachable(things):
        name = getattr(part, "__module__", None)
        module = part if isinstance(part, types.ModuleType) else sys.modules.get(str(name))
        if module and _is_own_module(module):
            modules[module.__name__] = module
    return list(modules.values())


def reachable(thing: object) -> Iterator[object]:
    """`thing`, and each function, class, module or other object that the user's code leads to."""
    seen: dict[int, object] = {}  # It holds them, so that no id is used twice.
    waiting = [thing]
    while waiting:
        part = waiting.pop()
        if isinstance(part, str | bytes | int | float | None) or id(part) in seen:
            continue
        seen[id(part)] = part
        yield part
        waiting.extend(_leads_to(part))


def _leads_to(thing: object) -> Iterable[object]:
    if isinstance(thing, dict):
        return list(thing.values())
    if isinstance(thing, list | tuple | set | frozenset):
        return list(thing)
    if isinstance(thing, types.ModuleType):
        return []  # A function that names one of its members leads to that.
    if isinstance(thing, types.FunctionType):
        return _used_by(thing)
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, type):
        return [*vars(thing).values(), *thing.__bases__] if _is_own_class(thing) else []
    if _is_own_class(type(thing)):
        return [getattr(thing, "__dict__", None), type(thing)]
    if callable(thing) or isinstance(thing, property | classmethod | functools.cached_property):
        return [getattr(thing, name, None) for name in _WRAPPED]
    return []


def _used_by(function: types.FunctionType) -> list[object]:
    """Its closure; and for the user's own, its defaults and all that its code names."""
    used: list[object] = [getattr(function, "__wrapped__", None)]
    if not _is_own_file(function.__code__.co_filename):
        return used
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The cell is still empty.
            used.append(cell.cell_contents)
    steps = list(instructions(function.__code__))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    used += [function.__globals__.get(name) for name in read]
    for step in steps:
        if step.opname == "IMPORT_NAME":
            with contextlib.suppress(ImportError, ValueError):  # It may be optional, or relative.
                used.append(importlib.import_module(step.argval))

    names = {step.argval for step in steps if step.opcode in dis.hasname}
    for part in used:  # The list grows as it is read, which follows `package.module.helper`.
        if isinstance(part, types.ModuleType) and _is_own_module(part):
            members = [vars(part).get(name) for name in names]
            used += [x for x in members if not any(x is known for known in used)]
    return [*used, function.__defaults__, function.__kwdefaults__]


def _steps(code: types.CodeType) -> list[tuple[str, object]]:
    """Each instruction with its argument. That of a jump is the number of its target."""
    kept = [step for step in dis.get_instructions(code) if step.opname not in _IDLE_STEPS]
    steps: list[tuple[str, object]] = []
    for step in kept:
        argument = step.argval
        if step.opcode in dis.hasjrel:
            argument = sum(other.offset < step.argval for other in kept)
        elif isinstance(argument, types.CodeType):
            argument = _steps(argument)
        elif isinstance(argument, frozenset):  # Its order differs between processes.
            argument = sorted(map(repr, argument))
        steps.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument))
    return steps


def _is_own_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    return module is not None and _is_own_module(module)


def _is_own_module(module: types.ModuleType) -> bool:
    file = vars(module).get("__file__")
    return _is_own_file(file) if file else module.__name__ == "__main__"


@functools.cache
def _is_own_file(name: str) -> bool:
    if name.startswith("<"):  # No file: typed at a prompt, unless it is frozen into Python.
        return not name.startswith("<frozen")
    path = Path(name).resolve()
    installed = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    folders = [Path(__file__).parents[2], *map(Path, installed)]
    return not any(path.is_relative_to(folder.resolve()) for folder in folders)
