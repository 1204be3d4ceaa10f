"""Translate a traced program, equation by equation, into a Python function on NumPy arrays."""

import marshal
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxpeb.numerics.execution.interpreter import runtime
from jaxpeb.numerics.execution.interpreter.primitives import (
    Untranslatable,
    array_type,
    elementwise,
    on_whole_arrays,
    operand_tuple,
)
from jaxpeb.numerics.execution.interpreter.source import Source, Value

#: Primitives that mean something only to XLA or to autodiff.
_IDENTITIES = {"optimization_barrier", "stop_gradient", "copy", "copy_p"}
#: Primitives that call another program, with the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
#: The operand that leaves the other as it is.
_NEUTRAL = {"mul": 1, "add": 0, "add_any": 0}


class Translation(NamedTuple):
    """A program for NumPy, in a form that can be pickled.

    Attributes:
        code: Marshalled Python code that defines `main`.
        constants: The arrays that the code reads, by name.
        types: The dtype of each argument.
        operations: The number of its statements, which the time to compile it follows.
    """

    code: bytes
    constants: dict[str, np.ndarray]
    types: list[np.dtype]
    operations: int

    def function(self, spend: Callable[[float], None]) -> runtime.Body:
        """The function of the flat arguments.

        It, and each turn of its loops, first tells `spend` about how many seconds it will take.
        """
        names = vars(runtime).copy()
        names.update(self.constants, spend=spend)
        exec(marshal.loads(self.code), names)
        return names["main"]


def translate(program: ClosedJaxpr) -> Translation:
    """`program` for NumPy.

    Raises:
        Untranslatable: It has a primitive without a rule, such as a callback or a random key's.
    """
    source = Source()
    main = _function(source, program, [], repeats=False)
    text, constants = source.text(main)
    code = marshal.dumps(compile(text, "<kernel>", "exec"))
    types = [array_type(x).dtype for x in program.jaxpr.invars]
    return Translation(code, constants, types, text.count(" = "))


def _function(
    source: Source, program: ClosedJaxpr, bound: Sequence[Value], *, repeats: bool
) -> Value:
    """`program` as a nested function. Its first inputs are `bound`, and the rest are arguments."""
    jaxpr = program.jaxpr
    with source.inside(repeats=repeats) as body:
        arguments = [source.variable(array_type(x).shape) for x in jaxpr.invars[len(bound) :]]
        results = _inlined(source, program, [*bound, *arguments])
        results = _at_full_shapes(source, results, jaxpr.outvars)
    return source.define(body, arguments, results)


def _inlined(source: Source, program: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
    """Write the equations of `program` into the present function, and give its results."""
    jaxpr: Jaxpr = program.jaxpr
    values: dict[Var, Value] = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, constant in zip(jaxpr.constvars, program.consts, strict=True):
        values[variable] = source.constant(np.array(constant, array_type(variable).dtype))

    def read(variable: Var | Literal) -> Value:
        if isinstance(variable, Literal):
            return source.constant(np.array(variable.val, array_type(variable).dtype))
        return values[variable]

    for equation in jaxpr.eqns:
        results = _apply(source, equation, [read(x) for x in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(x) for x in jaxpr.outvars]


def _apply(source: Source, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Write one equation, and give its results."""
    name = equation.primitive.name
    if equation.effects:
        raise Untranslatable(f"the side effect of {name}")
    if not equation.outvars:
        return []
    if name in _IDENTITIES:
        return operands
    if name in _CALLS:
        return _inlined(source, equation.params[_CALLS[name]], operands)
    if name in _SPECIAL:
        return _SPECIAL[name](source, equation, operands)
    if expression := elementwise(equation):
        if unchanged := _unchanged(equation, operands):
            return [unchanged]
        shape = np.broadcast_shapes(*(x.shape for x in operands))
        work = expression.weight * math.prod(shape)
        return [source.compute(expression.template, operands, shape, work)]
    return _apply_to_whole_arrays(source, equation, operands)


def _apply_to_whole_arrays(
    source: Source, equation: JaxprEqn, operands: list[Value]
) -> list[Value]:
    template, weight = on_whole_arrays(equation)
    operands = _at_full_shapes(source, operands, equation.invars)
    shapes = [array_type(x).shape for x in equation.outvars]
    operand_shapes = [x.shape for x in operands]
    work = weight * max(map(math.prod, shapes + operand_shapes))
    if equation.primitive.multiple_results:
        return source.compute_all(template, operands, shapes, work)
    return [source.compute(template, operands, shapes[0], work)]


def _unchanged(equation: JaxprEqn, operands: list[Value]) -> Value | None:
    """The operand that an elementwise equation merely passes on, if it does."""
    name = equation.primitive.name
    if name in _NEUTRAL:
        for one, other in (operands, operands[::-1]):
            if one.known is not None and (one.known == _NEUTRAL[name]).all():
                return other
    if name == "select_n" and (condition := operands[0].known) is not None:
        if condition.all():
            return operands[2]  # The operands are the condition, its 0 case and its 1 case.
        if not condition.any():
            return operands[1]
    if name == "convert_element_type":
        same = array_type(equation.invars[0]).dtype == array_type(equation.outvars[0]).dtype
        return operands[0] if same else None
    return None


def _at_full_shapes(
    source: Source, values: Sequence[Value], variables: Sequence[Var | Literal]
) -> list[Value]:
    """Each of `values` at the shape that JAX has for its variable."""
    pairs = zip(values, variables, strict=True)
    return [source.at_full_shape(value, array_type(variable).shape) for value, variable in pairs]


def _broadcast(source: Source, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Only line the axes up. NumPy broadcasts by itself, or a later `at_full_shape` does."""
    (value,) = operands
    aligned = [1] * len(equation.params["shape"])
    axes = equation.params["broadcast_dimensions"]
    # The value may be held without its leading axes, so they are matched from the last.
    for size, axis in zip(reversed(value.shape), reversed(axes), strict=False):
        aligned[axis] = size
    while len(aligned) > len(value.shape) and aligned[0] == 1:
        del aligned[0]
    if math.prod(aligned) == 1:
        return [value]
    return [source.at_full_shape(value, tuple(aligned))]


def _iota(source: Source, equation: JaxprEqn, _: list[Value]) -> list[Value]:
    """0, 1, 2, ... along one axis."""
    shape, dtype = array_type(equation.outvars[0])
    axis = equation.params["dimension"]
    column = (shape[axis], *[1] * (len(shape) - axis - 1))
    template = f"np.arange({shape[axis]}, dtype='{dtype}').reshape({column})"
    return [source.compute(template, [], column)]


def _cond(source: Source, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """The operands are the number of a branch, which XLA clips, and then the branches' inputs."""
    index, *inputs = operands
    index = source.at_full_shape(index, ())
    programs = equation.params["branches"]
    branches = [_function(source, program, inputs, repeats=False) for program in programs]
    template = f"{operand_tuple(1, len(branches))}[min(max({{0}}, 0), {len(branches) - 1})]()"
    return _call(source, equation, template, [index, *branches])


def _while(source: Source, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """The operands are the condition's constants, the body's constants, and the first state."""
    params = equation.params
    body_from = params["cond_nconsts"]
    state_from = body_from + params["body_nconsts"]
    condition = params["cond_jaxpr"]
    if array_type(condition.jaxpr.outvars[0]).shape:
        raise Untranslatable("a loop under vmap")
    unfinished = _function(source, condition, operands[:body_from], repeats=True)
    step = _function(source, params["body_jaxpr"], operands[body_from:state_from], repeats=True)
    state = _at_full_shapes(source, operands[state_from:], equation.invars[state_from:])
    template = f"while_loop({{0}}, {{1}}, {operand_tuple(2, len(state))})"
    return _call(source, equation, template, [unfinished, step, *state])


def _scan(source: Source, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """The operands are the step's constants, the first state, and the arrays of rows."""
    params = equation.params
    if "num_consts" in params:
        constants = params["num_consts"]
        carried = params["num_carry"]
    else:  # JAX 0.12 describes the three kinds of operand by a tree.
        constants, carried, _ = map(len, params["ft_in"].unpack())
    if not params["length"]:
        raise Untranslatable("an empty scan")
    step = _function(source, params["jaxpr"], operands[:constants], repeats=True)
    varying = _at_full_shapes(source, operands[constants:], equation.invars[constants:])
    state = operand_tuple(1, carried)
    rows = operand_tuple(1 + carried, len(varying) - carried)
    template = f"scan({{0}}, {state}, {rows}, {params['length']}, reverse={params['reverse']})"
    return _call(source, equation, template, [step, *varying])


def _call(source: Source, equation: JaxprEqn, template: str, operands: list[Value]) -> list[Value]:
    """A statement that calls nested functions, which report their own cost."""
    return source.compute_all(template, operands, [array_type(x).shape for x in equation.outvars])


#: Primitives that need more than one expression of their operands.
_SPECIAL = {
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
