"""JAX's primitives as NumPy expressions, in which `{0}` stands for the first operand."""

import math
import string
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Var

from jaxpeb.numerics.execution.interpreter.runtime import Indexing, Shape


class Untranslatable(Exception):
    """The program does something that only XLA can."""


class Expression(NamedTuple):
    """A template, and its cost for each element against that of a sum."""

    template: str
    weight: float = 1.0


class ArrayType(NamedTuple):
    """What JAX knows of a variable."""

    shape: Shape
    dtype: np.dtype


def array_type(variable: Var | Literal) -> ArrayType:
    """Its shape and type, which must be NumPy's: a random key's is not."""
    dtype = getattr(variable.aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        raise Untranslatable(f"a value of the type {variable.aval}")
    return ArrayType(_whole(getattr(variable.aval, "shape", ())), dtype)


_OPERATORS = {
    "add": "+",
    "add_any": "+",
    "sub": "-",
    "mul": "*",
    "and": "&",
    "or": "|",
    "xor": "^",
    "eq": "==",
    "ne": "!=",
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "shift_left": "<<",
}
_CHEAP_FUNCTIONS = {
    "abs": "np.abs({0})",
    "ceil": "np.ceil({0})",
    "clamp": "np.minimum(np.maximum({1}, {0}), {2})",
    "floor": "np.floor({0})",
    "is_finite": "np.isfinite({0})",
    "max": "np.maximum({0}, {1})",
    "min": "np.minimum({0}, {1})",
    "neg": "-{0}",
    "not": "~{0}",
    "sign": "np.sign({0})",
    "square": "{0} * {0}",
}
_COSTLY_FUNCTIONS = {
    **{name: f"np.{name}({{0}})" for name in ("exp", "exp2", "expm1", "log", "log1p", "sqrt")},
    **{name: f"np.{name}({{0}})" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: f"special('{name}')({{0}})" for name in ("digamma", "erf", "erfc")},
    "atan": "np.arctan({0})",
    "lgamma": "special('gammaln')({0})",
    "logistic": "1 / (1 + np.exp(-{0}))",
    "rem": "np.fmod({0}, {1})",
    "rsqrt": "1 / np.sqrt({0})",
}
_COSTLY = 5.0  # An exponential takes NumPy about as long as five sums.
_INDEXED = 10.0  # the same for an element that is fetched or stored through an index
_REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "multiply",
    "reduce_max": "maximum",
    "reduce_min": "minimum",
    "reduce_or": "bitwise_or",
    "reduce_and": "bitwise_and",
}


def elementwise(equation: JaxprEqn) -> Expression | None:
    """The expression of a primitive whose operands NumPy may broadcast; None for any other."""
    name = equation.primitive.name
    if name in _OPERATORS:
        return Expression(f"{{0}} {_OPERATORS[name]} {{1}}")
    if name in _CHEAP_FUNCTIONS:
        return Expression(_CHEAP_FUNCTIONS[name])
    if name in _COSTLY_FUNCTIONS:
        return Expression(_COSTLY_FUNCTIONS[name], _COSTLY)
    if name in _BY_TYPE:
        given = array_type(equation.invars[0]).dtype
        wanted = array_type(equation.outvars[0]).dtype
        return _BY_TYPE[name](given, wanted, **equation.params)
    return None


def _divide(given: np.dtype, _: np.dtype, **__: object) -> Expression:
    return Expression("{0} / {1}" if given.kind == "f" else "whole_quotient({0}, {1})", 2)


def _power(_: np.dtype, wanted: np.dtype, **__: object) -> Expression:
    return Expression(f"np.power({{0}}, {{1}}, dtype='{wanted}')", 3 * _COSTLY)


def _integer_power(_: np.dtype, __: np.dtype, y: int) -> Expression:
    # NumPy would call the C library's pow for each element.
    product = " * ".join(["{0}"] * abs(y)) or "np.ones_like({0})"
    return Expression(f"1 / ({product})" if y < 0 else product, abs(y))


def _convert(given: np.dtype, wanted: np.dtype, **_: object) -> Expression:
    if given.kind == "f" and wanted.kind in "iu":
        return Expression(f"to_integer({{0}}, '{wanted}')", _COSTLY)
    return Expression(f"{{0}}.astype('{wanted}')")


def _reinterpret(given: np.dtype, wanted: np.dtype, **_: object) -> Expression:
    if given.itemsize != wanted.itemsize:
        raise Untranslatable("a bitcast between sizes")
    return Expression(f"{{0}}.view('{wanted}')", 0)


def _select(given: np.dtype, _: np.dtype, **__: object) -> Expression:
    if given.kind != "b":
        raise Untranslatable("a choice among more than two")
    return Expression("np.where({0}, {2}, {1})", 2)


def _only_for(kind: str, template: str) -> Callable[..., Expression]:
    def rule(given: np.dtype, _: np.dtype, **__: object) -> Expression:
        if given.kind != kind:
            raise Untranslatable(f"{template} of {given}")
        return Expression(template)

    return rule


_BY_TYPE: dict[str, Callable[..., Expression]] = {
    "bitcast_convert_type": _reinterpret,
    "clz": _only_for("u", "leading_zeros({0})"),
    "convert_element_type": _convert,
    "div": _divide,
    "integer_pow": _integer_power,
    "pow": _power,
    "select_n": _select,
    "shift_right_arithmetic": _only_for("i", "{0} >> {1}"),
    "shift_right_logical": _only_for("u", "{0} >> {1}"),
}


def on_whole_arrays(equation: JaxprEqn) -> Expression:
    """The expression of a primitive whose operands must have their full shapes."""
    name, params = equation.primitive.name, equation.params
    shapes = [array_type(x).shape for x in equation.invars]
    shape, dtype = array_type(equation.outvars[0])

    def operands(first: int = 0) -> str:
        return operand_tuple(first, len(shapes) - first)

    match name:
        case "reshape" | "squeeze" if name == "squeeze" or params["dimensions"] is None:
            return Expression(f"{{0}}.reshape({shape})", 0)
        case "transpose":
            return Expression(f"{{0}}.transpose({_whole(params['permutation'])})", 0)
        case "rev":
            return Expression(f"np.flip({{0}}, {_whole(params['dimensions'])})", 0)
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            ranges = zip(params["start_indices"], params["limit_indices"], strides, strict=True)
            return Expression("{0}[" + "".join(f"{a}:{b}:{c}, " for a, b, c in ranges) + "...]", 0)
        case "dynamic_slice":
            return Expression(f"{{0}}[window({shapes[0]}, {shape}, {operands(1)})]", 0)
        case "dynamic_update_slice":
            return Expression(f"updated({{0}}, {{1}}, {operands(2)})")
        case "concatenate":
            return Expression(f"np.concatenate({operands()}, {params['dimension']})")
        case "stack" if params["axis"] == 0:  # This is several times quicker than np.stack.
            return Expression(f"np.array({operands()})")
        case "stack":
            return Expression(f"np.stack({operands()}, {params['axis']})")
        case "unstack":
            return Expression(f"np.unstack({{0}}, axis={params['axis']})", 0)
        case "split":
            cuts = np.cumsum(params["sizes"])[:-1].tolist()
            return Expression(f"np.split({{0}}, {cuts}, {params['axis']})", 0)
        case "tile":
            return Expression(f"np.tile({{0}}, {_whole(params['reps'])})")
        case "pad" if all(low >= 0 and high >= 0 for low, high, _ in params["padding_config"]):
            sides = zip(_whole(shape), map(_whole, params["padding_config"]), strict=True)
            place = tuple(slice(low, size - high, gap + 1) for size, (low, high, gap) in sides)
            return Expression(f"padded({{0}}, {{1}}, {shape}, {place})")
        case "sort":
            return Expression(
                f"sort({operands()}, {params['dimension']}, {params['num_keys']})", 50
            )
        case "cumsum" if not params["reverse"]:
            return Expression(f"np.cumsum({{0}}, {params['axis']}, '{dtype}')", 2)
        case "argmax" | "argmin":
            return Expression(f"{{0}}.{name}({params['axes'][0]}).astype('{dtype}')", 2)
        case "dot_general":
            subscripts = _subscripts(shapes[0], shapes[1], *params["dimension_numbers"])
            product = f"np.einsum('{subscripts}', {{0}}, {{1}}, optimize=True)"
            summed = math.prod(shapes[0][axis] for axis in params["dimension_numbers"][0][0])
            work = math.prod(shape) * summed / max(*map(math.prod, [shape, *shapes]), 1)
            return Expression(f"{product}.astype('{dtype}')", 1 + work / 10)
        case "gather":
            fill = f"np.array({np.array(params['fill_value'] or 0).item()}, '{dtype}')"
            drops = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
            indexing = _indexing(shapes[0], shape, params["dimension_numbers"], drops=drops)
            return Expression(f"gather({{0}}, {{1}}, {fill}, {indexing})", _INDEXED)
        case "scatter" | "scatter-add":
            drops = params["mode"] != lax.GatherScatterMode.CLIP
            indexing = _indexing(shape, shapes[2], params["dimension_numbers"], drops=drops)
            add = name == "scatter-add"
            return Expression(f"scatter({{0}}, {{1}}, {{2}}, {indexing}, add={add})", _INDEXED)
        case _ if name in _REDUCTIONS:
            axes = _whole(params["axes"])
            return Expression(f"np.{_REDUCTIONS[name]}.reduce({{0}}, {axes}, '{dtype}')", 2)
    raise Untranslatable(name)


def operand_tuple(first: int, count: int) -> str:
    """The template of a tuple of `count` operands."""
    return "(" + "".join(f"{{{i}}}, " for i in range(first, first + count)) + ")"


def _whole(numbers: tuple) -> Shape:
    """Python's own integers, which print plainly."""
    return tuple(map(int, numbers))


def _subscripts(left: Shape, right: Shape, summed: tuple, batch: tuple) -> str:
    """`dot_general`'s dimension numbers, for `einsum`."""
    first = list(string.ascii_lowercase[: len(left)])
    second = list(string.ascii_uppercase[: len(right)])
    for i, j in zip((*summed[0], *batch[0]), (*summed[1], *batch[1]), strict=True):
        second[j] = first[i]
    result = [first[i] for i in batch[0]]
    result += [letter for letter in first if letter not in second]
    result += [letter for letter in second if letter not in first]
    return f"{''.join(first)},{''.join(second)}->{''.join(result)}"


def _indexing(operand: Shape, shape: Shape, numbers: tuple, *, drops: bool) -> Indexing:
    """The dimension `numbers` of a gather and of a scatter have the same meaning and order."""
    within, collapsed, indexed, batch, index_batch = numbers
    spanned = [axis for axis in range(len(operand)) if axis not in (*collapsed, *batch)]
    sizes = [1] * len(operand)
    for axis, operand_axis in zip(within, spanned, strict=True):
        sizes[operand_axis] = shape[axis]
    across = [axis for axis in range(len(shape)) if axis not in within]
    steps = [
        *zip(within, spanned, strict=True),
        *zip((across[i] for i in index_batch), batch, strict=True),
    ]
    vectors = tuple(size if axis in across else 1 for axis, size in enumerate(shape))
    pairs = tuple((int(axis), int(operand_axis)) for axis, operand_axis in steps)
    return Indexing(operand, shape, tuple(sizes), _whole(indexed), pairs, vectors, drops)
