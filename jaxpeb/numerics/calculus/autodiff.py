"""Derivatives with respect to parameters, for many independent lanes at once.

A function maps each lane on its own. A few parameters are a tuple with one array each: perturbing
one array at a time lets JAX drop every term that does not depend on it. Many parameters are one
(p, lanes) array, so that the program does not grow with their number.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxpeb.numerics.functions.elementary import barrier
from jaxpeb.numerics.types import Array

Params = tuple[Array, ...]
#: Parameters in either form. Both can be indexed and sliced.
Vector = Params | Array
Objective = Callable[[Vector], Array]
Output = TypeVar("Output")

_SEPARATELY_UP_TO = 7  # Beyond this, one derivative at a time compiles for longer than it saves.
_DIRECTIONS_AT_ONCE = 32  # Bounds the memory of a variance over many parameters.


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
    """

    value: Objective
    expansion: Callable[[Array], Expansion] | None = None

    def vector(self, rows: Array) -> Vector:
        """The (p, lanes) `rows` in the form that this function takes."""
        return rows if self.expansion else tuple(rows)

    def expand(self, rows: Array) -> Expansion:
        """The value and two derivatives at the (p, lanes) `rows`."""
        return self.expansion(rows) if self.expansion else second_order(self.value, tuple(rows))

    def after(self, change: Callable[[Vector], tuple[Vector, Array | float]]) -> "Surface":
        """The surface v -> value(x) + extra, where (x, extra) = change(v) is cheap to compute."""

        def value(v: Vector) -> Array:
            x, extra = change(v)
            return self.value(x) + extra

        def expansion(v: Array) -> Expansion:
            # The chain rule needs only our own Taylor polynomial at x.
            centre = jnp.asarray(change(v)[0])
            height, gradient, hessian = self.expand(centre)

            def taylor(at: Vector) -> Array:
                x, extra = change(at)
                step = jnp.asarray(x) - centre
                bend = jnp.einsum("ijl,jl->il", hessian, step)
                return height + jnp.sum(step * (gradient + bend / 2), axis=0) + extra

            return second_order(taylor, v)

        return Surface(value, expansion if self.expansion else None)


def join(*parts: Vector) -> Vector:
    """The parts end to end: a tuple if they all are, and otherwise one array."""
    if all(isinstance(part, tuple) for part in parts):
        return tuple(x for part in parts for x in part)
    slabs = [
        slab
        for part in parts
        for slab in ([x[None] for x in part] if isinstance(part, tuple) else [part])
    ]
    lanes = jnp.broadcast_shapes(*(slab.shape[1:] for slab in slabs))
    return jnp.concatenate([jnp.broadcast_to(slab, (len(slab), *lanes)) for slab in slabs])


def rowwise(function: Callable[..., Array], vector: Vector, *others: Vector) -> Vector:
    """An elementwise `function` of each parameter and its row of `others`."""
    if isinstance(vector, tuple):
        return tuple(function(*row) for row in zip(vector, *others, strict=True))
    return function(vector, *others)


def stacked(vector: Vector) -> Array:
    """`vector` as one (p, lanes) array."""
    return jnp.stack(jnp.broadcast_arrays(*vector)) if isinstance(vector, tuple) else vector


def directional(function: Callable[[Params], Output], at: Params) -> tuple[Output, list[Output]]:
    """The value of `function`, computed once, and its derivative along each parameter."""
    value, linear = jax.linearize(function, at)
    if len(at) > _SEPARATELY_UP_TO:
        rows = jnp.eye(len(at), dtype=at[0].dtype)
        basis = tuple(
            jnp.multiply.outer(r, jnp.ones_like(x)) for r, x in zip(rows, at, strict=True)
        )
        columns = jax.vmap(linear)(basis)
        return value, [jax.tree.map(operator.itemgetter(i), columns) for i in range(len(at))]

    def along(i: int) -> Output:
        def moved(x: Array) -> Output:
            return linear((*at[:i], x, *at[i + 1 :]))

        return jax.jvp(moved, (at[i],), (jnp.ones_like(at[i]),))[1]

    return value, [along(i) for i in range(len(at))]


def jacobian(function: Callable[[Params], Vector], at: Params) -> tuple[Array, Array]:
    """The stacked outputs of `function`, and their (outputs, parameters, ...) derivatives."""
    value, columns = directional(function, at)
    return stacked(value), jnp.stack([jnp.stack(row) for row in zip(*columns, strict=True)])


def second_order(objective: Objective, at: Vector) -> Expansion:
    """The value, gradient and Hessian of `objective`, by autodiff."""

    def gradient_and_value(params: Vector) -> tuple[Vector, Array]:
        value, pull_back = jax.vjp(objective, params)
        return pull_back(jnp.ones_like(value))[0], value

    if not isinstance(at, tuple):
        (gradient, value), linear = jax.linearize(gradient_and_value, at)
        return Expansion(value, stacked(gradient), stacked(jax.vmap(linear)(_basis(at))[0]))
    (gradient, value), columns = directional(gradient_and_value, at)
    hessian = symmetric([column[0] for column in columns])
    return Expansion(barrier(value), barrier(jnp.stack(gradient)), hessian)


def symmetric(columns: list[Vector]) -> Array:
    """The (p, p, lanes) matrix. Reading one triangle lets the compiler discard the other."""
    size = range(len(columns))
    upper = {(i, j): barrier(columns[j][i]) for j in size for i in range(j + 1)}
    entries = jnp.stack([upper[min(i, j), max(i, j)] for i in size for j in size])
    return entries.reshape(len(size), len(size), *entries.shape[1:])


def transform(
    function: Callable[[Vector], Vector], at: Vector, covariance: Array
) -> tuple[Array, Array]:
    """The (q, lanes) values of `function`, and their covariance J C J' by the delta method."""
    if isinstance(at, tuple):
        value, slopes = jacobian(function, at)
        half = jnp.sum(slopes[:, :, None] * covariance[None], axis=1)
        return value, jnp.sum(half[:, None] * slopes[None], axis=2)
    value, linear = jax.linearize(lambda x: stacked(function(x)), at)
    return value, jax.vmap(linear, 1)(jax.vmap(linear)(covariance))


def variances(
    function: Callable[[Vector], Array], at: Vector, covariance: Array
) -> tuple[Array, Array]:
    """The (q, lanes) values of `function`, and the diagonal of their J C J' alone."""
    if isinstance(at, tuple):
        value, slopes = directional(function, at)
        size = range(len(at))
        terms = (slopes[i] * sum(covariance[i, j] * slopes[j] for j in size) for i in size)
        return value, sum(terms, jnp.zeros_like(value))
    value, linear = jax.linearize(function, at)

    def add(so_far: jax.Array, directions: Params) -> tuple[jax.Array, None]:
        along_axes, along_covariance = map(jax.vmap(linear), directions)
        return so_far + jnp.sum(along_axes * along_covariance, axis=0), None

    spare = [(0, -len(at) % _DIRECTIONS_AT_ONCE), (0, 0), (0, 0)]
    axes, columns = (
        jnp.pad(x, spare).reshape(-1, _DIRECTIONS_AT_ONCE, *at.shape)
        for x in (_basis(at), covariance)
    )
    return value, lax.scan(add, jnp.zeros_like(value), (axes, columns))[0]


def _basis(at: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(len(at), dtype=at.dtype)[..., None], (len(at), *at.shape))
