"""JAX's primitives as NumPy expressions, in which `{0}` stands for the first operand.

An expression may use `np` and the functions of `runtime`. To add a primitive, give it an entry in
one of the tables if NumPy can broadcast its operands, and else a case in `on_whole_arrays`.
"""

import math
import string
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Var

from jaxpeb.numerics.execution.interpreter.runtime import Indexing, Shape

#: Axes of a product's left operand, and the axes of its right operand that go with them.
_AxisPairs = tuple[Shape, Shape]


class Untranslatable(Exception):
    """The program does something that only XLA can."""


class Expression(NamedTuple):
    """A template, and its cost for each element against that of a sum."""

    template: str
    weight: float = 1.0


# The weights are round figures. They decide only when to compile, and never a result.
_VIEW = 0  # No element is touched.
_SLOWER = 2  # a division, a choice or a reduction
_COSTLY = 5.0  # An exponential takes NumPy about as long as five sums.
_POWER = 3 * _COSTLY
_POLYGAMMA = 10 * _POWER  # SciPy sums a series of powers.
_INDEXED = 10.0  # an element that is fetched or stored through an index
_SORTED = 50
_PRODUCTS_PER_SUM = 10  # BLAS does so many of a matrix product's terms in the time of one sum.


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
    "asinh": "np.arcsinh({0})",
    "atan": "np.arctan({0})",
    "lgamma": "special('gammaln')({0})",
    "logistic": "1 / (1 + np.exp(-{0}))",
    "rem": "np.fmod({0}, {1})",
    "rsqrt": "1 / np.sqrt({0})",
}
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
    if name == "select_n":
        return _select(array_type(equation.invars[0]).dtype, cases=len(equation.invars) - 1)
    if name in _BY_TYPE:
        given = array_type(equation.invars[0]).dtype
        wanted = array_type(equation.outvars[0]).dtype
        return _BY_TYPE[name](given, wanted, **equation.params)
    return None


def _select(index: np.dtype, cases: int) -> Expression:
    """The first operand says which of the others to take. The last also stands for any beyond."""
    if index.kind == "b":
        return Expression("np.where({0}, {2}, {1})", _SLOWER)
    chosen = ", ".join(f"{{0}} <= {case}" for case in range(cases))
    template = f"np.select([{chosen}], {operand_tuple(1, cases)}, {{{cases}}})"
    return Expression(template, _SLOWER * cases)


# The rules of `_BY_TYPE` take the first operand's type, the result's, and the parameters.


def _divide(given: np.dtype, _: np.dtype, **__: object) -> Expression:
    if given.kind == "f":
        return Expression("{0} / {1}", _SLOWER)
    return Expression("whole_quotient({0}, {1})", _SLOWER)


def _power(_: np.dtype, wanted: np.dtype, **__: object) -> Expression:
    return Expression(f"np.power({{0}}, {{1}}, dtype='{wanted}')", _POWER)


def _integer_power(_: np.dtype, __: np.dtype, y: int) -> Expression:
    # NumPy would call the C library's pow for each element.
    if y == 0:
        return Expression("np.ones_like({0})", 0)
    product = " * ".join(["{0}"] * abs(y))
    return Expression(f"1 / ({product})" if y < 0 else product, abs(y))


def _convert(given: np.dtype, wanted: np.dtype, **_: object) -> Expression:
    if given.kind == "f" and wanted.kind in "iu":
        return Expression(f"to_integer({{0}}, '{wanted}')", _COSTLY)
    return Expression(f"{{0}}.astype('{wanted}')")


def _reinterpret(given: np.dtype, wanted: np.dtype, **_: object) -> Expression:
    if given.itemsize != wanted.itemsize:
        raise Untranslatable("a bitcast between sizes")
    return Expression(f"{{0}}.view('{wanted}')", _VIEW)


def _polygamma(_: np.dtype, wanted: np.dtype, **__: object) -> Expression:
    return Expression(f"special('polygamma')({{0}}, {{1}}).astype('{wanted}')", _POLYGAMMA)


def _only_for(kind: str, template: str) -> Callable[..., Expression]:
    """A rule that holds only for one kind of NumPy's types, such as "u" for unsigned."""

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
    "polygamma": _polygamma,
    "pow": _power,
    "shift_right_arithmetic": _only_for("i", "{0} >> {1}"),
    "shift_right_logical": _only_for("u", "{0} >> {1}"),
}


def on_whole_arrays(equation: JaxprEqn) -> Expression:
    """The expression of a primitive whose operands must have their full shapes."""
    name = equation.primitive.name
    params = equation.params
    shapes = [array_type(x).shape for x in equation.invars]
    shape, dtype = array_type(equation.outvars[0])

    def operands(first: int = 0) -> str:
        return operand_tuple(first, len(shapes) - first)

    match name:
        # Views.
        case "reshape" | "squeeze" if name == "squeeze" or params["dimensions"] is None:
            return Expression(f"{{0}}.reshape({shape})", _VIEW)
        case "transpose":
            return Expression(f"{{0}}.transpose({_whole(params['permutation'])})", _VIEW)
        case "rev":
            return Expression(f"np.flip({{0}}, {_whole(params['dimensions'])})", _VIEW)
        case "slice":
            return _slice(params["start_indices"], params["limit_indices"], params["strides"])
        case "dynamic_slice":
            return Expression(f"{{0}}[window({shapes[0]}, {shape}, {operands(1)})]", _VIEW)
        case "unstack":
            return Expression(f"np.unstack({{0}}, axis={params['axis']})", _VIEW)
        case "split":
            cuts = np.cumsum(params["sizes"])[:-1].tolist()
            return Expression(f"np.split({{0}}, {cuts}, {params['axis']})", _VIEW)

        # Copies.
        case "dynamic_update_slice":
            return Expression(f"updated({{0}}, {{1}}, {operands(2)})")
        case "concatenate":
            return Expression(f"np.concatenate({operands()}, {params['dimension']})")
        case "stack" if params["axis"] == 0:  # This is several times quicker than np.stack.
            return Expression(f"np.array({operands()})")
        case "stack":
            return Expression(f"np.stack({operands()}, {params['axis']})")
        case "tile":
            return Expression(f"np.tile({{0}}, {_whole(params['reps'])})")
        case "pad":
            return _pad(shape, params["padding_config"])

        # Indexing.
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

        # Work along an axis.
        case "sort":
            template = f"sort({operands()}, {params['dimension']}, {params['num_keys']})"
            return Expression(template, _SORTED)
        case "cumsum" if not params["reverse"]:
            return Expression(f"np.cumsum({{0}}, {params['axis']}, '{dtype}')", _SLOWER)
        case "argmax" | "argmin":
            return Expression(f"{{0}}.{name}({params['axes'][0]}).astype('{dtype}')", _SLOWER)
        case "dot_general":
            left, right = shapes
            return _dot(left, right, ArrayType(shape, dtype), *params["dimension_numbers"])
        case _ if name in _REDUCTIONS:
            axes = _whole(params["axes"])
            return Expression(f"np.{_REDUCTIONS[name]}.reduce({{0}}, {axes}, '{dtype}')", _SLOWER)
    raise Untranslatable(name)


def operand_tuple(first: int, count: int) -> str:
    """The template of a tuple of `count` operands."""
    return "(" + "".join(f"{{{i}}}, " for i in range(first, first + count)) + ")"


def _whole(numbers: Iterable[int]) -> Shape:
    """Python's own integers, which print plainly."""
    return tuple(map(int, numbers))


def _slice(starts: Shape, limits: Shape, strides: Shape | None) -> Expression:
    ranges = zip(starts, limits, strides or [1] * len(starts), strict=True)
    subscript = "".join(f"{start}:{limit}:{stride}, " for start, limit, stride in ranges)
    return Expression(f"{{0}}[{subscript}...]", _VIEW)


def _pad(shape: Shape, padding: Iterable[Shape]) -> Expression:
    """For each axis, `padding` has the entries to put before, after and between the operand's."""
    place = []
    for size, (before, after, between) in zip(shape, map(_whole, padding), strict=True):
        if before < 0 or after < 0:
            raise Untranslatable("pad")
        place.append(slice(before, size - after, between + 1))
    return Expression(f"padded({{0}}, {{1}}, {shape}, {tuple(place)})")


def _dot(
    left: Shape, right: Shape, result: ArrayType, summed: _AxisPairs, batch: _AxisPairs
) -> Expression:
    product = f"np.einsum('{_subscripts(left, right, summed, batch)}', {{0}}, {{1}}, optimize=True)"
    summed_on_left, _ = summed
    terms = math.prod(result.shape) * math.prod(left[axis] for axis in summed_on_left)
    # A weight is for each element of the largest array.
    largest = max(math.prod(result.shape), math.prod(left), math.prod(right), 1)
    weight = 1 + terms / largest / _PRODUCTS_PER_SUM
    return Expression(f"{product}.astype('{result.dtype}')", weight)


def _subscripts(left: Shape, right: Shape, summed: _AxisPairs, batch: _AxisPairs) -> str:
    """For `einsum`. The result has the batch axes, then the left's own, and then the right's."""
    left_letters = list(string.ascii_lowercase[: len(left)])
    right_letters = list(string.ascii_uppercase[: len(right)])
    for left_axes, right_axes in (summed, batch):
        for i, j in zip(left_axes, right_axes, strict=True):
            right_letters[j] = left_letters[i]
    batch_on_left, _ = batch
    result = [left_letters[i] for i in batch_on_left]
    result += [letter for letter in left_letters if letter not in right_letters]
    result += [letter for letter in right_letters if letter not in left_letters]
    return f"{''.join(left_letters)},{''.join(right_letters)}->{''.join(result)}"


def _indexing(operand: Shape, shape: Shape, numbers: Iterable[Shape], *, drops: bool) -> Indexing:
    """From the dimension `numbers` of a gather or a scatter, which have one meaning and order.

    `shape` is that of the result or the updates. Each of its axes runs either within one window of
    the operand, or across the index vectors. See `jax.lax.GatherDimensionNumbers`.
    """
    within, collapsed, indexed, operand_batch, index_batch = numbers
    across = [axis for axis in range(len(shape)) if axis not in within]
    spanned = [axis for axis in range(len(operand)) if axis not in (*collapsed, *operand_batch)]

    sizes = [1] * len(operand)
    steps = []
    for axis, operand_axis in zip(within, spanned, strict=True):
        sizes[operand_axis] = shape[axis]
        steps.append((int(axis), operand_axis))
    for index_axis, operand_axis in zip(index_batch, operand_batch, strict=True):
        steps.append((across[index_axis], int(operand_axis)))
    vectors = tuple(size if axis in across else 1 for axis, size in enumerate(shape))
    return Indexing(operand, shape, tuple(sizes), _whole(indexed), tuple(steps), vectors, drops)
