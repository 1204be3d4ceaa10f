"""Derivatives with respect to parameters, for many independent lanes at once.

A function maps each lane on its own. A few parameters are a tuple with one array each: perturbing
one array at a time lets JAX drop every term that does not depend on it. Many parameters are one
(p, lanes) array, so that the program does not grow with their number.
"""

import itertools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.types import Array

#: One (lanes,) array for each parameter.
Params = tuple[Array, ...]
#: Parameters in either form. Both can be indexed and sliced.
Vector = Params | Array
#: Parameters -> a (lanes,) value.
Objective = Callable[[Vector], Array]
Output = TypeVar("Output")

# Beyond so many parameters, one derivative at a time compiles for longer than it saves.
_SEPARATELY_UP_TO = 7
# Bounds the memory of a variance over many parameters, at the cost of more turns. A round choice.
_DIRECTIONS_AT_ONCE = 32


class Expansion(NamedTuple):
    """A value with its (p, lanes) gradient and (p, p, lanes) Hessian."""

    value: Array
    gradient: Array
    hessian: Array


class Surface(NamedTuple):
    """A function to maximise.

    Attributes:
        value: The function itself.
        expansion: For many parameters, a way to its derivatives that uses its structure.
        near: For a few, a cheaper way: from a point to a function that agrees with this one there,
            to the second order.
    """

    value: Objective
    expansion: Callable[[Array], Expansion] | None = None
    near: Callable[[Params], Objective] | None = None

    def vector(self, rows: Array) -> Vector:
        """The (p, lanes) `rows` in the form that this function takes."""
        return rows if self.expansion else tuple(rows)

    def expand(self, rows: Array) -> Expansion:
        """The value and two derivatives at the (p, lanes) `rows`."""
        if self.expansion:
            return self.expansion(rows)
        at = tuple(rows)
        return second_order(self.near(at) if self.near else self.value, at)

    def after(self, change: Callable[[Vector], tuple[Vector, Array | float]]) -> "Surface":
        """The surface v -> value(x) + extra, where (x, extra) = change(v) is cheap to compute.

        It serves for a change of variables, with a penalty or a log prior as the `extra`.
        """

        def value(v: Vector) -> Array:
            x, extra = change(v)
            return self.value(x) + extra

        def expansion(v: Array) -> Expansion:
            # Up to the second derivative, the surface may be replaced by its Taylor polynomial.
            changed, _ = change(v)
            centre = jnp.asarray(changed)
            at_centre, gradient, hessian = self.expand(centre)

            def taylor(at: Vector) -> Array:
                x, extra = change(at)
                step = jnp.asarray(x) - centre
                hessian_step = jnp.einsum("ijl,jl->il", hessian, step)
                return at_centre + jnp.sum(step * (gradient + hessian_step / 2), axis=0) + extra

            return second_order(taylor, v)

        def near(v: Params) -> Objective:
            assert self.near is not None
            changed, _ = change(v)
            return Surface(self.near(tuple(changed))).after(change).value

        return Surface(value, expansion if self.expansion else None, near if self.near else None)


def join(*parts: Vector) -> Vector:
    """The parts end to end: a tuple if they all are, and otherwise one array."""
    if all(isinstance(part, tuple) for part in parts):
        return tuple(itertools.chain(*parts))
    pieces: list[Array] = []  # each (rows, lanes)
    for part in parts:
        if isinstance(part, tuple):
            pieces.extend(x[None] for x in part)
        else:
            pieces.append(part)
    lanes = jnp.broadcast_shapes(*(piece.shape[1:] for piece in pieces))
    return jnp.concatenate([jnp.broadcast_to(piece, (len(piece), *lanes)) for piece in pieces])


def rowwise(function: Callable[..., Array], vector: Vector, *others: Vector) -> Vector:
    """An elementwise `function` of each parameter and its row of `others`."""
    if isinstance(vector, tuple):
        return tuple(function(*row) for row in zip(vector, *others, strict=True))
    return function(vector, *others)


def stacked(vector: Vector) -> Array:
    """`vector` as one (p, lanes) array."""
    return jnp.stack(jnp.broadcast_arrays(*vector)) if isinstance(vector, tuple) else vector


def increment(x: Array) -> Array:
    """0, with the derivatives of x. A Taylor polynomial in it has exact ones up to its degree."""
    return x - lax.stop_gradient(x)


def directional(function: Callable[[Params], Output], at: Params) -> tuple[Output, list[Output]]:
    """The value of `function`, computed once, and its derivative along each parameter.

    Lanes are independent, so one tangent of ones gives the derivative in every lane.
    """
    value, linear = jax.linearize(function, at)
    if len(at) > _SEPARATELY_UP_TO:
        identity = jnp.eye(len(at), dtype=at[0].dtype)
        basis = tuple(
            jnp.multiply.outer(row, jnp.ones_like(x)) for row, x in zip(identity, at, strict=True)
        )
        columns = jax.vmap(linear)(basis)
        return value, [jax.tree.map(operator.itemgetter(i), columns) for i in range(len(at))]

    def along(i: int) -> Output:
        # `linear` would multiply by the other tangents even if they were 0. Differentiating it in
        # one argument lets JAX drop those terms.
        def in_one(x: Array) -> Output:
            return linear((*at[:i], x, *at[i + 1 :]))

        _, derivative = jax.jvp(in_one, (at[i],), (jnp.ones_like(at[i]),))
        return derivative

    return value, [along(i) for i in range(len(at))]


def jacobian(function: Callable[[Params], Vector], at: Params) -> tuple[Array, Array]:
    """The stacked outputs of `function`, and their (outputs, parameters, ...) derivatives."""
    value, columns = directional(function, at)
    rows = zip(*columns, strict=True)
    return stacked(value), jnp.stack([jnp.stack(row) for row in rows])


def second_order(objective: Objective, at: Vector) -> Expansion:
    """The value, gradient and Hessian of `objective`, by forward over reverse autodiff."""

    def gradient_and_value(params: Vector) -> tuple[Vector, Array]:
        value, pull_back = jax.vjp(objective, params)
        (gradient,) = pull_back(jnp.ones_like(value))
        return gradient, value

    if not isinstance(at, tuple):
        (gradient, value), linear = jax.linearize(gradient_and_value, at)
        rows, _ = jax.vmap(linear)(_basis(at))
        return Expansion(value, stacked(gradient), stacked(rows))
    (gradient, value), derivatives = directional(gradient_and_value, at)
    hessian = symmetric([column for column, _ in derivatives])
    return Expansion(barrier(value), barrier(jnp.stack(gradient)), hessian)


def symmetric(columns: list[Vector]) -> Array:
    """The (p, p, lanes) matrix. Reading one triangle lets the compiler discard the other."""
    size = len(columns)
    entries = {}
    for j, column in enumerate(columns):
        for i in range(j + 1):
            entries[i, j] = entries[j, i] = barrier(column[i])
    by_rows = jnp.stack([entries[place] for place in sorted(entries)])
    return by_rows.reshape(size, size, *by_rows.shape[1:])


def transform(
    function: Callable[[Vector], Vector], at: Vector, covariance: Array
) -> tuple[Array, Array]:
    """The (q, lanes) values of `function`, and their (q, q, lanes) covariance by the delta method.

    That is J C J', with J the Jacobian at `at`, and C the (p, p, lanes) `covariance`.
    """
    if isinstance(at, tuple):
        value, slopes = jacobian(function, at)
        j_c = jnp.sum(slopes[:, :, None] * covariance[None], axis=1)
        return value, jnp.sum(j_c[:, None] * slopes[None], axis=2)
    value, linear = jax.linearize(lambda x: stacked(function(x)), at)
    c_j = jax.vmap(linear)(covariance)
    return value, jax.vmap(linear, 1)(c_j)


def variances(
    function: Callable[[Vector], Array], at: Vector, covariance: Array
) -> tuple[Array, Array]:
    """`transform` with only the (q, lanes) diagonal of J C J': the sum of (J e_i) (J C e_i)."""
    if isinstance(at, tuple):
        value, slopes = directional(function, at)
        variance: Array = jnp.zeros_like(value)
        for i in range(len(at)):
            along_covariance = sum(covariance[i, j] * slopes[j] for j in range(len(at)))
            variance = variance + slopes[i] * along_covariance
        return value, variance
    value, linear = jax.linearize(function, at)

    def in_groups(directions: Array) -> Array:
        padding = [(0, -len(at) % _DIRECTIONS_AT_ONCE), (0, 0), (0, 0)]
        return jnp.pad(directions, padding).reshape(-1, _DIRECTIONS_AT_ONCE, *at.shape)

    def add_group(so_far: jax.Array, directions: Params) -> tuple[jax.Array, None]:
        along_axes, along_covariance = map(jax.vmap(linear), directions)
        return so_far + jnp.sum(along_axes * along_covariance, axis=0), None

    groups = (in_groups(_basis(at)), in_groups(covariance))
    variance, _ = lax.scan(add_group, jnp.zeros_like(value), groups)
    return value, variance


def _basis(at: Array) -> Array:
    """The (p, p, lanes) unit directions e_i of a (p, lanes) point."""
    return jnp.broadcast_to(jnp.eye(len(at), dtype=at.dtype)[..., None], (len(at), *at.shape))
