"""Build the Python source of a program, and simplify it on the way.

Four standard passes take out two thirds of what JAX traces: constants are folded, an expression is
computed once, what does not change in a loop moves out of it, and what no result needs is dropped.
"""

import contextlib
import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxpeb.numerics.execution.interpreter import runtime
from jaxpeb.numerics.execution.interpreter.runtime import Shape

# The seconds of one NumPy call, and of each element of a cheap one, on an AMD EPYC. They only
# decide when to compile, and unlike a timer they decide the same in every run.
CALL_SECONDS = 1e-6
ELEMENT_SECONDS = 0.7e-9
# A fit of 2,000 systems took three times that, since its arrays of over 256 KiB leave the cache.
_CACHED_ELEMENTS = 2**15
_BEYOND_THE_CACHE = 3
_LARGEST_FOLDED = 4096  # elements. Larger constants would swell the cache's files.


@dataclass(eq=False)
class Value:
    """A variable of the source.

    Attributes:
        shape: As it is held. NumPy broadcasts, so this may be smaller than JAX's shape for it.
        level: How many nested functions enclose its definition. Constants have 0.
        known: Its value, if that is a constant.
        captured: For a function, the outer variables that it reads when it is called.
    """

    name: str
    shape: Shape
    level: int
    known: np.ndarray | None = None
    captured: Sequence["Value"] = ()


@dataclass
class Statement:
    """Lines that define `targets` from `operands`, in about this many `seconds`."""

    targets: Sequence[Value]
    operands: Sequence[Value]
    lines: list[str]
    seconds: float

    def reads(self) -> Iterable[Value]:
        """Its operands, and the variables that those which are functions capture; each once."""
        variables: list[Value] = []
        for operand in self.operands:
            variables += (operand, *operand.captured)
        return dict.fromkeys(variables)


@dataclass
class Scope:
    """The body of one function.

    Attributes:
        repeats: Whether it belongs to a loop. Only then may work move out of it, since the branch
            of a condition may never run.
        computed: The variables that hold each expression so far.
    """

    repeats: bool
    statements: list[Statement] = field(default_factory=list)
    computed: dict[Hashable, list[Value]] = field(default_factory=dict)


class Source:
    """A program that is being written.

    Attributes:
        constants: The arrays that it reads, by name.
    """

    def __init__(self) -> None:
        self.constants: dict[str, np.ndarray] = {}
        self._scopes = [Scope(repeats=False)]
        self._numbers = itertools.count()

    def variable(self, shape: Shape, level: int | None = None) -> Value:
        """A new variable, by default of the innermost function."""
        if level is None:
            level = len(self._scopes) - 1
        return Value(f"v{next(self._numbers)}", shape, level)

    def constant(self, array: np.ndarray) -> Value:
        """The variable that holds `array`."""
        key = (array.dtype, array.shape, array.tobytes())
        computed = self._scopes[0].computed
        if key not in computed:
            value = self.variable(array.shape, level=0)
            value.known = array
            self.constants[value.name] = array
            computed[key] = [value]
        return computed[key][0]

    def compute(
        self, template: str, operands: Sequence[Value], shape: Shape, work: float | None = None
    ) -> Value:
        """The expression `template.format(*operands)`, whose result has this `shape`.

        `work` is its cost in cheap operations on one element; by default, the result's size.
        """
        size = math.prod(shape)
        if size <= _LARGEST_FOLDED and all(x.known is not None for x in operands):
            text = template.format(*(x.name for x in operands))
            with np.errstate(all="ignore"):
                return self.constant(np.array(eval(text, vars(runtime), self.constants)))
        if work is None:
            work = size
        (target,) = self._assign(template, operands, [shape], work, unpack=False)
        return target

    def compute_all(
        self, template: str, operands: Sequence[Value], shapes: Sequence[Shape], work: float = 0
    ) -> list[Value]:
        """The same for an expression that gives a sequence."""
        return self._assign(template, operands, shapes, work, unpack=True)

    def _assign(
        self,
        template: str,
        operands: Sequence[Value],
        shapes: Sequence[Shape],
        work: float,
        *,
        unpack: bool,
    ) -> list[Value]:
        """The variables of the same expression if it is in scope; or else of a new statement."""
        key = (template, *operands)
        for scope in self._scopes:
            if key in scope.computed:
                return scope.computed[key]
        level = self._outermost_place(operands)
        targets = [self.variable(shape, level) for shape in shapes]
        text = template.format(*(x.name for x in operands))
        names = _listed(targets) if unpack else targets[0].name
        line = f"{names} = {text}"
        slowing = _BEYOND_THE_CACHE if work > _CACHED_ELEMENTS else 1
        seconds = CALL_SECONDS + work * ELEMENT_SECONDS * slowing
        self._scopes[level].statements.append(Statement(targets, operands, [line], seconds))
        self._scopes[level].computed[key] = targets
        return targets

    def at_full_shape(self, value: Value, shape: Shape) -> Value:
        """`value` held at its full `shape`, for an operation that does not broadcast."""
        if value.shape == shape:
            return value
        if math.prod(value.shape) == math.prod(shape):
            return self.compute(f"{{}}.reshape({shape})", [value], shape, work=0)
        return self.compute(f"broadcast({{}}, {shape})", [value], shape)

    @contextlib.contextmanager
    def inside(self, *, repeats: bool) -> Iterator[Scope]:
        """Write the body of a function."""
        self._scopes.append(Scope(repeats))
        yield self._scopes[-1]
        self._scopes.pop()

    def define(self, body: Scope, arguments: Sequence[Value], results: Sequence[Value]) -> Value:
        """The function with this `body`, less what its `results` do not need.

        Each call first reports its cost to `spend`, which may stop the program.
        """
        lines, seconds, read = self._needed_lines(body, results)
        captured = [x for x in read if x.level < len(self._scopes)]
        function = self.variable((), self._outermost_place(captured))
        function.captured = captured
        header = f"def {function.name}({_listed(arguments)}):"
        indented = [f" {line}" for line in (f"spend({seconds:.3g})", *lines)]
        definition = Statement([function], captured, [header, *indented], CALL_SECONDS)
        self._scopes[function.level].statements.append(definition)
        return function

    def _needed_lines(
        self, body: Scope, results: Sequence[Value]
    ) -> tuple[list[str], float, Iterable[Value]]:
        """The lines that lead to `results`, their seconds, and the variables that they read.

        It goes from the last statement to the first, so it meets each variable at its last use.
        """
        needed = dict.fromkeys(results)  # a set that keeps its order
        backwards = [f"return ({_listed(results)})"]
        seconds = CALL_SECONDS
        for statement in reversed(body.statements):
            if not any(target in needed for target in statement.targets):
                continue
            last_used = [x for x in statement.reads() if x not in needed]
            needed.update(dict.fromkeys(last_used))
            # An array that is freed at once lends its memory, still in the cache, to the next.
            if local := [x for x in last_used if x.level == len(self._scopes)]:
                backwards.append(f"del {_listed(local)}")
            backwards += reversed(statement.lines)
            seconds += statement.seconds
        return backwards[::-1], seconds, needed

    def text(self, main: Value) -> tuple[str, dict[str, np.ndarray]]:
        """The source that defines `main`, and the constants that it reads."""
        (definition,) = (x for x in self._scopes[0].statements if x.targets[0] is main)
        constants = {x.name: self.constants[x.name] for x in definition.operands}
        return "\n".join([*definition.lines, f"main = {main.name}"]), constants

    def _outermost_place(self, operands: Sequence[Value]) -> int:
        """The level at which to compute something: outside every loop that cannot change it."""
        least = max((x.level for x in operands), default=0)
        level = len(self._scopes) - 1
        while level > least and self._scopes[level].repeats:
            level -= 1
        return level


def _listed(values: Sequence[Value]) -> str:
    """With a comma after each, so that even one name makes a tuple."""
    return "".join(f"{x.name}, " for x in values)
