"""A user's function, frozen as the program that JAX traces from it."""

import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpeb.numerics.execution.xla import full_precision
from jaxpeb.numerics.types import Array


class Traced:
    """`function` as it computes at this moment, for arguments shaped like `examples`.

    Later changes to an object, a closure or a global that it read do not reach it. Two of them are
    equal when their operations and constants are, so they share compiled kernels exactly then.
    """

    def __init__(self, function: Callable[..., object], *examples: object) -> None:
        with jax.enable_x64(True), full_precision():
            # A new wrapper, since JAX remembers the trace of each function object.
            trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
            closed, results = trace(*examples)
        # Copies, since the user may later write into an array that the function read.
        constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in closed.consts]
        self._program = core.ClosedJaxpr(closed.jaxpr, constants)
        self._results = jax.tree.structure(results)
        self._inputs = str(jax.tree.structure(examples))

    def __call__(self, *arguments: object) -> Array:
        leaves = map(jnp.asarray, jax.tree.leaves(arguments))
        typed = [
            leaf.astype(wanted.dtype)
            for leaf, wanted in zip(leaves, self._program.in_avals, strict=True)
        ]
        results = core.jaxpr_as_fun(self._program)(*typed)
        return jax.tree.unflatten(self._results, map(jnp.asarray, results))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def digest(self) -> str:
        """A hash of the operations and constants. It differs between versions of JAX."""
        parts = [self._inputs.encode(), *_describe(self._program)]
        if b"custom_jvp_call" in parts:  # A custom rule shows only in the derivative's program.
            parts += self._describe_derivative()
        return hashlib.sha256(b"\0".join(parts)).hexdigest()

    def _describe_derivative(self) -> Iterator[bytes]:
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in self._program.in_avals]
        if all(shape.dtype == np.float64 for shape in shapes):
            run = core.jaxpr_as_fun(self._program)
            with jax.enable_x64(True):
                derivative = jax.make_jaxpr(lambda *x: jax.jvp(run, x, x))(*shapes)
                yield from _describe(derivative)


def _describe(thing: object) -> Iterator[bytes]:
    """All of a program that decides its results, and none of its names or addresses."""
    # In some versions of JAX the two classes are one, and a program is its own `jaxpr`.
    if isinstance(thing, core.ClosedJaxpr) and thing.jaxpr is not thing:
        yield from _describe(thing.jaxpr)
        yield from _describe(list(thing.consts))
    elif isinstance(thing, core.Jaxpr):
        yield from _describe_equations(thing)
    elif isinstance(thing, list | tuple):
        for part in thing:
            yield from _describe(part)
    elif isinstance(thing, jax.Array) and jnp.issubdtype(thing.dtype, jax.dtypes.prng_key):
        yield from _describe(jax.random.key_data(thing))
    elif hasattr(thing, "__array__") and not isinstance(thing, type):
        values = np.asarray(thing)
        yield f"{values.dtype}{values.shape}".encode()
        yield values.tobytes()
    else:
        yield repr(thing).encode()


def _describe_equations(program: core.Jaxpr) -> Iterator[bytes]:
    numbers: dict[core.Var, int] = {}  # in the order of their first use

    def variables(listed: list[core.Var | core.Literal]) -> Iterator[bytes]:
        for variable in listed:
            yield str(variable.aval).encode()
            if isinstance(variable, core.Literal):
                yield from _describe(variable.val)
            else:
                yield b"%d" % numbers.setdefault(variable, len(numbers))

    yield from variables([*program.constvars, *program.invars])
    for equation in program.eqns:
        yield equation.primitive.name.encode()
        yield from variables([*equation.invars, *equation.outvars])
        yield from _describe_parameters(equation)
    yield from variables(list(program.outvars))
    yield from _describe(list(getattr(program, "consts", ())))


def _describe_parameters(equation: core.JaxprEqn) -> Iterator[bytes]:
    # The other parameters of a custom rule are Python functions, which print with their addresses.
    only_its_program = equation.primitive.name.startswith("custom_")
    for key, value in sorted(equation.params.items()):
        if key == "callback":  # Python that runs later can be known only by its object.
            yield b"%d" % hash(value)
        elif key == "call_jaxpr" or (key != "name" and not only_its_program):
            yield from _describe(value)
